"""One fault at a time."""

import queue
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from graphexp import Client, build_reviews, datasets, run_audit
from graphexp.errors import AuditAbortedError, LimitError, UnavailableError
from graphexp.runtime.job_queue.connection.keys import GROUP, Keys
from graphexp.v1 import audit_pb2 as pb
from tests.faults.audit_chaos import AUDITS
from tests.faults.catalogue import kill
from tests.support.servers import Server, binary_of, events, is_serving, metric, redis_call, running
from tests.support.tools import eventually, free_port

SHORT_LEASE = ["--lease", 0.5]


def pending(stack, stream):
    return redis_call(stack, "XPENDING", stream, GROUP)[0]


def test_readiness_follows_redis_and_the_workers(reviews, tmp_path):
    with (
        Server(binary_of("valkey"), tmp_path) as redis,
        running(reviews, tmp_path, redis=redis.url, worker_count=1) as stack,
        Client(stack.address, retry_for=0) as client,
    ):
        assert {entry["process"] for entry in events(stack, "risky Redis setting")} == {
            "service",
            "worker",
        }
        redis.child.send_signal(signal.SIGSTOP)
        eventually(lambda: not is_serving(stack.address))
        with pytest.raises(UnavailableError, match="does not answer"):
            client.explain("r1")
        redis.child.send_signal(signal.SIGCONT)
        eventually(lambda: is_serving(stack.address))
        redis.crash()
        eventually(lambda: not is_serving(stack.address))
        for call in (lambda: client.explain("r1"), client.submit_audit):
            with pytest.raises(UnavailableError, match="unreachable"):
                call()
        redis.restart()  # Empty: the streams and their groups must be made again.
        eventually(lambda: is_serving(stack.address))
        assert client.explain("r1").snapshot_id == client.run_audit(ids=["r1"]).snapshot_id
        stack.workers[0].send_signal()
        assert stack.workers[0].wait_or_kill() == 0
        eventually(lambda: not is_serving(stack.address))
        with pytest.raises(UnavailableError, match="No worker"):
            client.explain("r1")


def test_a_long_job_keeps_its_lease_and_a_dead_workers_explain_is_taken_over(yelpchi, tmp_path):
    with (
        running(yelpchi, tmp_path, metrics_port=0, worker_flags=SHORT_LEASE) as stack,
        Client(stack.address, retry_for=0) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        client.list_campaigns()  # Or the gauges would ask for them while this looks for its job.
        slow = {"kind": "product", "method": "exact", "size": 16, "budget": 10_000_000}
        expected = client.explain("73", **slow)
        assert metric(stack, "worker", "graphexp_worker_reclaimed_total") == 0
        answer = pool.submit(client.explain, "73", **slow)
        eventually(lambda: pending(stack, Keys().explain_queue))
        holder = redis_call(stack, "XPENDING", Keys().explain_queue, GROUP)[3][0][0].decode()
        next(
            worker for worker in stack.workers if f"-{worker.process.pid}-" in holder
        ).wait_or_kill(0)
        assert answer.result() == expected


def test_sigterm_drains_and_any_replica_serves_any_audit(reviews, tmp_path):
    feed = queue.Queue()
    with (
        running(reviews, tmp_path, worker_count=1, port=free_port()) as stack,
        Client(stack.address) as client,
    ):
        audit = client.submit_audit(**AUDITS[0]).audit_id
        answers, rows = client.explain_stream(iter(feed.get, None)), client.audit_rows(audit)
        feed.put("r1")
        assert (next(answers).target_id, next(rows).target_id) == ("r1", "r0")
        for child in (stack.workers[0], stack.service):
            child.send_signal(signal.SIGTERM)
        assert stack.workers[0].wait_or_kill() == 0
        assert pending(stack, Keys().audit_queue) == 0
        with ThreadPoolExecutor(1) as pool:
            rest = pool.submit(lambda: [row.target_id for row in rows])
            assert stack.service.wait_or_kill() == 0
            kill(stack.service)
            stack.add_worker()
            feed.put("r2")
            feed.put(None)
            assert [answer.target_id for answer in answers] == ["r2"]
            assert rest.result() == [f"r{n}" for n in range(1, 6000)]
        assert len(events(stack, "drained")) == 2
        assert not events(stack, level="error")


def test_no_call_fails_over_restarts_and_a_health_watch_ends_with_the_drain(reviews, tmp_path):
    done, feed = threading.Event(), queue.Queue()
    with (
        running(reviews, tmp_path, worker_count=1, port=free_port()) as stack,
        Client(stack.address) as client,
        grpc.insecure_channel(stack.address) as channel,
        ThreadPoolExecutor(8) as pool,
    ):
        watch = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest())
        quiet = client.explain_stream(iter(feed.get, None))
        feed.put("r1")
        assert (next(watch).status, next(quiet).target_id) == (1, "r1")

        def keep_asking():
            return {client.explain("r1").target_id for _ in range(5000) if not done.is_set()}

        callers = [pool.submit(keep_asking) for _ in range(8)]
        try:
            for _ in range(3):
                stack.service.send_signal()
                assert stack.service.wait_or_kill() == 0
                kill(stack.service)
                client.explain("r1")
        finally:
            done.set()
        assert [caller.result() for caller in callers] == [{"r1"}] * 8
        assert [response.status for response in watch] == [2]
        stack.service.wait_or_kill(0)
        feed.put(None)
        assert list(quiet) == []


def test_a_job_that_keeps_failing_is_set_aside_and_its_audit_says_why(reviews, tmp_path):
    tables = datasets.synthetic(reviews=50, reviewers=30, products=3)
    other = build_reviews(**tables._asdict(), out=tmp_path / "other")
    with (
        running(reviews, tmp_path, worker_count=1, worker_flags=SHORT_LEASE) as stack,
        Client(stack.address) as client,
    ):
        stack.workers[0].command += ["--snapshot", str(other.path)]
        kill(stack.workers[0])
        audit = client.submit_audit().audit_id
        with pytest.raises(
            AuditAbortedError, match=f"failed 5 times.*Snapshot {reviews.id} is not at"
        ):
            client.wait_for_audit(audit)
        assert client.get_audit(audit).state == pb.AUDIT_STATE_FAILED
        assert not is_serving(stack.address)


def test_an_audit_waits_out_a_full_redis(reviews, tmp_path):
    flags = [*SHORT_LEASE, "--max-attempts=1"]
    with running(reviews, tmp_path, worker_flags=flags) as stack, Client(stack.address) as client:
        audit = client.submit_audit(**AUDITS[1]).audit_id
        redis_call(stack, "CONFIG", "SET", "maxmemory", 1)
        eventually(lambda: events(stack, "queue unavailable", process="worker"))
        with pytest.raises(LimitError, match="maxmemory"):
            client.submit_audit()
        time.sleep(1.5)  # Three leases.
        assert client.get_audit(audit).live_workers == 2
        redis_call(stack, "CONFIG", "SET", "maxmemory", 0)
        assert client.wait_for_audit(audit) == run_audit(reviews, **AUDITS[1])


def test_a_data_dir_keeps_an_accepted_audit_across_a_restart(reviews, tmp_path):
    settings = {"data_dir": tmp_path / "data", "worker_count": 1, "worker_flags": SHORT_LEASE}
    with running(reviews, tmp_path, **settings) as stack, Client(stack.address) as client:
        stack.workers[0].wait_or_kill(0)
        audit = client.submit_audit().audit_id
        stack.valkey.wait_or_kill(0)
    with running(reviews, tmp_path, **settings) as stack, Client(stack.address) as client:
        assert client.wait_for_audit(audit) == run_audit(reviews)
