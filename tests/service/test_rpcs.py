"""The eight RPCs, on one healthy stack."""

import json
import queue
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import polars as pl
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from polars.testing import assert_frame_equal

from graphexp import Client, FreshReview, explain, open_audit, run_audit
from graphexp.errors import AuditAbortedError, InputError, NotFoundError
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1.audit_pb2_grpc import AuditServiceStub
from tests.support.servers import events, metric, redis_call, running
from tests.support.tools import eventually

SLOW = {"method": "exact", "size": 9, "budget": 200_000}


@pytest.fixture(scope="module")
def stack(yelpchi, tmp_path_factory):
    with running(yelpchi, tmp_path_factory.mktemp("stack"), metrics_port=0) as stack:
        yield stack


@pytest.fixture
def stub(stack):
    with grpc.insecure_channel(stack.address) as channel:
        yield AuditServiceStub(channel)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "exact"},
        {"method": "ge-l", "variant": "tree"},
        {"prune": 0.5, "size": 16, "beam": 32},
        {"tolerance": 0.0, "threshold": 0.0},
    ],
)
def test_explain_equals_the_answer_in_process(client, yelpchi, options):
    for target in ("r7", FreshReview(reviewer_id="201", product_id="new", prior=0.0)):
        assert client.explain(target, **options) == explain(yelpchi, target, **options)[0]


def test_concurrent_explains_each_get_their_own_answer(client, yelpchi):
    ids = [f"r{n}" for n in range(300)]
    with ThreadPoolExecutor(32) as pool:
        assert list(pool.map(client.explain, ids)) == explain(yelpchi, ids)


def test_a_stream_answers_in_order_and_an_unknown_id_fails_alone(client, yelpchi):
    known = [*(f"r{n}" for n in range(5000)), FreshReview(reviewer_id="x", product_id="0", prior=1)]
    answers = list(client.explain_stream([*known[:9], "nobody", "", *known[9:]]))
    assert [(e.target_id, e.error.status) for e in answers[9:11]] == [
        ("nobody", "NOT_FOUND"),
        ("", "INVALID_ARGUMENT"),
    ]
    assert answers[:9] + answers[11:] == explain(yelpchi, known)
    assert list(client.explain_stream([])) == []


def test_a_stream_answers_an_item_before_the_next_is_known(client):
    feed = queue.Queue()
    answers = client.explain_stream(iter(feed.get, None))
    for target in ("r1", "r2", "r1"):
        feed.put(target)
        assert next(answers).target_id == target
    feed.put(None)
    assert list(answers) == []


def test_a_failing_source_raises_after_the_answers_that_are_due(client):
    answers = client.explain_stream(["r1", 2])
    assert next(answers).target_id == "r1"
    with pytest.raises(InputError, match="not text"):
        next(answers)


def test_stream_items_are_answered_by_correlation_id(stub):
    def request(name, **options):
        return pb.ExplainStreamRequest(
            items=[pb.ExplainItem(correlation_id=name, target_id="r3")], options=options
        )

    responses = stub.ExplainStream(
        iter([request("é", size=2), request("bad", size=0), request("")])
    )
    results = {r.correlation_id: r.explanation for response in responses for r in response.results}
    assert [len(results[name].trees[0].nodes) for name in ("é", "")] == [2, 5]
    assert results["bad"].error.status == "INVALID_ARGUMENT"


