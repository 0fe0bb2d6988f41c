"""A kind of link that the service has never heard of, from an event to a queued audit."""

import pytest

import graphexp
from graphexp import Client
from graphexp.v1 import audit_pb2 as pb
from tests.support.links import LinkedWorld
from tests.support.servers import running


def test_events_with_further_links_are_explained_and_audited_as_in_a_rebuild(tmp_path):
    world = LinkedWorld(0)
    first = world.build(tmp_path / "store", store=True)
    reviews = [event.review for event in world.logged([world.new_review() for _ in range(30)])]
    rebuilt = world.build(tmp_path / "rebuilt")
    wrong = [
        pb.NewReview(review_id="x", reviewer_id="u", product_id="p", prior=0.5, links=links)
        for links in ({"card": "c1"}, {"device": "d\0"})
    ]
    events = [pb.Event(review=review) for review in (*reviews, *reviews, *wrong)]
    with (
        running(tmp_path / "store", tmp_path, live=True, worker_count=1) as stack,
        Client(stack.address) as client,
    ):
        receipt = client._connection.stub.Ingest(pb.IngestRequest(events=events)).receipt
        assert (receipt.accepted, receipt.repeated) == (30, 30)
        unknown, malformed = (rejection.reason for rejection in receipt.rejected)
        assert "'card'" in unknown and "'device'" in malformed
        client.live_status(wait=True)
        for node_id, kind in ((reviews[-1].review_id, "review"), ("d1", "device")):
            (expected,) = graphexp.explain(rebuilt, node_id, kind=kind)
            served = client.explain(node_id, kind=kind)
            assert served.belief == pytest.approx(expected.belief, abs=1e-4)
            assert served.trees[0].nodes[0].degree == expected.trees[0].nodes[0].degree
        report = client.run_audit()
        assert report.targets == len(world.reviews) and report.threshold == first.threshold
        assert "device" in [term.term for term in report.terms]
