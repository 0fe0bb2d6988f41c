"""Scores in builds: from tables, from a review table's columns, and in a store that is live."""

import polars as pl
import pytest

import graphexp
from graphexp import Removal, Score
from graphexp.cli.snapshots import rollback
from graphexp.common.events import event_to_proto
from graphexp.engine.audit.targets.verdicts import Verdicts
from graphexp.engine.detector.detector import SPEAGLE
from graphexp.engine.live.admission import Admission
from graphexp.engine.snapshot.write import write_snapshot
from graphexp.inputs.building.folding import compact
from graphexp.inputs.building.history.earlier_build import Base, notes_of
from graphexp.inputs.building.review_network import review_network
from graphexp.inputs.tables.summary import Summary
from graphexp.runtime.live_log.candidates import describe_event, is_news
from tests.support.commands import invoke
from tests.support.exports import write
from tests.support.live import archive_events
from tests.support.messages import any_mentions
from tests.support.scores import review, stored_words, table


def scores(detector, **by_review):
    return {
        "review_id": list(by_review),
        "model": [detector] * len(by_review),
        "score": list(by_review.values()),
    }


def own(number, flagged):
    return Score(review_id=f"r{number}", detector="own", flagged=flagged)


def own_flags(snapshot):
    """By review, its first verdict and its last, as an audit reads them."""
    verdicts, ids = (
        Verdicts.in_snapshot(snapshot, "own"),
        snapshot.ids_of(snapshot.default_targets()),
    )
    rows = zip(ids, verdicts.is_scored, verdicts.first_flagged, verdicts.flagged, strict=False)
    return {review_id: (first, last) for review_id, is_scored, first, last in rows if is_scored}


def is_repeat(snapshot, score):
    return not is_news({}, describe_event(event_to_proto(score), Admission(snapshot)))


def test_a_table_may_hold_several_detectors_with_scores_flags_or_both(tmp_path):
    text = (
        "Review ID;Model;Probability;Flag\n"
        "r1;v7;0,9;yes\nr2;v7;0,1;\nr2;v7;0,1;\n"  # It never says no.
        "r1;v8;;no\nr2;v8;;\nr3;v8;0,5;\n"
        "r99;v9;0,25;\n"
    )
    path = write(tmp_path / "scores.csv", text)
    snapshot = graphexp.build_reviews(table(6), scores=path, out=tmp_path / "s")
    assert {key: said[2:] for key, said in stored_words(snapshot).items()} == {
        ("v7", "r1"): (0.9, True),
        ("v7", "r2"): (0.1, False),
        ("v8", "r1"): (None, False),
        ("v8", "r3"): (0.5, None),
        ("v9", "r99"): (0.25, None),
    }
    rules = graphexp.summary_of(snapshot).rules
    assert [rules[name] for name in ("missing_flags", "empty_scores", "unknown_review_scores")] == [
        2,
        1,
        1,
    ]
    assert snapshot.flagged is None


def test_a_table_of_only_the_flagged_reviews_gets_a_warning(tmp_path):
    flags = {"id": ["r1", "r2"], "flagged": [True, True]}
    snapshot = graphexp.build_reviews(table(6), scores=flags, scores_of="v7", out=tmp_path / "s")
    assert any_mentions(graphexp.summary_of(snapshot).warnings, "v7", "unscored")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [([True, None, None], [True, False, False]), ([True, None, False], [True, None, False])],
)
def test_an_empty_flag_is_unscored_unless_the_column_is_a_list_of_flags(tmp_path, cells, expected):
    snapshot = graphexp.build_reviews(table(3, flagged=cells.__getitem__), out=tmp_path / "s")
    assert snapshot.table("reviews")["_flagged"].to_list() == expected
    assert snapshot.is_own_judged.tolist() == [each is not None for each in expected]


def test_a_column_of_flags_that_is_empty_passes_no_review(tmp_path):
    snapshot = graphexp.build_reviews(table(3, flagged=lambda _: ""), out=tmp_path)
    assert snapshot.flagged is None
    assert any_mentions(graphexp.summary_of(snapshot).notes, "flagged", "unscored")


def test_an_overlapping_export_fills_the_cells_that_the_base_lacks(tmp_path):
    graphexp.build_reviews(table(3), out=tmp_path)
    for cells in ([None, False, None, True], [False, None, None, None]):
        added = table(4, flagged=cells.__getitem__)
        snapshot = graphexp.build_reviews(added, base=tmp_path, out=tmp_path)
    assert snapshot.table("reviews")["_flagged"].to_list() == [False, False, None, True]


