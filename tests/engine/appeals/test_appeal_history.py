"""A review's history is what was served, and says what is no longer known."""

import json
import shutil
import time
from datetime import UTC, datetime
from pathlib import Path

import polars as pl
import pytest

import graphexp
from graphexp import Decision, NewReview, Reinstatement, Removal, Score
from graphexp.cli.snapshots import rollback
from graphexp.common.placeholders import Placeholders
from graphexp.engine.appeals import trail
from graphexp.engine.snapshot import store as stores
from graphexp.engine.snapshot.erasures import Erasures
from graphexp.errors import InputError, NotFoundError
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2
from tests.support import decisions
from tests.support.appeals import DAY, TimedStore, date_of, kinds_in, noon
from tests.support.commands import graphexp as command
from tests.support.commands import invoke
from tests.support.live import logged
from tests.support.moderation import detector

TABLE = pl.DataFrame(
    {
        "review_id": [f"r{n}" for n in range(20)],
        "reviewer_id": [f"u{n}" for n in range(20)],
        "product_id": "p",
        "prior": [0.9, 0.21, *[0.2] * 18],
        "device": ["shared", "shared", *[None] * 18],
    }
)
NEW = NewReview(
    review_id="new", reviewer_id="ann", product_id="p", prior=0.8, links={"device": "d"}
)
CALMING = NewReview(review_id="calming", reviewer_id="ann", product_id="p", prior=0.001)
FIRST = detector("first", 0.7, reviewer_epsilon=0.1)


def built(root, table=TABLE, **options):
    graphexp.build_reviews(table, out=str(root), store=True, detector=FIRST, **options)
    return root


@pytest.fixture(scope="module")
def with_devices(tmp_path_factory):
    return built(tmp_path_factory.mktemp("history") / "store", links={"device": "device"})


@pytest.fixture
def store(with_devices, tmp_path):
    return TimedStore(shutil.copytree(with_devices, tmp_path / "store"))


def reinstatement(review):
    (event,) = logged([Reinstatement(review_id=review.review_id)])
    event.reinstatement.review.CopyFrom(logged([review])[0].review)
    return event


@pytest.mark.parametrize("seed", range(2))
def test_each_change_has_the_time_the_position_and_the_reason_that_was_served(tmp_path, seed):
    world = decisions.Moderated(seed)
    decisions.build(world.reviews, tmp_path / "store", store=True)
    store = TimedStore(tmp_path / "store", [f"r{n}" for n in range(36, 63, 3)])
    for day in range(9):
        events = [world.event() for _ in range(15)]
        store.compact(day, meanwhile=events) if day % 4 == 3 else store.send(day, *events)
    causes = set()
    for day, (review_id, served) in enumerate(store.served.items()):
        states = {at: each and each.verdict.flagged for at, each in served.items()}
        expected = [at for at in states if states[at] != states.get(at - 1)]
        record = store.appeal(review_id, day).for_team
        entries = [each for each in record.history if each.HasField("flagged")]
        assert [each.position for each in entries] == expected
        for entry in entries:
            then = served[entry.position]
            assert entry.reason == (then.reason if then else "")
            assert entry.flagged == (then or served[entry.position - 1]).verdict.flagged
            assert entry.time == store.times.get(entry.position, entry.time)
            assert entry.is_later == (entry.time > noon(day + 0.5))
            causes.add(entry.cause or entry.kind)
        assert record.position == max(at for at, t in store.times.items() if t < noon(day + 0.5))
        shown = [each for at, each in served.items() if each and at <= record.position]
        record.explanation.ClearField("campaign")
        assert record.explanation == shown[-1] if shown else record.state == "absent"
        assert (record.state == "present") == (served[record.position] is not None)
    assert causes >= {"build", "arrival", "decision", "removal"}


def test_decisions_scores_and_moves_come_in_order_and_only_its_own(store):
    def decision(target_id, kind, spam=True, **fields):
        return Decision(target_id=target_id, kind=kind, spam=spam, by="ana", **fields)

    store.send(0, Score(review_id="new", detector="v7", score=0.4), NEW)
    store.send(
        1, CALMING, decision("u3", "reviewer"), Score(review_id="r1", detector="v7", score=1)
    )
    store.send(2, decision("d", "device", expires=noon(3)), decision("ann", "reviewer"))
    store.compact(2)
    expiry = store.send(3, log_pb2.LoggedEvent(expiry=log_pb2.Expiry(time=noon(3))))
    store.send(4, decision("ann", "reviewer", None), Removal(review_id="new"))
    store.compact(4)
    store.send(5, reinstatement(NEW), Score(review_id="new", detector="v7", flagged=True))
    history = store.appeal("new").for_team.history
    told = [(each.kind, each.decision.kind or each.cause) for each in history]
    assert [each for each in told if each != ("verdict", "decision")] == [
        *[("score", ""), ("arrival", ""), ("verdict", "review")],
        *[("decision", "device"), ("decision", "reviewer"), ("expiry", "device")],
        *[("withdrawal", "reviewer"), ("removal", ""), ("reinstatement", ""), ("score", "")],
    ]
    assert history[2].cause_id == "calming" and history[2].detector == "first"
    assert [each.position for each in history if each.kind == "expiry"] == [expiry]
    assert not any(each.reason or each.detector for each in history if each.kind == "score")
    states = [store.appeal("new", day).for_team.state for day in (-5, 0, 4, 5)]
    assert states == ["absent", "present", "removed", "present"]


