"""A large audit, in each version of an audit's record. Its snapshot is that of the fixture v1."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from graphexp import Client, FreshReview, run_audit
from graphexp.runtime.job_queue.connection.blocking import as_dict
from graphexp.runtime.job_queue.jobs.explain_jobs import ExplainJob
from graphexp.runtime.job_queue.jobs.job import read_job
from tests.formats.dumps import restore
from tests.support.servers import Server, binary_of, running

FORMATS = Path(__file__).parent


@pytest.mark.parametrize(
    "stored", sorted(FORMATS.glob("large-audit-v*")), ids=lambda path: path.name
)
def test_a_large_audit_is_finished(stored, tmp_path):
    """It is of flagged reviews. One of its three chunks is in the store, and one in Redis."""
    store = shutil.copytree(FORMATS / "v1/store", tmp_path / "store")
    shutil.copytree(stored / "results", store / "results")
    expected = run_audit(store, top=0.95, flagged_only=True, method="exact", out=tmp_path / "audit")
    with Server(binary_of("valkey"), tmp_path) as redis:
        restore(stored / "queue.jsonl", redis)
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


def test_an_explain_job_of_version_2_is_read():
    *_, (_xadd, _stream, _id, *words) = map(
        json.loads, (FORMATS / "large-audit-v3/queue.jsonl").read_text().splitlines()
    )
    job = read_job(as_dict([word.encode() for word in words]), {"explain": ExplainJob})
    assert job.targets == ["r1", FreshReview(reviewer_id="u1", product_id="p1", prior=0.25)]
    assert (job.service, job.ticket, job.question.options.size) == ("fixture", 1, 5)
