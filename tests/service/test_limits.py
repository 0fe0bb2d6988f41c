"""A stack with low limits, and with a worker that can be paused."""

import itertools
from collections import Counter

import grpc
import pytest

from graphexp import Client
from graphexp.errors import DeadlineError, InputError, LimitError, NotFoundError
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1.audit_pb2_grpc import AuditServiceStub
from tests.support.servers import events, is_serving, metric, redis_call, running, stopped
from tests.support.tools import eventually

LIMITS = {"ids": 3, "message-mib": 1, "streams": 2, "explains": 40, "audits": 2, "budget": 1000}


@pytest.fixture(scope="module")
def stack(reviews, tmp_path_factory):
    flags = [f"--max-{name}={value}" for name, value in LIMITS.items()] + ["--result-ttl=1"]
    folder = tmp_path_factory.mktemp("stack")
    with running(reviews, folder, worker_count=1, metrics_port=0, service_flags=flags) as stack:
        with Client(stack.address) as client:
            client.list_campaigns()  # Or the gauges would ask for them while a test counts jobs.
        yield stack


@pytest.fixture
def stub(stack):
    with grpc.insecure_channel(stack.address, [("grpc.http2.bdp_probe", 0)]) as channel:
        yield AuditServiceStub(channel)
    eventually(lambda: metric(stack, "service", "graphexp_open_streams") == 0)


def queued(stack):
    return redis_call(stack, "XLEN", Keys().explain_queue)


def test_a_request_past_a_limit_is_refused_by_its_name(client, stub):
    with pytest.raises(InputError, match="--max-ids"):
        client.submit_audit(ids=["r1", "r2", "r3", "r4"])
    with pytest.raises(InputError, match="--max-budget"):
        client.explain("r1", method="exact", budget=1001)
    with pytest.raises(LimitError, match="larger than max"):
        client.explain("r" * 2**20)
    with pytest.raises(grpc.RpcError, match="at most 1,024"):
        list(stub.ExplainStream(iter([pb.ExplainStreamRequest(items=[{}] * 1025)])))


def test_too_many_audits_are_refused_and_rows_expire(stack, client):
    with stopped(stack.workers[0]):
        audits = [client.submit_audit().audit_id for _ in range(2)]
        with pytest.raises(LimitError, match="--max-audits"):
            client.submit_audit()
    eventually(lambda: not redis_call(stack, "KEYS", Keys().audit("*")))
    assert len(eventually(lambda: events(stack, "audit reported"))) == 2
    with pytest.raises(NotFoundError, match="expired"):
        list(client.audit_rows(audits[0]))
    assert client.get_audit(audits[0]).report.targets == 6000
    listed = [(audit.audit_id, audit.rows_expired) for audit in client.list_audits()]
    assert listed == [(audits[1], True), (audits[0], True)]


def test_explains_that_queue_up_are_batched_and_too_many_are_refused(stack, client, stub):
    batches = metric(stack, "worker", "graphexp_worker_batch_seconds_count", queue="explain")
    with stopped(stack.workers[0]):
        calls = [stub.Explain.future(pb.ExplainRequest(target_id=f"r{n}")) for n in range(40)]
        eventually(lambda: queued(stack) == 40)
        with pytest.raises(LimitError, match="--max-explains"):
            client.explain("r1")
    assert [call.result().explanation.target_id for call in calls] == [f"r{n}" for n in range(40)]
    assert (
        metric(stack, "worker", "graphexp_worker_batch_seconds_count", queue="explain")
        < batches + 10
    )


def test_calls_that_have_no_limit_of_their_own_are_refused_and_counted_too(stack, stub):
    def refused():
        labels = {"method": "ListAudits", "status": "RESOURCE_EXHAUSTED"}
        return metric(stack, "service", "graphexp_requests_total", **labels)

    limit = 2048 + LIMITS["explains"] + LIMITS["streams"]
    with stopped(stack.valkey):
        calls = [stub.ListAudits.future(pb.ListAuditsRequest()) for _ in range(limit + 5)]
        eventually(lambda: refused() == 5)
    assert Counter(call.code().name for call in calls) == {"OK": limit, "RESOURCE_EXHAUSTED": 5}
    eventually(lambda: is_serving(stack.address))


def test_a_worker_drops_work_whose_deadline_has_passed(stack):
    made = metric(stack, "worker", "graphexp_explanations_total")
    with stopped(stack.workers[0]), Client(stack.address, timeout=0.3) as hasty:
        for _ in range(2):  # By the time the second has failed, the first is well overdue.
            with pytest.raises(DeadlineError):
                hasty.explain("r1")
    eventually(lambda: metric(stack, "worker", "graphexp_worker_jobs_total", outcome="expired"))
    eventually(lambda: queued(stack) == 0)
    assert metric(stack, "worker", "graphexp_explanations_total") <= made + 1


def test_a_caller_that_leaves_just_before_its_answer_is_no_error_of_the_service(stack, stub):
    for _ in range(20):
        calls = [
            stub.Explain.future(pb.ExplainRequest(), timeout=(number + 1) / 2000)
            for number in range(100)
        ]
        assert {call.code().name for call in calls} <= {"INVALID_ARGUMENT", "DEADLINE_EXCEEDED"}
    assert stub.Explain(pb.ExplainRequest(target_id="r1")).explanation.target_id == "r1"
    assert not events(stack, level="error")


def test_clients_that_never_read_hold_bounded_work_and_few_streams(stack, client, stub):
    def made():
        return metric(stack, "worker", "graphexp_explanations_total")

    request, before = pb.ExplainStreamRequest(items=[{"target_id": "r1"}] * 100), made()
    streams = [stub.ExplainStream(itertools.repeat(request, 2000)) for _ in range(2)]
    eventually(lambda: made() > before + 1000)
    eventually(lambda: made() == (client.explain("r1") and made() - 1) and queued(stack) == 0)
    assert made() - before < 20_000
    with pytest.raises(LimitError, match="--max-streams"):
        list(client.explain_stream(["r1"]))
    for stream in streams:
        stream.cancel()
    eventually(lambda: metric(stack, "service", "graphexp_open_streams") == 0)
    assert not events(stack, level="error")


def test_slow_searches_queue_a_few_at_a_time_and_a_cancelled_stream_still_counts(
    stack, client, stub
):
    options = {"method": pb.METHOD_EXACT, "size": 16, "beam": 32, "budget": 1000}
    request = pb.ExplainStreamRequest(items=[{"target_id": "r1"}] * 500, options=options)
    with stopped(stack.workers[0]):
        streams = [stub.ExplainStream(iter([request])) for _ in range(2)]
        eventually(lambda: queued(stack) == 8)
        for stream in streams:
            stream.cancel()
        with pytest.raises(LimitError, match="--max-streams"):
            list(client.explain_stream(["r1"]))
        assert queued(stack) == 8