def test_a_decision_that_ran_out_before_its_build_is_not_ended_by_a_later_event(tmp_path):
    given = {"review_id": ["r2"], "spam": [True], "time": ["2020-01-01"], "expires": ["2020-02-01"]}
    store = TimedStore(built(tmp_path / "store", decisions=given))
    store.send(0, log_pb2.LoggedEvent(expiry=log_pb2.Expiry(time=noon(0))))
    assert kinds_in(store.appeal("r2")) == ["decision", "expiry", "build"]


def test_a_bare_date_is_the_end_of_that_day_and_a_time_is_exact(store):
    store.send(0, NEW)
    midnight = datetime.fromtimestamp(noon(-0.5), UTC)
    times = str(date_of(0)), date_of(0), noon(0), noon(0) - 0.001, midnight, midnight.isoformat()
    states = [graphexp.appeal(store.root, "new", on=on).for_team.state for on in times]
    assert states == ["present"] * 3 + ["absent"] * 3
    with pytest.raises(InputError, match="ISO 8601"):
        graphexp.appeal(store.root, "new", on="yesterday")
    with pytest.raises(NotFoundError, match="'ne'"):
        store.appeal("ne")


def test_another_detector_is_named_and_so_is_the_one_that_a_rollback_brings_back(tmp_path):
    store = TimedStore(built(tmp_path / "store"))
    store.send(0, CALMING)
    graphexp.build_reviews(base=store.root, out=store.root, detector=detector("second", 0.99))
    assert store.appeal("r0").for_team.history[-1].cause == "build"  # No worker has taken it up.
    store.compact(1)
    invoke(rollback, store.root)
    store.compact(2)
    told = [
        (each.cause, each.detector, each.flagged) for each in store.appeal("r0").for_team.history
    ]
    assert told == [
        ("", "first", True),
        ("promotion", "second", False),
        ("promotion", "first", True),
    ]


def test_only_the_snapshots_that_had_the_review_are_replayed(store, monkeypatch):
    store.compact(0, meanwhile=[CALMING])
    store.send(1, NEW, Removal(review_id="new"))
    store.compact(2)
    store.compact(3, meanwhile=[Removal(review_id="r5")])
    replayed, make = [], trail.LiveGraph
    monkeypatch.setattr(trail, "LiveGraph", lambda each: replayed.append(each.id) or make(each))
    assert kinds_in(store.appeal("new")) == ["arrival", "removal"]
    assert replayed == [store.ledger.epochs()[1].snapshot_id]


def test_after_a_clean_the_unknown_span_is_named_and_the_tables_give_the_rest(store):
    store.send(0, NEW, Score(review_id="new", detector="v7", score=0.9, flagged=True))
    store.send(1, Decision(target_id="new", spam=True, by="ana", reason="copied", time=noon(1)))
    removal = store.send(2, Removal(review_id="new"), Removal(review_id="r1")) - 1
    switch = store.compact(3)
    store.clean()
    appeal = store.appeal("new")
    assert kinds_in(appeal) == ["arrival", "gap", "score", "decision", "removal"]
    arrival, gap, score, decision, removed = appeal.for_team.history
    assert (arrival.time, arrival.flagged, arrival.detector) == (noon(0), True, "first")
    assert (gap.position, gap.last_position, gap.until) == (1, removal, noon(2))
    assert (score.time, decision.decision.reason, removed.time) == (noon(0), "copied", noon(2))
    assert not (arrival.reason or appeal.for_team.HasField("explanation"))
    assert "no longer shows" in appeal.for_author.text and appeal.for_author.is_adverse
    assert kinds_in(store.appeal("r1")) == ["build", "gap", "removal"]

    during, after = store.appeal("r0", 1), store.appeal("r0", 3)
    assert kinds_in(during) == ["build", "gap", "verdict"] and during.for_team.state == "present"
    assert during.for_author.gaps and "nothing had been done" not in during.for_author.text
    assert after.for_team.explanation.position == switch and "or earlier" in after.for_author.text


def test_a_file_without_the_times_of_its_appends_gives_bounds(store):
    store.send(0, NEW)
    store.send(2, Removal(review_id="r5"))
    (path,) = store.ledger.folder.glob("*.bin")
    line, _, events = path.read_bytes().partition(b"\n")
    header = {name: value for name, value in json.loads(line).items() if name != "appends"}
    path.write_bytes(json.dumps(header).encode() + b"\n" + events)
    doubtful, sure = store.appeal("new", 1), store.appeal("new", 2)
    (arrival,) = doubtful.for_team.history
    assert arrival.not_after == noon(2)
    assert not (arrival.HasField("time") or arrival.HasField("is_later"))
    assert "some times are not known" in doubtful.for_author.text
    assert sure.for_author.is_adverse and "some times" not in sure.for_author.text


