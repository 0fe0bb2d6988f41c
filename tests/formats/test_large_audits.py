"""A large audit, in version 2 of an audit's record. Its snapshot is that of the fixture v1."""

import shutil
from pathlib import Path

import polars as pl
from polars.testing import assert_frame_equal

from graphexp import Client, run_audit
from tests.formats.dumps import restore
from tests.support.servers import Server, binary_of, running

FORMATS = Path(__file__).parent


def test_a_large_audit_is_finished(tmp_path):
    """It is of flagged reviews. One of its three chunks is in the store, and one in Redis."""
    store = shutil.copytree(FORMATS / "v1/store", tmp_path / "store")
    shutil.copytree(FORMATS / "large-audit-v2/results", store / "results")
    expected = run_audit(store, top=0.95, flagged_only=True, method="exact", out=tmp_path / "audit")
    with Server(binary_of("valkey"), tmp_path) as redis:
        restore(FORMATS / "large-audit-v2/queue.jsonl", redis)
        with (
            running(store, tmp_path, redis=redis.url, worker_count=1) as stack,
            Client(stack.address) as client,
        ):
            (audit,) = client.list_audits()
            report = client.wait_for_audit(audit.audit_id)
            rows = pl.concat(client.audit_tables(audit.audit_id))
    assert_frame_equal(rows, pl.read_parquet(tmp_path / "audit/reviews.parquet"))
    assert report.confusion == expected.confusion
    assert report.distances.bins == expected.distances.bins
    assert report.distances.proven_optimal == rows["proven_optimal"].sum() > 0
