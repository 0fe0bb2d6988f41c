"""Builds, rollbacks and clean-ups of a store that has been live lose nothing."""

from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

import graphexp
from graphexp import Decision, FreshReview, Label, NewReview, Removal
from graphexp.cli.snapshots import clean, rollback
from graphexp.common.events import event_to_proto
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.snapshot import store as stores
from graphexp.errors import InputError
from graphexp.inputs.building.folding import compact
from graphexp.runtime.live_log.candidates import check_event, is_news
from tests.faults.operating import Operator
from tests.support.commands import invoke
from tests.support.live import archive_events, ids_of

NOON = datetime(2024, 5, 1, 12, 3, 7, tzinfo=UTC)
FIRST = {
    "review_id": ["a", "b"],
    "reviewer_id": ["u", "v"],
    "product_id": ["p", "p"],
    "rating": [1, 5],
    "time": [NOON - timedelta(days=9)] * 2,
}


def review(review_id, reviewer_id, hours=0):
    time = NOON + timedelta(hours=hours)
    return NewReview(
        review_id=review_id, reviewer_id=reviewer_id, product_id="p", rating=5, time=time
    )


def export_without_ids(*reviewers, time=NOON):
    later = pl.DataFrame({"reviewer_id": reviewers, "product_id": "p", "rating": 5, "time": time})
    first = pl.DataFrame(FIRST).drop("review_id")
    return pl.concat([first, later], how="vertical_relaxed").with_columns(label=pl.lit("spam"))


def clean_all(store):
    return invoke(clean, store, "--keep=0", "--hours=0", "--appeal-days=0").stdout


def serve(store):
    """Compact, and record the result as the snapshot that serves."""
    ledger = Ledger(store)
    folded = compact(store, ledger.last_position())
    since = archive_events(store, [Label(review_id="nothing", spam=False)])
    epoch = ledger.epochs()[-1]._replace(snapshot_id=folded.id, folded=folded.position, since=since)
    ledger.record_epoch(epoch._replace(started=datetime.now().timestamp()))
    return folded


@pytest.fixture
def store(tmp_path):
    graphexp.build_reviews(FIRST, out=tmp_path / "store", store=True)
    return tmp_path / "store"


@pytest.mark.parametrize("seed", range(2))
def test_after_every_step_of_an_operator_the_store_has_the_models_graph(seed, tmp_path):
    operator = Operator(tmp_path, seed)
    for operation in operator.rng.sample(Operator.OPERATIONS * 2, 12):
        events = operator.next_events(15, operator.model.reviews)
        # The service keeps a repeat of a removed review out of the log.
        removed = operator.model.removed - {e.review_id for e in events if isinstance(e, Removal)}
        archive_events(operator.store, [e for e in events if e.review_id not in removed])
        getattr(operator, operation)()
        if operator.rng.random() < 0.6:
            serve(operator.store)
        operator.check_store(operator.expected_log_odds())


@pytest.mark.parametrize("base", [False, True])
@pytest.mark.parametrize(
    "time", [NOON, NOON.replace(hour=0, minute=0, second=0), NOON - timedelta(hours=13)]
)
def test_an_export_without_ids_doubles_no_review_and_revives_none(store, time, base):
    ingested = [review("x", "w"), review("y", "anonymous:y"), review("z", "spammer")]
    archive_events(store, [*ingested, Removal(review_id="z")])
    serve(store)
    export = export_without_ids("w", "Anonymous", "spammer", "new", time=time)
    for _ in range(2):
        built = graphexp.build_reviews(export, out=store, base=store if base else None)
        rows = built.table("reviews")
        assert rows["reviewer_id"].to_list() == ["u", "v", "w", "anonymous:y", "new"]
        assert ids_of(built)[:4] == ["a", "b", "x", "y"]
        assert rows["time"].dt.epoch("s")[2] == NOON.timestamp()
        assert built.labels[:5].tolist() == [1] * 5


def test_another_review_by_the_same_account_or_by_nobody_is_no_twin(store):
    others = [("x", "w", -48), ("y", "w", 2.1), ("z", "anonymous:z", 0.01)]
    archive_events(store, [review(*fields) for fields in others])
    built = graphexp.build_reviews(export_without_ids("w", "Anonymous"), out=store)
    assert built.kinds["review"] == 7


def test_a_review_that_an_export_had_first_takes_its_real_id_when_it_is_ingested(store):
    archive_events(store, [review("x", "w")])
    graphexp.build_reviews(export_without_ids("w", "early"), out=store)
    folded = compact(store, archive_events(store, [review("y", "early")]))
    assert (ids_of(folded), folded.labels[3]) == (["a", "b", "x", "y"], 1)


