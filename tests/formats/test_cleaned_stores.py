"""A live store that was cleaned, and then got a second build and reviews by "Anonymous".

Cleaning deleted the first events of version 1, and blanked some of version 2.
"""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest

import graphexp
from graphexp.cli.snapshots import rollback
from graphexp.engine.live.ledger import Ledger
from graphexp.errors import InputError
from graphexp.inputs.building.folding import compact
from tests.support.commands import invoke
from tests.support.live import ids_of

pytestmark = pytest.mark.parametrize("name", ["live-v1-cleaned", "live-v2"])


@pytest.fixture
def store(name, tmp_path):
    return shutil.copytree(Path(__file__).parent / name / "store", tmp_path / "store")


@pytest.fixture
def expected(name):
    stored = json.loads((Path(__file__).parent / name / "expected.json").read_text())
    only_in_redis = stored["sent"].pop()
    stored["reviews"].remove(only_in_redis["review_id"])
    return stored


def check_graph(snapshot, expected):
    ids = ids_of(snapshot)
    assert sorted(ids) == expected["reviews"]
    labels = zip(ids, snapshot.labels.tolist(), strict=False)
    assert {key: label == 1 for key, label in labels if label >= 0} == expected["labels"]
    assert "Anonymous" not in ids_of(snapshot, "reviewer")


def test_a_rollback_passes_over_compactions_and_keeps_every_event(store, expected):
    assert graphexp.open_snapshot(store).threshold != expected["earlier_threshold"]
    invoke(rollback, store)
    folded = compact(store, Ledger(store).last_position())
    assert folded.threshold == expected["earlier_threshold"]
    check_graph(folded, expected)


def test_a_build_from_tables_loses_no_review_label_or_removal(name, store, expected):
    def publish(rows):
        table = pl.DataFrame(rows).with_columns(pl.from_epoch(pl.col("time").cast(pl.Int64)))
        return graphexp.build_reviews(table, out=store, rating_scale=(1, 5))

    if name == "live-v1-cleaned":
        with pytest.raises(InputError, match="would drop"):
            publish(expected["export"])
        check_graph(publish(expected["export"] + expected["sent"]), expected)
    else:
        check_graph(publish(expected["export"]), expected)
