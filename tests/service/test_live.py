"""Ingesting, watching and the running audit, through real processes."""

import dataclasses
from itertools import islice

import grpc
import polars as pl
import pytest

import graphexp
from graphexp import FreshReview, Label, NewReview, Removal
from graphexp.engine.live.ledger import Ledger
from graphexp.errors import AuditAbortedError, InputError, NotFoundError, PositionError
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2
from graphexp.v1.audit_pb2_grpc import AuditServiceStub
from tests.support.live import World, after_changes, changes_up_to, flagged_in, log_odds
from tests.support.servers import metric, running
from tests.support.tools import eventually


@pytest.fixture(scope="module")
def world():
    return World(0, reviews=600, reviewers=4000, products=3)


@pytest.fixture(scope="module")
def first_snapshot(world, tmp_path_factory):
    return world.build(tmp_path_factory.mktemp("live") / "store", store=True)


@pytest.fixture(scope="module")
def stack(first_snapshot):
    store = first_snapshot.path.parents[1]
    with running(store, store.parent, live=True, metrics_port=0) as stack:
        yield stack


def test_the_running_audit_gives_rates_as_first_judged_and_as_they_stand(stack, client, world):
    """This comes first, while the window is empty."""

    def review(review_id, reviewer_id, prior):
        """Each has a product of its own, and so has a belief near its prior."""
        world.reviewer_priors[reviewer_id] = world.product_priors[review_id] = 0.5
        made = world.new_review(review_id=review_id, reviewer_id=reviewer_id, product_id=review_id)
        world.reviews[review_id] = dataclasses.replace(made, prior=prior)
        return world.reviews[review_id]

    def gauge(name, verdict, degree, **labels):
        labels |= {"verdict": verdict, "reviewer_degree": degree}
        return metric(stack, "service", f"graphexp_running_{name}", **labels)

    events = [
        Label(review_id="hidden", spam=True),  # Before its review.
        review("hidden", "a", 0.999),
        review("cover", "a", 1e-9),  # This unflags the account's first review.
        review("caught", "b", 0.999),
        review("missed", "c", 1e-6),
        review("wronged", "d", 0.999),
        Label(review_id="caught", spam=False),
        Label(review_id="caught", spam=True),
        Label(review_id="missed", spam=True),
        Label(review_id="wronged", spam=False),
        Label(review_id="cover", spam=False),
        world.removal("caught"),
    ]
    client.ingest(events)
    eventually(lambda: gauge("reviews", "first", "1", subset="genuine"))
    assert gauge("reviews", "first", "1", subset="all") == 4
    assert gauge("reviews", "first", "1", subset="spam") == 3
    assert gauge("flag_rate", "first", "1") == 3 / 4
    assert gauge("false_negative_rate", "first", "1") == 1 / 3
    assert gauge("precision", "first", "1") == 2 / 3
    assert gauge("false_positive_rate", "first", "1") == 1
    # The removed review keeps its verdict, and the hidden one has moved to another group.
    assert gauge("false_negative_rate", "current", "1") == 1 / 2
    assert gauge("false_negative_rate", "current", "2") == 1
    assert gauge("reviews", "current", "2", subset="all") == 2
    eventually(lambda: metric(stack, "service", "graphexp_applied_position") == len(events))


def test_a_caller_sees_its_own_events_at_once(client, world):
    for _ in range(40):
        review = world.new_review()
        receipt = client.ingest(review)
        explanation = client.explain(review.review_id)
        assert explanation.position == receipt.position and not explanation.provisional
    removal = world.removal()
    client.ingest([removal])
    with pytest.raises(NotFoundError, match="was removed"):
        client.explain(removal.review_id)
    assert client.explain(FreshReview(reviewer_id="u1", product_id="p1", prior=0.5)).provisional


def test_a_stream_of_events_gives_the_beliefs_of_a_rebuild(client, world, tmp_path):
    events = world.events(3000)
    receipt = client.ingest(iter(events))
    assert receipt.accepted + receipt.repeated == len(events) and receipt.repeated > 100
    eventually(lambda: not client.explain(next(iter(world.reviews))).unsettled)
    expected = log_odds(world.build(tmp_path))
    answers = client.explain_stream(expected, size=1)
    found = {each.target_id: each.log_belief[1] - each.log_belief[0] for each in answers}
    assert found == pytest.approx(expected, abs=1e-5)

    position = client.live_status().position
    again = client.ingest([event for event in events if not isinstance(event, Label)])
    assert (again.accepted, again.position, list(again.rejected)) == (0, position, [])