@pytest.mark.parametrize(
    ("method", "request_", "status", "words"),
    [
        ("Explain", {"target_id": "nobody"}, "NOT_FOUND", "no review with the id 'nobody'"),
        ("Explain", {}, "INVALID_ARGUMENT", "Give a target_id"),
        ("Explain", {"target_id": "r1", "options": {"size": 0}}, "INVALID_ARGUMENT", "1 to 16"),
        ("Explain", {"target_id": "r1", "options": {"method": 9}}, "INVALID_ARGUMENT", "ge-g"),
        ("Explain", {"target_id": "r1", "kind": "shop"}, "INVALID_ARGUMENT", "no kind 'shop'"),
        ("Explain", {"target_id": "r1", "threshold": np.nan}, "INVALID_ARGUMENT", "threshold"),
        (
            "Explain",
            {"fresh_review": {"reviewer_id": "u", "product_id": "p"}},
            "INVALID_ARGUMENT",
            "prior",
        ),
        ("SubmitAudit", {"options": {"top": 0}}, "INVALID_ARGUMENT", "top is 0"),
        ("SubmitAudit", {"options": {"by": ["city"]}}, "INVALID_ARGUMENT", "no column 'city'"),
        ("SubmitAudit", {"options": {"target_ids": ["r1", "x", "y"]}}, "NOT_FOUND", "1 more"),
        ("GetAudit", {"audit_id": "*"}, "NOT_FOUND", "no audit '*'"),
        ("GetAudit", {"wait_seconds": -1}, "INVALID_ARGUMENT", "wait_seconds"),
        ("CancelAudit", {"audit_id": "0" * 24}, "NOT_FOUND", "expired"),
        ("ListAudits", {"page_token": "x"}, "INVALID_ARGUMENT", "page_token"),
        ("GetSnapshot", {"snapshot_id": "../x"}, "NOT_FOUND", "no snapshot"),
    ],
)
def test_bad_input_gets_its_status_and_a_clear_message(stub, method, request_, status, words):
    with pytest.raises(grpc.RpcError) as raised:
        getattr(stub, method)(getattr(pb, f"{method}Request")(**request_))
    assert raised.value.code().name == status
    assert words in raised.value.details()


def test_the_yelpchi_audit_gives_the_reference_counts_and_equals_the_one_in_process(
    client, yelpchi, tmp_path
):
    seen = []
    report = client.run_audit(
        threshold=0.0134, out=tmp_path / "far", progress=lambda *at: seen.append(at)
    )
    assert report == run_audit(yelpchi, threshold=0.0134, out=tmp_path / "near")
    assert_frame_equal(
        open_audit(tmp_path / "far").rows, open_audit(tmp_path / "near").rows, check_exact=True
    )
    assert report.confusion == pb.Confusion(
        true_positives=2287, false_positives=4516, false_negatives=6632, true_negatives=53_960
    )
    assert "prolific reviewers" in report.findings[0]
    assert seen == sorted(seen) and seen[-1] == (67_395, 67_395)


@pytest.mark.parametrize(
    "options",
    [
        {"flagged_only": True},
        {"ids": ["r9", "r70", "r9"], "method": "exact"},
        {"threshold": 1.0, "flagged_only": True},
    ],
)
def test_a_partial_audit_equals_the_one_in_process(client, yelpchi, tmp_path, options):
    assert client.run_audit(csv=tmp_path / "far.csv", **options) == run_audit(
        yelpchi, csv=tmp_path / "near.csv", **options
    )
    assert (tmp_path / "far.csv").read_bytes() == (tmp_path / "near.csv").read_bytes()


def test_rows_resume_from_a_cursor_in_both_forms(client, yelpchi):
    audit = client.submit_audit(ids=[f"r{n}" for n in range(0, 18_000, 2)])
    table = pl.concat(client.audit_tables(audit.audit_id))
    rows = list(client.audit_rows(audit.audit_id, cursor=8100))
    assert [row.target_id for row in rows] == table["review_id"][8100:].to_list() != []
    (expected,) = explain(yelpchi, rows[0].target_id)
    assert (rows[0].features, rows[0].distance) == (expected.features, expected.trees[0].distance)
    assert [(n.id, n.kind, n.parent) for n in rows[0].tree] == [
        (n.id, n.kind, n.parent) for n in expected.trees[0].nodes
    ]
    assert list(client.audit_rows(audit.audit_id, cursor=9000)) == []
    with pytest.raises(InputError, match="9,000 rows"):
        next(client.audit_rows(audit.audit_id, cursor=9001))


