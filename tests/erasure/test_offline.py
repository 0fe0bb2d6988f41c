"""Erasing from a store that no service runs on, and what keeps the ids from being written back."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.ledger.erased_events import Sieve
from graphexp.engine.snapshot import store as stores
from graphexp.engine.snapshot.erased import Erased, given_digest, read_erased
from graphexp.engine.snapshot.erasures import Erasures
from graphexp.erasure.documents import report_without
from graphexp.erasure.finding import kept_snapshots
from graphexp.errors import SnapshotError, quoted
from graphexp.inputs.building import folding
from graphexp.v1 import audit_pb2 as pb
from tests.support.commands import graphexp as command
from tests.support.detectors import STEADY_FEATURES, detector
from tests.support.erasure import (
    ACCOUNT,
    MARK,
    NAMELESS,
    QUOTING,
    build,
    events_about_account,
    export,
    marked_files,
    review,
)
from tests.support.live import archive_events, log_odds

BOTH = "--reviewer", ACCOUNT, "--reviewer", NAMELESS


def erase(store, *words, code=0):
    return command("erase", "--snapshot", store, *words, code=code)


def without_links(table, out, **options):
    return graphexp.build_reviews(table.drop("device"), out=out, rating_scale=(1, 5), **options)


def test_a_frozen_store_is_rebuilt_and_its_older_snapshots_keep_their_beliefs(tmp_path):
    store, accounts = tmp_path / "store", pl.col("reviewer_id")
    table = export()[200:].filter(accounts.is_first_distinct() | (accounts == ACCOUNT))
    decided = {"reviewer_id": [ACCOUNT, "housemate"], "spam": [True, False]}
    older = without_links(table, store, store=True, product_epsilon=0.2, decisions=decided)
    assert any(ACCOUNT in each for each in graphexp.summary_of(older).warnings)
    threshold = without_links(table, store, not_anonymous=[ACCOUNT]).threshold

    said = erase(store, *BOTH, "--reviewer", "stranger").stdout
    assert "erased, with 12 reviews" in said and "unknown" in said and marked_files(store) == []
    rest = table.filter(~pl.col("review_id").str.contains(MARK))
    current = graphexp.open_snapshot(store)
    assert log_odds(current) == pytest.approx(log_odds(without_links(rest, tmp_path / "rebuilt")))
    assert current.threshold == threshold

    command("snapshots", "rollback", store)
    again, served = graphexp.open_snapshot(store), log_odds(older)
    assert log_odds(again) == pytest.approx({each: served[each] for each in rest["review_id"]})
    assert again.info().converged and again.info().sweeps == older.info().sweeps
    kept = older.find_all(again.ids_of(again.default_targets()).to_list())
    assert np.array_equal(again.fair_log_beliefs, older.fair_log_beliefs[kept])
    assert graphexp.explain(store, "by-housemate")[0].standings[0].id == "housemate"
    elsewhere = without_links(table, tmp_path / "elsewhere", base=store)
    assert elsewhere.kinds["review"] == rest.height


@pytest.mark.parametrize("name", ["v1", "live-v1", "live-v2"])
def test_a_store_of_an_earlier_release_loses_only_the_account(name, tmp_path):
    store = shutil.copytree(Path(__file__).parents[1] / "formats" / name / "store", tmp_path / name)
    before = folding.snapshot_of_now(store).table("reviews")
    account = before["reviewer_id"].mode().min()
    erase(store, "--reviewer", account, code=int(name != "v1"))
    rest = before.filter(pl.col("reviewer_id") != account)
    assert graphexp.run_audit(store).targets == rest.height
    for snapshot in kept_snapshots(store):
        assert account not in snapshot.table("reviews")["reviewer_id"]


def test_a_detectors_own_messages_verdicts_and_learned_priors_stay(tmp_path):
    store, table = tmp_path / "store", export().with_columns(flagged=pl.col("rating") > 4)
    tuned = without_links(table, store, store=True, detector=detector(STEADY_FEATURES))
    ids = table.filter(pl.col("reviewer_id") != "Anonymous")
    reviews, linked = [*ids["review_id"]] * 2, [*ids["reviewer_id"], *ids["product_id"]]
    messages = reviews + linked, linked + reviews, np.linspace(0.1, 0.9, 2 * len(reviews))
    given = without_links(ids, store, messages=messages)
    erase(store, *BOTH)
    assert marked_files(store) == []
    for before, after in zip((tuned, given), kept_snapshots(store), strict=True):
        (served,), (again,) = (graphexp.explain(each, "by-housemate") for each in (before, after))
        assert again.belief == pytest.approx(served.belief) and again.verdict == served.verdict
        assert (again.learned_prior, after.info().sweeps) == (
            served.learned_prior,
            before.info().sweeps,
        )


def test_an_older_snapshot_still_knows_which_reviews_its_own_detector_has_judged(tmp_path):
    table = export().reverse()[:40]
    table = table.with_columns(detector_score=pl.when(pl.int_range(40) % 5 > 1).then("rating"))
    older = without_links(table, store := tmp_path / "store", store=True)
    without_links(table[:-1], store)
    erase(store, *BOTH)
    again, ids = next(kept_snapshots(store)), table["review_id"][14:]
    served, given = (
        [each.verdict.from_detector for each in graphexp.explain(snapshot, ids)]
        for snapshot in (older, again)
    )
    assert given == served and len(set(served)) == 2


def test_what_only_equals_a_plain_id_stays(tmp_path):
    """The account 5 wrote the review 1. Others' ids, cells and words are the same by chance."""
    table = pl.DataFrame(
        {
            "review_id": ["1", "2", "5", "7", "8"],
            "reviewer_id": ["5", "1", "2", "2", "paris"],
            "product_id": ["1", "5", "5", "1", "1"],
            "rating": [5, 1, 5, 1, 5],
            "tier": ["5", "5", "1", "gold", "1"],
            "city": ["rome", "paris", "rome", "paris", "rome"],
            "votes": [5, 5, 1, 1, 1],
            "parent_product_id": [5, 5, 1, 1, 1],
            "replies_to": [None, 1, None, 5, None],
            "referrerUserId": [None, "paris", "5", "1", None],
        }
    )
    reason = "5 stars for product 5 in 1 hour, as by account 5 in review #1; see review 5"
    decided = {"review_id": ["2"], "spam": [True], "reason": [reason]}
    store = tmp_path / "store"
    graphexp.build_reviews(table, out=store, store=True, decisions=decided)
    erase(store, "--reviewer", "5", "--reviewer", "paris")
    erased, rest = graphexp.open_snapshot(store), table[1:4]
    assert erased.table("decisions")["reason"].item() == (
        "5 stars for product 5 in 1 hour, as by account [erased] in review #[erased]; see review 5"
    )
    rest = rest.with_columns(
        replies_to=pl.Series([None, None, 5]), referrerUserId=pl.Series([None, None, "1"])
    )
    for snapshot in (erased, graphexp.build_reviews(table, base=store, out=store)):
        kept = snapshot.table("reviews").sort("review_id").select(rest.columns)
        assert kept.rows() == rest.rows()

    late = pb.Event(review={"review_id": "9", "columns": {"replies_to": 1, "votes": 1}})
    assert Sieve(read_erased(store)).keeps(late) and late.review.columns == {"votes": 1}