def test_a_bad_event_fails_alone_with_its_reason(client, world):
    known, gone = world.new_review(), world.new_review()
    client.ingest([known, gone, world.removal(gone.review_id)])
    good = world.new_review()
    bad = {
        "Give a prior": NewReview(review_id="x", reviewer_id="u", product_id="p"),
        "prior is 1.5": dataclasses.replace(good, review_id="x", prior=1.5),
        "Give a reviewer_id": dataclasses.replace(good, review_id="x", reviewer_id=" "),
        "not text": dataclasses.replace(good, review_id=7),
        "too long": dataclasses.replace(good, review_id="x" * 20_000_000),
        "ISO 8601": dataclasses.replace(good, review_id="x", time="yesterday"),
        "Another review has this id": dataclasses.replace(known, prior=0.001),
        "has this id: its reviewer": dataclasses.replace(good, review_id="r0"),
        "A removed review had this id": dataclasses.replace(gone, reviewer_id="other"),
        "none was removed": Removal(review_id="never"),
        "weight is -1": Label(review_id="x", spam=True, weight=-1),
        "give a NewReview": "r1",
    }
    receipt = client.ingest([*bad.values(), good, gone])
    assert (receipt.accepted, receipt.repeated) == (1, 1)
    assert [rejection.index for rejection in receipt.rejected] == list(range(len(bad)))
    for expected, rejection in zip(bad, receipt.rejected, strict=True):
        assert expected in rejection.reason
    assert client.explain(good.review_id).position == receipt.position


def test_a_caller_cannot_send_the_workers_own_events(stack):
    switch = log_pb2.LoggedEvent(switch=log_pb2.Switch(snapshot_id="0" * 16))
    request = pb.IngestRequest(events=[pb.Event.FromString(switch.SerializeToString())])
    with grpc.insecure_channel(stack.address) as channel:
        stub = AuditServiceStub(channel)
        assert "The event is empty" in stub.Ingest(request).receipt.rejected[0].reason
        with pytest.raises(grpc.RpcError, match="at most 1,024"):
            stub.Ingest(pb.IngestRequest(events=[pb.Event()] * 1025))
        with pytest.raises(grpc.RpcError, match="has no position 999999"):
            stub.Explain(pb.ExplainRequest(target_id="r0", min_position=999_999))


def test_watching_leads_to_the_last_verdicts_and_resumes_anywhere(client, world, first_snapshot):
    # Workers publish a moment after they answer, so earlier tests' changes may still be due.
    last_logged = client.live_status().position
    eventually(lambda: client.live_status().applied_position >= last_logged)
    from_now = client.watch()
    position = client.live_status(wait=True).applied_position
    client.ingest(world.events(400))
    changes = changes_up_to(client, client.live_status(wait=True).applied_position)
    answers = client.explain_stream(list(world.reviews), size=1)
    flagged = {answer.target_id for answer in answers if answer.verdict.flagged}
    assert after_changes(flagged_in(first_snapshot), changes) == flagged

    assert list(islice(client.watch(after=0), len(changes))) == changes
    assert next(from_now) == next(change for change in changes if change.position > position)
    shared = [place for place, change in enumerate(changes[:-5]) if change.remaining]
    assert shared, "some event should change several verdicts"
    for place in (0, *shared[:5], len(changes) - 6):
        resumed = client.watch(after=changes[place])
        assert list(islice(resumed, 5)) == changes[place + 1 : place + 6]
    with pytest.raises(PositionError, match="has no position"):
        next(client.watch(after=10**9))
    with pytest.raises(InputError, match="give a position"):
        client.watch(after=-1)


def test_an_audit_pins_its_position(client, world):
    review = world.new_review()
    position = client.ingest([review, Label(review_id=review.review_id, spam=True)]).position
    served = {each.target_id: each for each in client.explain_stream(list(world.reviews))}
    audit = client.submit_audit()
    unknown = client.submit_audit(ids=[review.review_id, "never"])
    listed = client.submit_audit(ids=[review.review_id])
    client.ingest(world.events(100))

    rows = pl.concat(client.audit_tables(audit.audit_id))
    report = client.wait_for_audit(audit.audit_id)
    assert audit.position == report.snapshot.position == position
    assert "live graph's threshold" in report.rule and report.overall.spam > 0
    assert set(rows["review_id"]) == set(served)
    for row in rows.iter_rows(named=True):
        answer = served[row["review_id"]]
        assert row["flagged"] == answer.verdict.flagged
        assert row["distance"] == pytest.approx(answer.trees[0].distance, abs=1e-9)
    assert client.wait_for_audit(listed.audit_id).overall.spam == 1
    with pytest.raises(AuditAbortedError, match=r"no review .*'never'"):
        client.wait_for_audit(unknown.audit_id)


def test_an_answer_that_was_served_is_given_again_from_the_store(stack, client, world):
    review = world.new_review(reviewer_id="u0")
    client.ingest(review)
    served = client.explain(review.review_id)
    last = client.ingest([world.new_review(reviewer_id="u0"), world.removal(review.review_id)])
    eventually(lambda: Ledger(stack.snapshot).last_position() >= last.position)
    assert graphexp.explain(stack.snapshot, review.review_id, at=served.position) == [served]
    with pytest.raises(NotFoundError, match="was removed"):
        graphexp.explain(stack.snapshot, review.review_id, at=last.position)
    with pytest.raises(PositionError, match="is not archived"):
        graphexp.explain(stack.snapshot, review.review_id, at=10**9)
