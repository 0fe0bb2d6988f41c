"""`graphexp explain` and `graphexp audit` on a store that has been live."""

import json

import polars as pl
import pytest

import graphexp
from graphexp import Label, Removal
from graphexp.cli.audit import audit
from graphexp.cli.explain import explain
from graphexp.cli.tune import tune
from graphexp.errors import InputError
from graphexp.inputs.events.files import read_event_files
from tests.support.commands import invoke
from tests.support.detectors import labelled_reviews
from tests.support.live import World, archive_events


def test_commands_in_process_answer_for_all_that_the_ledger_holds(tmp_path):
    store, table = tmp_path / "store", labelled_reviews(2400)
    graphexp.build_reviews(table[:100].drop("label"), out=store, store=True, rating_scale=(1, 5))
    table[100:].drop("label").write_csv(tmp_path / "later.csv")
    ((reviews, _),) = read_event_files(reviews=tmp_path / "later.csv").reviews.chunks(2400)
    labels = table.select("review_id", spam=pl.col("label") == "spam").to_dicts()
    removed = table["review_id"][0]
    events = [*reviews, *(Label(**fields) for fields in labels), Removal(review_id=removed)]
    opened = graphexp.open_snapshot(store)
    position = archive_events(store, events)
    assert graphexp.run_audit(opened, size=1).targets == 2399
    assert graphexp.run_audit(opened.path, size=1).targets == 100

    def printed(command, *words):
        result = invoke(command, "--snapshot", store, "--json", *words)
        assert result.exit_code == 0 and "lacks" not in result.stderr
        return result.stdout

    answers = [json.loads(line) for line in printed(explain, "--all", "--size=1").splitlines()]
    assert {answer["target_id"] for answer in answers} == set(table["review_id"]) - {removed}
    assert {int(answer["position"]) for answer in answers} == {position}
    assert graphexp.explain(opened, reviews[-1].review_id) == graphexp.explain(
        store, reviews[-1].review_id, at=position
    )
    # The snapshot alone has no label, so the gate and the tuning would both fail on it.
    assert int(json.loads(printed(audit, "--fail-on=1"))["targets"]) == 2399
    parts = json.loads(printed(tune, "--out", tmp_path / "tuned"))["parts"]
    assert sum(part["reviews"] for part in parts.values()) == 2400, "the removed one is put back"


def test_a_fresh_review_can_be_given_by_its_rating_and_time(tmp_path):
    World(0, computed=True).build(tmp_path)
    words = "--snapshot", tmp_path, "--fresh-rated", "new", "p1", 5, "2021-01-31"
    answer = json.loads(invoke(explain, *words, "--json").stdout)
    features = {item["name"]: item["value"] for item in answer["prior_features"]}
    assert answer["provisional"] and features["extreme_rating"] == features["sole_review"] == 1
    with pytest.raises(InputError, match="exactly one way"):
        invoke(explain, *words, "--fresh", "new", "p1", 0.5)
    with pytest.raises(InputError, match="--at needs --snapshot"):
        invoke(explain, "r1", "--server", "127.0.0.1:1", "--at", 3)
