"""Workers that start on a cache which lacks two small kernels: a report's and a live graph's."""

import fcntl
import os
import shutil

import pytest

from graphexp import Client, FreshReview, explain
from graphexp.engine.kernel_cache import cache_folder
from graphexp.warm_up import fill_the_cache
from tests.support.servers import running
from tests.support.tools import eventually

FRESH = FreshReview(reviewer_id="new", product_id="new", prior=0.9)
LEFT_OUT = ("what_ifs", "forget_trial")


def entries_of(cache, kernel):
    return list(cache.glob(f"*.{kernel}-*"))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    fill_the_cache()
    copy = shutil.copytree(cache_folder(), tmp_path / "cache" / cache_folder().name)
    for kernel in LEFT_OUT:
        assert entries_of(copy, kernel)
        for path in entries_of(copy, kernel):
            path.unlink()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(copy.parent))
    return copy


def test_a_worker_has_the_missing_kernels_compiled_before_a_job_asks(reviews, cache, tmp_path):
    with running(reviews, tmp_path, worker_count=1):
        eventually(lambda: all(entries_of(cache, kernel) for kernel in LEFT_OUT))


def test_a_job_that_comes_before_its_kernel_is_done_all_the_same(reviews, cache, tmp_path):
    folder = os.open(cache, os.O_RDONLY)
    fcntl.flock(folder, fcntl.LOCK_EX)  # This holds the process up that would compile them.
    with (
        running(reviews, tmp_path, worker_count=1) as stack,
        Client(stack.address, timeout=100) as client,
    ):
        assert not any(entries_of(cache, kernel) for kernel in LEFT_OUT)
        assert [client.explain(FRESH)] == explain(reviews, FRESH)
        audit = client.submit_audit(ids=[reviews.index.id_of(0)])
        assert client.wait_for_audit(audit.audit_id).targets == 1
    os.close(folder)