def test_receipts_are_enough_after_restoring_a_backup(tmp_path):
    store, backup, receipts = tmp_path / "store", tmp_path / "backup", tmp_path / "receipts"
    build(export(), store)
    events = [each for each in events_about_account() if type(each).__name__ != "Reinstatement"]
    position = archive_events(store, [*events, QUOTING, review("later", "newcomer")])
    folding.pin(store, position)
    shutil.copytree(store, backup)
    receipts.write_text(erase(store, *BOTH, "--json", code=1).stdout)
    (left,) = json.loads(receipts.read_text())["left"]
    assert "Redis" in left and marked_files(store, receipts) == []

    shutil.copytree(backup, store, dirs_exist_ok=True)
    assert "erased, with 15 reviews" in erase(store, "--receipts", receipts, code=1).stdout
    assert marked_files(store) == [] and not Erasures(store).state().open
    assert graphexp.explain(store, "later", at=position)[0].position == position
    assert all(
        stores.holds_snapshot(stores.folder_of(store, each.snapshot_id))
        for each in Ledger(store).epochs()
    )


def test_what_was_read_before_an_erasure_is_not_written_after_it(tmp_path):
    store = tmp_path / "store"
    build(export(), store)

    def erase_meanwhile(stage):
        if stage == "Writing the snapshot":
            erase(store, *BOTH)

    with pytest.raises(SnapshotError, match="erased"):
        build(export(), store, progress=erase_meanwhile)
    assert marked_files(store) == []
    position = archive_events(store, [review("later", "newcomer")])
    Erasures(store).refuse_copies_before(position + 1)
    with pytest.raises(SnapshotError, match="erased"):
        folding.pin(store, position)


