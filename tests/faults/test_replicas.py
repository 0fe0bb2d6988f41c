"""What a client meets between itself and the replicas, and a worker that is unlike the others."""

import queue
import signal
import socket

import pytest

from graphexp import Client, build_reviews, datasets, run_audit
from graphexp.errors import DeadlineError
from graphexp.runtime.job_queue.connection.keys import Keys
from tests.support.replicas import Replicas, start_another
from tests.support.servers import (
    events,
    explain_at_once,
    metric,
    redis_call,
    running,
    scrape,
    stopped,
)
from tests.support.tools import await_more, eventually, free_port, repeating

SMALL_CHUNKS = {"size": 10, "beam": 8}


@pytest.fixture(scope="module")
def stack(reviews, tmp_path_factory):
    settings = {"worker_count": 1, "metrics_port": 0, "port": free_port()}
    settings["worker_flags"] = ["--lease", 120]  # It counts as alive while a test has it stopped.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GRAPHEXP_MAX_CONNECTION_AGE", "2")
        with running(reviews, tmp_path_factory.mktemp("stack"), **settings) as stack:
            yield stack


def counted(stack, status):
    return metric(stack, "service", "graphexp_requests_total", method="Explain", status=status)


def test_a_burst_under_the_limit_succeeds_and_one_past_it_is_refused_and_counted(stack):
    with Client(stack.address) as client:
        client.list_campaigns()  # Or the gauges would ask for them, and take one of the places.
    assert explain_at_once(stack.address, 2000) == {"OK": 2000}
    worker, limit, burst = stack.workers[0], 2048, 6000

    def resume_once_all_have_arrived():
        eventually(lambda: counted(stack, "RESOURCE_EXHAUSTED") >= burst - limit)
        worker.send_signal(signal.SIGCONT)

    with stopped(worker):
        statuses = explain_at_once(stack.address, burst, meanwhile=resume_once_all_have_arrived)
    assert statuses == {"OK": limit, "RESOURCE_EXHAUSTED": burst - limit}
    assert counted(stack, "RESOURCE_EXHAUSTED") == burst - limit


@pytest.mark.parametrize("variable", ["https_proxy", "http_proxy", "grpc_proxy"])
def test_loopback_never_goes_through_a_proxy(stack, monkeypatch, variable):
    port = stack.address.rpartition(":")[2]
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        monkeypatch.setenv(variable, f"http://127.0.0.1:{proxy.getsockname()[1]}")
        for name in ("no_proxy", "no_grpc_proxy"):
            monkeypatch.delenv(name, raising=False)
        for host in ("127.0.0.1", "localhost", "dns:///localhost", "ipv4:127.0.0.1"):
            with Client(f"{host}:{port}", timeout=5) as client:
                assert client.explain("r1").target_id == "r1"


def test_another_host_still_goes_through_the_proxy(monkeypatch):
    """The proxy is the test's own, and passes nothing on."""
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        monkeypatch.setenv("grpc_proxy", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        with Client("service.test:1", timeout=0.2) as client, pytest.raises(DeadlineError):
            client.explain("r1")
        proxy.settimeout(10)
        with proxy.accept()[0] as connection:
            assert connection.recv(100).startswith(b"CONNECT service.test:1 ")


def test_a_worker_that_lacks_the_snapshot_leaves_its_jobs_to_another(stack, reviews, tmp_path):
    tables = datasets.synthetic(reviews=50, reviewers=30, products=3)
    other = build_reviews(**tables._asdict(), out=tmp_path / "other")
    unlike = start_another(stack.workers[0], "--snapshot", other.path, "--lease", 0.5)
    try:
        with Client(stack.address, retry_for=0) as client:
            with stopped(stack.workers[0]):  # It is alive, but as if busy for more than 5 attempts.
                audit = client.submit_audit(**SMALL_CHUNKS).audit_id
                eventually(
                    lambda: (
                        len(events(stack, "audit job failed")) > 5
                        or client.get_audit(audit).expires_at
                    )
                )
            assert client.wait_for_audit(audit) == run_audit(reviews, **SMALL_CHUNKS)
            eventually(
                lambda: (
                    client.explain("r1")
                    and metric(
                        stack,
                        "worker",
                        "graphexp_worker_jobs_total",
                        queue="explain",
                        outcome="declined",
                    )
                )
            )
            assert all(
                redis_call(stack, "TTL", key) > 0
                for key in redis_call(stack, "KEYS", Keys().declined(b"*"))
            )
    finally:
        unlike.send_signal()
        unlike.wait_or_kill()


@pytest.fixture(scope="module")
def replicas(stack):
    """Its tests come last, since they stop the stack's own service."""
    with Replicas(stack) as replicas:
        yield replicas


def served_by_newest(stack):
    port = events(stack, "listening")[-1]["metrics_port"]
    return scrape(port, "graphexp_requests_total", method="Explain", status="OK")


def test_a_new_replica_gets_its_share_and_no_call_fails_as_connections_age(stack, replicas):
    feed = queue.Queue()
    with Client(replicas.address, retry_for=0) as client:
        stream = client.explain_stream(iter(feed.get, None))
        feed.put("r1")
        next(stream)
        with repeating(*[lambda _: client.explain("r1").target_id] * 4, pause=0) as answers:
            await_more(*answers)
            replicas.add()
            eventually(lambda: served_by_newest(stack), seconds=20)
        before = served_by_newest(stack)
        for _ in range(200):
            client.explain("r1")
        assert 70 < served_by_newest(stack) - before < 130
        feed.put("r2")
        feed.put(None)
        assert [answer.target_id for answer in stream] == ["r2"]


def test_a_client_leaves_a_frozen_replica_before_its_calls_fail(stack, replicas):
    with Client(replicas.address, timeout=10) as client:
        before = served_by_newest(stack)
        eventually(lambda: client.explain("r1") and served_by_newest(stack) > before)
        with stopped(list(replicas.by_host.values())[-1]):
            assert [client.explain("r1").target_id for _ in range(20)] == ["r1"] * 20


def test_a_client_outlasts_every_replica_that_it_first_knew(replicas):
    """`python -m benchmarks routine` measures how long its calls wait meanwhile."""
    with (
        Client(replicas.address, timeout=10, retry_for=10) as client,
        repeating(lambda _: client.explain("r1")) as (answers,),
    ):
        for old_host in list(replicas.by_host):
            await_more(answers)
            replicas.add()
            replicas.retire(old_host)
        await_more(answers, seconds=20)
    assert {answer.target_id for answer in answers} == {"r1"}