def test_an_idempotency_key_queues_one_audit(client):
    first, again = (client.submit_audit(ids=["r1"], idempotency_key="a b}{") for _ in range(2))
    assert first.audit_id == again.audit_id
    with pytest.raises(InputError, match="other options"):
        client.submit_audit(ids=["r2"], idempotency_key="a b}{")


def test_audits_are_listed_newest_first_over_pages(client, stub):
    ids = [client.submit_audit(ids=["r1"]).audit_id for _ in range(5)]
    first = stub.ListAudits(pb.ListAuditsRequest(page_size=2))
    second = stub.ListAudits(pb.ListAuditsRequest(page_size=3, page_token=first.next_page_token))
    assert [audit.audit_id for audit in (*first.audits, *second.audits)] == ids[::-1]
    assert [audit.audit_id for audit in client.list_audits()][:5] == ids[::-1]


def test_explains_and_a_small_audit_overtake_a_huge_one_which_can_be_cancelled(client):
    huge = client.submit_audit(**SLOW).audit_id
    eventually(lambda: client.get_audit(huge).completed)
    assert client.explain("r1").target_id == "r1"
    assert client.run_audit(ids=["r1", "r2"]).targets == 2
    assert client.get_audit(huge).state == pb.AUDIT_STATE_RUNNING
    assert client.cancel_audit(huge).state == pb.AUDIT_STATE_CANCELLED
    for wait in (client.wait_for_audit, lambda audit: list(client.audit_rows(audit))):
        with pytest.raises(AuditAbortedError, match="cancelled"):
            wait(huge)


def test_reflection_and_get_snapshot_describe_the_service(stack, client, yelpchi):
    with grpc.insecure_channel(stack.address) as channel:
        assert (
            "graphexp.v1.AuditService" in ProtoReflectionDescriptorDatabase(channel).get_services()
        )
        listed = health_pb2_grpc.HealthStub(channel).List(health_pb2.HealthListRequest())
        assert listed.statuses["graphexp.v1.AuditService"].status == 1
    assert client.get_snapshot() == client.get_snapshot(yelpchi.id) == yelpchi.info()


def test_both_processes_count_what_they_do(stack, client):
    def counts():
        return np.array(
            [
                metric(stack, "service", "graphexp_requests_total", method="Explain", status="OK"),
                metric(stack, "service", "graphexp_requests_total", status="NOT_FOUND"),
                metric(stack, "service", "graphexp_request_seconds_count", method="Explain"),
                metric(stack, "worker", "graphexp_explanations_total", queue="explain"),
                metric(stack, "worker", "graphexp_explanation_distance_sum", queue="explain"),
            ]
        )

    before, distance = counts(), client.explain("r1").trees[0].distance
    with pytest.raises(NotFoundError):
        client.explain("nobody")
    assert counts() - before == pytest.approx([1, 1, 2, 1, distance])
    rate = client.run_audit(size=1).by_reviewer_degree[0].rate
    eventually(
        lambda: (
            metric(stack, "service", "graphexp_audit_false_negative_rate", reviewer_degree="1")
            == rate
        )
    )


def test_a_request_id_reaches_both_logs_as_text(stack):
    marker = json.dumps({"event": "forged"})
    with Client(stack.address, request_id=marker) as client:
        client.explain("r1")
        client.run_audit(ids=["r1"])
    for event in ("call", "explained", "audit accepted", "audit reported"):
        assert eventually(lambda event=event: events(stack, event, request_id=marker))
    assert not events(stack, "forged")


def test_when_idle_no_job_is_left_and_every_result_expires(stack, client):
    client.run_audit(ids=["r1", "r5"])
    eventually(
        lambda: (
            not metric(stack, "service", "graphexp_queue_depth")
            + metric(stack, "service", "graphexp_open_audits")
        )
    )
    lasting = {
        key.rpartition(b":")[2]
        for key in redis_call(stack, "KEYS", "*")
        if redis_call(stack, "TTL", key) == -1
    }
    assert lasting == {b"explains", b"chunks", b"audits"}
    assert not events(stack, level="error")