def test_a_wrong_request_names_its_remedy_and_changes_nothing(tmp_path):
    single = without_links(export(), tmp_path / "single").path
    store = tmp_path / "store"
    build(export(), store)
    (tmp_path / "ids").write_text(ACCOUNT)
    for place, words, remedy in (
        (single, BOTH, "--store"),
        (store, (), "--reviewer"),
        (store, ("--reviewer", "Anonymous"), "anonymous:"),
        (store, ("--receipts", tmp_path / "ids"), "--json"),
    ):
        refusal = erase(place, *words, code=2).stderr
        assert remedy in refusal and MARK not in refusal
    assert not (store / "erasures").exists()


@pytest.mark.parametrize(
    ("reason", "expected"),
    [
        ("u1, u12 and xu1", "[erased], u12 and xu1"),
        ("see -é 7@x.org.", "see [erased]."),
        ("/users/u1/reviews_u1", "/users/[erased]/reviews_[erased]"),
    ],
)
def test_a_reason_loses_whole_ids_of_any_form(reason, expected):
    ids = "u1", "-é 7@x.org"
    erased = Erased(accounts=set(map(id_digest, ids)), lengths=set(map(len, ids)))
    assert erased.is_quoted_in(reason) and not erased.is_quoted_in(expected)
    assert erased.reason_without_ids(reason) == reason  # It was written after the erasure.
    assert (erased | Erased(reasons={given_digest(reason)})).reason_without_ids(reason) == expected
    assert erased.reason_without_ids(reason, may_be_new=True) == expected


@pytest.mark.parametrize("account", ["u1", "o'brien", "corp\\ann", "x" * 99, "5"])
def test_a_sentence_of_ours_loses_the_id_and_nothing_else(account):
    erased = Erased(accounts={id_digest(account)}, lengths={len(account)})
    sentence = "One account's share, that of {}, is large beside 'u2'."
    blanked = erased.sentence_without_ids(sentence.format(quoted(account)))
    assert blanked.replace('"', "'") == sentence.format("'[erased]'")
    assert "'5'" in erased.sentence_without_ids("A rating of '5' is unusual.")


def test_a_report_keeps_the_groups_that_are_only_called_as_an_erased_id():
    erased = Erased(accounts={id_digest("5")}, links={id_digest("5")})
    columns = "reviewer_id", "device_id", "product_id", "shop_id"
    report = {
        "snapshot": {"links": ["device"]},
        "by": [{"column": column, "groups": [{"name": "5"}]} for column in columns],
        "findings": [f"Where {column} is '5'." for column in columns],
    }
    swept, names = report_without(report, erased), ["[erased]", "[erased]", "5", "5"]
    assert [each["groups"][0]["name"] for each in swept["by"]] == names
    assert [each.split("'")[1] for each in swept["findings"]] == names