def test_a_list_of_flags_in_an_earlier_release_keeps_its_meaning(tmp_path):
    tables = {
        "reviews": Base.open(graphexp.build_reviews(table(3), out=tmp_path / "a")).tables["reviews"]
    }
    tables["reviews"] = tables["reviews"].with_columns(_flagged=pl.Series([True, None, None]))
    network = review_network(tables, SPEAGLE, None, Summary())
    earlier = write_snapshot(network, tmp_path / "b", notes=notes_of(Summary(), {}))
    earlier.manifest["version"] = 2
    assert Base.of(earlier).tables["reviews"]["_flagged"].to_list() == [True, False, False]


def test_an_event_overrules_an_export_and_a_table_on_the_store_overrules_the_event(tmp_path):
    graphexp.build_reviews(
        table(6), scores=scores("v7", r1=1, r2=1, r3=1), out=tmp_path, store=True
    )
    archive_events(tmp_path, [Score(review_id="r1", detector="v7", score=2)])

    def first_and_last(snapshot):
        return [stored_words(snapshot)["v7", each][::2] for each in ("r1", "r2", "r3")]

    exported = graphexp.build_reviews(table(6), scores=scores("v7", r1=3, r2=3), out=tmp_path)
    assert first_and_last(exported) == [(1, 2), (1, 3), (1, 1)]
    # A rollback would take the export's score away, so its event must be logged.
    assert not is_repeat(exported, Score(review_id="r2", detector="v7", score=3))
    assert is_repeat(exported, Score(review_id="r3", detector="v7", score=1))
    overruled = graphexp.build_reviews(base=tmp_path, scores=scores("v7", r1=4), out=tmp_path)
    assert first_and_last(overruled) == [(1, 4), (1, 3), (1, 1)]

    for _ in range(2):
        invoke(rollback, tmp_path)
    assert first_and_last(compact(tmp_path, 1)) == [(1, 2), (1, 1), (1, 1)]
    assert stored_words(graphexp.build_reviews(table(6), out=tmp_path, replace=True)) == {}


def test_later_exports_settle_their_cells_as_they_would_labels(tmp_path):
    def export(*cells):
        return graphexp.build_reviews(table(5, flagged=cells.__getitem__), out=tmp_path, store=True)

    export(False, False, False, None, None)
    archive_events(tmp_path, [own(0, True), own(4, False)])
    later = export(False, True, None, False, True)
    assert own_flags(later) == {
        "r0": (False, True),  # The event's.
        "r1": (False, True),
        "r2": (False, False),  # The export lacks it.
        "r3": (False, False),
        "r4": (False, False),
    }
    assert later.flagged.tolist() == [True, True, False, False, False]
    assert [is_repeat(later, own(number, False)) for number in (2, 3, 4)] == [True, False, True]
    assert own_flags(export(None, False, None, None, None))["r1"] == (False, False)
    without = graphexp.build_reviews(table(5), out=tmp_path)
    assert own_flags(without) == own_flags(later) | {"r1": (False, False)}


def test_a_detector_that_is_dropped_stays_dropped(tmp_path):
    reviews = table(6, flagged=lambda number: number < 2)
    graphexp.build_reviews(reviews, scores=scores("v7", r1=1), out=tmp_path, store=True)
    typo = Score(review_id="r1", detector="v7x", score=2)
    archive_events(tmp_path, [typo, own(3, True), Removal(review_id="r0")])
    dropped = graphexp.build_reviews(base=tmp_path, drop_scores=["v7x", "own"], out=tmp_path)
    assert Admission(dropped).tables.scores.detectors == ["v7"] and dropped.flagged is None
    assert list(stored_words(graphexp.build_reviews(table(6), out=tmp_path))) == [("v7", "r1")]


def test_a_review_that_gets_its_real_id_keeps_its_scores(tmp_path):
    built = graphexp.build_reviews(table(6).drop("review_id"), out=tmp_path, store=True)
    derived_id = built.table("reviews").filter(_prior=review(1).prior)["review_id"].item()
    early = [Score(review_id=derived_id, detector=name, score=1) for name in ("v7", "v8")]
    position = archive_events(
        tmp_path, [*early, review(1), Score(review_id="r1", detector="v7", score=2)]
    )
    assert stored_words(compact(tmp_path, position)) == {
        ("v7", "r1"): (1, None, 2, None),
        ("v8", "r1"): (1, None, 1, None),
    }
