"""The service's core, called with no transport, against real workers and a real Valkey."""

import asyncio
from contextlib import aclosing

import pytest

from graphexp import explain, run_audit
from graphexp.errors import GraphExpError, InputError, LimitError, NotFoundError
from graphexp.runtime.daemon.follower import SnapshotFollower
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core import audit_rows, auditing, explaining
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.explain_stream import explain_stream
from graphexp_service.core.limits import Limits
from graphexp_service.core.observing import observed
from tests.support.tools import run_async


@pytest.fixture(scope="module")
def with_backend(reviews, stack):
    """Runs an async function with a backend of its own, which allows one stream."""

    async def run(scenario):
        address, follower = RedisAddress(stack.redis_url), SnapshotFollower(reviews.path)
        backend = Backend(address, Keys(), follower, Limits(max_streams=1))
        async with asyncio.TaskGroup() as tasks:
            backend_task = tasks.create_task(backend.run())
            await scenario(backend)
            backend_task.cancel()

    return lambda scenario: run_async(run(scenario))


async def requests_for(*ids):
    yield pb.ExplainStreamRequest(items=[{"correlation_id": id_, "target_id": id_} for id_ in ids])


def test_an_explain_is_answered_and_a_failure_is_one_of_our_errors(with_backend, reviews):
    async def scenario(backend):
        call = Call.begin(timeout=30)
        response = await explaining.explain(backend, pb.ExplainRequest(target_id="r1"), call)
        assert pb.ExplainResponse.FromString(response).explanation == explain(reviews, "r1")[0]
        with pytest.raises(NotFoundError):
            await explaining.explain(backend, pb.ExplainRequest(target_id="nobody"), call)
        with pytest.raises(InputError, match="threshold"):
            await explaining.explain(backend, pb.ExplainRequest(target_id="r1", threshold=2), call)

    with_backend(scenario)


def test_a_stream_holds_its_place_until_it_is_closed(with_backend):
    async def scenario(backend):
        async with aclosing(explain_stream(backend, requests_for("r1"), Call.begin())) as first:
            (result,) = pb.ExplainStreamResponse.FromString(await anext(first)).results
            assert result.correlation_id == result.explanation.target_id == "r1"
            with pytest.raises(LimitError, match="--max-streams"):
                await anext(explain_stream(backend, requests_for("r2"), Call.begin()))
        second = explain_stream(backend, requests_for("r2", "nobody"), Call.begin())
        joined = pb.ExplainStreamResponse.FromString(b"".join([part async for part in second]))
        assert [result.explanation.error.status for result in joined.results] == ["", "NOT_FOUND"]

    with_backend(scenario)


def test_an_audit_gives_its_rows_and_its_report(with_backend, reviews):
    async def scenario(backend):
        call = Call.begin()
        audit = (await auditing.submit_audit(backend, pb.SubmitAuditRequest(), call)).audit
        request = pb.StreamAuditResultsRequest(audit_id=audit.audit_id)
        responses = audit_rows.stream_audit_results(backend, request, call)
        assert sum([len(response.rows) async for response in responses]) == audit.targets == 6000
        request = pb.GetAuditRequest(audit_id=audit.audit_id, wait_seconds=30)
        assert (await auditing.get_audit(backend, request, call)).audit.report == run_audit(reviews)

    with_backend(scenario)


def test_a_crash_reaches_the_log_but_not_the_caller(caplog):
    with pytest.raises(GraphExpError) as raised, observed("Explain", Call.begin(request_id="mine")):
        raise KeyError("a secret")
    assert raised.value.status == "INTERNAL"
    assert "mine" in str(raised.value) and "secret" not in str(raised.value)
    assert "a secret" in caplog.text