@pytest.mark.parametrize("name", ["live-v1", "live-v1-cleaned", "live-v2"])
def test_an_earlier_releases_store_answers(name):
    root = Path(__file__).parents[2] / "formats" / name / "store"
    served = graphexp.explain(root, graphexp.open_snapshot(root).index.id_of(0))[0]
    record = graphexp.appeal(root, served.target_id).for_team
    assert record.explanation.reason == served.reason and record.state == "present"


def test_a_frozen_snapshot_gives_its_build_its_tables_decisions_and_its_own_detector(tmp_path):
    given = {"review_id": ["r2", "r2"], "spam": [True, False], "time": ["2020-01-01", "2020-02-01"]}
    table = TABLE.with_columns(flagged=pl.col("review_id") == "r3")
    snapshot = graphexp.build_reviews(table, decisions=given, out=tmp_path / "one")
    assert kinds_in(graphexp.appeal(snapshot, "r2")) == ["score", "decision", "decision", "build"]
    days = "2019-12-31", "2020-01-01", "2020-02-01"
    adverse = [graphexp.appeal(snapshot.path, "r2", on=on).for_author.is_adverse for on in days]
    assert adverse == [False, True, False]
    theirs, ours = graphexp.appeal(snapshot, "r3"), graphexp.appeal(snapshot, "r0")
    assert [each.score.flagged or each.flagged for each in theirs.for_team.history] == [True, False]
    assert theirs.for_author.is_adverse and "found this" not in theirs.for_author.text
    assert ours.for_team.history[-1].flagged and not ours.for_author.is_adverse  # It never served.


def test_a_store_that_was_never_live_has_a_verdict_for_each_build(tmp_path):
    root = built(tmp_path / "store")
    between = time.time()
    graphexp.build_reviews(base=root, out=root, detector=detector("second", 0.99))
    record = graphexp.appeal(root, "r0", on=between).for_team
    told = [(each.kind, each.detector, each.is_later) for each in record.history]
    assert told == [("build", "first", False), ("verdict", "second", True)]
    assert record.explanation.verdict.flagged
    TimedStore(root).clean()
    assert graphexp.appeal(root, "r0", on=between).for_author.gaps


def test_a_compactions_own_folder_still_tells_of_a_removed_review(store):
    store.send(0, NEW, Removal(review_id="new"))
    store.compact(1)
    folder = stores.folder_of(store.root, store.graph.snapshot.id)
    appeal = graphexp.appeal(folder, "new")
    assert kinds_in(appeal) == ["arrival", "gap", "removal"] and appeal.for_team.state == "removed"
    assert not any(entry.HasField("time") for entry in appeal.for_team.history)


def test_a_review_that_a_replacement_left_out_keeps_its_history(store):
    store.send(0, NEW)
    built(store.root, replace=True)
    store.compact(1)
    assert kinds_in(store.appeal("new")) == ["arrival", "replacement"]
    assert [store.appeal("new", day).for_author.is_adverse for day in (0, 1)] == [True, False]


def test_erasure_wins_at_once_and_a_history_that_it_may_have_changed_says_so(store):
    store.send(0, NEW, Decision(target_id="u0", kind="reviewer", spam=True))
    store.compact(1)
    store.send(2, Removal(review_id="r0"))
    assert not store.appeal("r1").for_team.HasField("altered_up_to")
    Erasures(store.root).ask(pb.EraseRequest(reviewer_ids=["u0"]), Placeholders((), ()), by="")
    with pytest.raises(NotFoundError):
        store.appeal("r0")
    command("erase", "--snapshot", store.root, "--reviewer", "u0", code=1)  # It lists Redis.
    with pytest.raises(NotFoundError):
        store.appeal("r0", 0)
    on_its_device, other = store.appeal("r1", 0), store.appeal("r5", 0)
    assert (
        "u0" not in str(on_its_device) and "the record has changed" in on_its_device.for_author.text
    )
    assert not other.for_author.gaps and any("erased" in note for note in other.for_team.notes)


def test_a_store_in_a_bucket_answers_as_a_local_one(bucket):
    store = TimedStore(str(built(bucket / "store", links={"device": "device"})), ["new"])
    store.send(0, NEW, CALMING)
    store.compact(1, meanwhile=[Removal(review_id="new")])
    record = store.appeal("new", 0).for_team
    assert [each.reason for each in record.history] == [
        *(store.served["new"][at].reason for at in (1, 2)),
        "",
    ]


def test_a_graph_without_reviews_is_refused(tmp_path):
    edges = {"source": ["a"], "target": ["b"]}
    snapshot = graphexp.build_graph(edges, classes=["x", "y"], out=tmp_path / "graph")
    with pytest.raises(InputError, match="no reviews"):
        graphexp.appeal(snapshot, "a", on=time.time() - DAY)