def test_a_graph_is_replaced_only_on_request_and_a_rollback_brings_it_back(store):
    archive_events(store, [review("x", "w"), Removal(review_id="a")])
    only_a = pl.DataFrame(FIRST).head(1)
    before = stores.read_index(store)
    with pytest.raises(InputError, match=r"drop 1 of .* 'b'.* --replace"):
        graphexp.build_reviews(only_a, out=store)
    assert stores.read_index(store) == before
    assert ids_of(graphexp.build_reviews(only_a, out=store, replace=True)) == ["a"]
    archive_events(store, [review("y", "w")])
    assert ids_of(graphexp.build_reviews(FIRST, out=store)) == ["a", "b", "y"]
    for _ in range(2):
        invoke(rollback, store)
    assert ids_of(serve(store)) == ["b", "x", "y"]


def test_labels_from_builds_stay_unless_a_later_table_has_others(store):
    archive_events(store, [review("x", "w"), Label(review_id="x", spam=True)])
    labels = {"review_id": ["a", "b"], "label": ["spam", "spam"], "label_weight": [2, 2]}
    graphexp.build_reviews(base=store, labels=labels, out=store)
    built = graphexp.build_reviews({**FIRST, "label": ["genuine", None]}, out=store)
    assert built.labels[:3].tolist() == [0, 1, 1]
    assert built.table("labelweights").rows() == [("b", 2.0)]


def test_a_builds_decisions_join_the_ledgers_and_undo_none(store):
    ban = Decision(target_id="u", kind="reviewer", spam=True, time=NOON)
    lifted = Decision(target_id="u", kind="reviewer", spam=None, time=NOON + timedelta(days=1))
    archive_events(store, [ban, lifted])
    table = {"reviewer_id": ["u", "v"], "spam": [True, True], "time": [NOON, NOON]}
    built = graphexp.build_reviews(FIRST, decisions=table, out=store)
    is_banned = [built.priors[built.find(each, "reviewer"), 1] == 1 for each in "uv"]
    assert is_banned == [False, True]
    # A rollback would take the ban of v away, so an event that repeats it must be logged.
    for account, expected in (("u", False), ("v", True)):
        event = event_to_proto(Decision(target_id=account, kind="reviewer", spam=True, time=NOON))
        (candidate,) = check_event(event, Admission(built), {}, now=0)
        assert is_news({}, candidate) == expected


def test_clean_leaves_no_id_of_a_removed_review_and_every_other_event(store):
    secret = [review("secret", "hidden"), Label(review_id="secret", spam=True)]
    kept = [review("x", "w"), Label(review_id="x", spam=True, weight=3)]
    archive_events(store, [*secret, *kept, Removal(review_id="secret"), Removal(review_id="a")])
    serve(store)
    assert "Blanked 4 events" in clean_all(store)
    assert "Nothing" in clean_all(store)
    content = b"".join(path.read_bytes() for path in store.rglob("*") if path.is_file())
    assert b"secret" not in content and b"hidden" not in content
    built = graphexp.build_reviews(FIRST, out=store)
    assert ids_of(built) == ["b", "x"]
    assert [each.weight for each in Admission(built).tables.labels_of("x", node=1)] == [3]


def test_a_stores_placeholders_hold_for_later_builds_and_for_fresh_reviews(store):
    archive_events(store, [review("x", "Kunde"), review("y", "Kunde")])
    graphexp.build_reviews(base=store, out=store, anonymous=["kunde"])
    built = graphexp.build_reviews(FIRST, out=store)
    assert ids_of(built, "reviewer") == ["u", "v", "anonymous:x", "anonymous:y"]
    fresh = FreshReview(reviewer_id="KUNDE", product_id="p", rating=5, time=NOON)
    tree = graphexp.explain(store, fresh, size=3)[0].trees[0]
    assert "anonymous:fresh" in [node.id for node in tree.nodes]


def test_a_copy_of_a_live_store_has_its_events_and_can_be_published_in_it(store, tmp_path):
    archive_events(store, [review("x", "w"), Removal(review_id="a")])
    copy = graphexp.build_reviews(FIRST, base=store, out=tmp_path / "copy")
    assert ids_of(copy) == ["b", "x"]
    archive_events(store, [review("y", "w")])
    assert ids_of(graphexp.build_reviews(base=copy, out=store)) == ["b", "x", "y"]
