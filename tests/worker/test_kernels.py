"""Workers that start on a cache which lacks two small kernels: a report's and a live graph's."""

import fcntl
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from graphexp import Client, FreshReview, explain
from graphexp.engine.explainers import warm_up
from graphexp.engine.kernel_cache import cache_folder
from graphexp.errors import UnavailableError
from graphexp.runtime.job_queue.connection.keys import GROUP, Keys
from graphexp.v1 import audit_pb2 as pb
from graphexp_worker.kernels import BACKGROUND_WORK
from tests.support.servers import events, redis_call, running
from tests.support.tools import eventually

FRESH = FreshReview(reviewer_id="new", product_id="new", prior=0.9)


def entries_of_left_out_kernels(cache):
    return [path for name in ("what_ifs", "rows_of_nodes") for path in cache.rglob(f"*.{name}-*")]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    warm_up()
    copy = tmp_path / "cache"
    shutil.copytree(cache_folder(), copy / cache_folder().name)
    for path in entries_of_left_out_kernels(copy):
        path.unlink()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(copy))
    return copy


def jobs_in_hand(stack, stream):
    count, *_ = redis_call(stack, "XPENDING", stream, GROUP)
    return count


def test_jobs_wait_for_their_kernels_and_no_worker_compiles_for_one(reviews, cache, tmp_path):
    review_id, keys = reviews.index.id_of(0), Keys()
    lock_path = cache / cache_folder().name / f"{BACKGROUND_WORK}.lock"
    with lock_path.open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # As if a third worker were having them compiled.
        with (
            running(reviews, tmp_path) as stack,
            Client(stack.address, timeout=100) as client,
            Client(stack.address, timeout=1.4, retry_for=0) as hasty_client,
            ThreadPoolExecutor(1) as pool,
        ):
            waiting = pool.submit(client.explain, FRESH)
            audit = client.submit_audit(ids=[review_id])
            eventually(lambda: client.get_audit(audit.audit_id).completed == 1)
            eventually(lambda: jobs_in_hand(stack, keys.audit_queue) == 1)
            eventually(lambda: jobs_in_hand(stack, keys.explain_queue) == 1)

            for options in ({}, {"method": "ge-l"}, {"method": "exact"}, {"prune": 0.5}):
                (expected,) = explain(reviews, review_id, **options)
                for _ in stack.workers:
                    assert client.explain(review_id, **options) == expected
            with pytest.raises(UnavailableError, match=r"still compiling .*\(live\).*Ask again"):
                hasty_client.explain(FRESH)
            assert not waiting.done()
            assert client.get_audit(audit.audit_id).state == pb.AUDIT_STATE_RUNNING
            assert entries_of_left_out_kernels(cache) == []

            fcntl.flock(lock, fcntl.LOCK_UN)
            assert [waiting.result()] == explain(reviews, FRESH)
            assert client.wait_for_audit(audit.audit_id).targets == 1
            eventually(lambda: len(events(stack, "kernels loaded")) == len(stack.workers))
            assert len(events(stack, "compiler started")) == 1
            assert events(stack, "compiler failed") == []
            assert events(stack, "kernel compiled for a job") == []


def test_a_worker_whose_compiler_is_killed_still_gets_its_kernels(reviews, cache, tmp_path):
    with (
        running(reviews, tmp_path, worker_count=1) as stack,
        Client(stack.address, timeout=100) as client,
    ):
        (started,) = eventually(lambda: events(stack, "compiler started"))
        os.kill(started["process_id"], signal.SIGKILL)
        assert [client.explain(FRESH)] == explain(reviews, FRESH)
        assert len(events(stack, "compiler failed")) == 1
        assert events(stack, "kernel compiled for a job") == []
