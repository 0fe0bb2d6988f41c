"""What each released format version stored must open, whole, in every later release.

The fixtures are never made again. A new format version gets a new folder beside them.
"""

import shutil
from contextlib import closing
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from graphexp import (
    Client,
    build_reviews,
    compare_audits,
    explain,
    open_audit,
    open_snapshot,
    run_audit,
)
from graphexp.outputs.pages.render import audit_page
from graphexp.outputs.terminal.audit import report_text
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.jobs.replies import read_reply
from graphexp.v1 import audit_pb2 as pb
from tests.formats.dumps import restore
from tests.support.servers import Server, binary_of, running
from tests.support.tools import eventually

pytestmark = pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parent.glob("v*")), ids=lambda path: path.name
)


def test_a_store_and_its_snapshot_explain_as_they_did(stored):
    snapshot, rows = open_snapshot(stored / "store"), open_audit(stored / "audit").rows
    explanations = explain(snapshot, rows["review_id"], method="exact")
    assert [e.belief[1] for e in explanations] == pytest.approx(rows["belief"].to_list())
    assert [e.trees[0].distance for e in explanations] == pytest.approx(
        rows["distance"].to_list(), abs=1e-11
    )
    assert all(e.prior_features for e in explanations)


def test_a_snapshots_reviews_are_compared_with_a_typical_one_and_audited_anew(stored):
    report, rows = open_audit(stored / "audit")
    explanations = explain(stored / "store", rows["review_id"])
    mean = sum(each.log_odds for each in explanations) / len(explanations)
    assert [each.typical_log_odds for each in explanations] == pytest.approx([mean] * len(rows))
    again = run_audit(stored / "store", threshold=report.threshold)
    assert again.confusion == report.confusion and again.terms and again.fragility.cleared


def test_reviews_can_be_added_to_a_snapshot(stored, tmp_path):
    row = {
        "review_id": "new",
        "reviewer_id": "u1",
        "product_id": "p1",
        "rating": 5,
        "time": "2015-01-01",
    }
    grown = build_reviews(pl.DataFrame([row]), base=stored / "store", out=tmp_path / "s")
    assert grown.kinds["review"] == 71


def test_an_audits_folder_opens_and_compares(stored):
    report, rows = open_audit(stored / "audit")
    assert (
        report.targets
        == len(rows)
        == compare_audits(stored / "audit", stored / "audit").shared
        == 70
    )
    assert report.confusion.false_negatives == len(rows.filter(label="spam", flagged=False)) > 0
    assert report.snapshot_id in audit_page(report)
    assert f"{report.overall.rate:.1%}" in report_text(report, color=False, width=100)


def test_queued_jobs_are_finished(stored, tmp_path):
    """The queue held an explain, a finished audit, and one with one of its three chunks done."""
    expected = open_audit(stored / "audit")
    store = shutil.copytree(stored / "store", tmp_path / "store")
    with (
        Server(binary_of("valkey"), tmp_path) as redis,
        closing(RedisConnection(RedisAddress(redis.url))) as connection,
    ):
        restore(stored / "queue.jsonl", redis)
        with (
            running(store, tmp_path, redis=redis.url, worker_count=1) as stack,
            Client(stack.address) as client,
        ):
            audits = list(client.list_audits())
            assert len(audits) == 2
            for audit in audits:
                assert client.wait_for_audit(audit.audit_id).confusion == expected.report.confusion
                assert_frame_equal(pl.concat(client.audit_tables(audit.audit_id)), expected.rows)
            _, answers = read_reply(
                eventually(lambda: connection.call("LPOP", Keys().replies("fixture")))
            )
            eventually(lambda: len(list(store.glob("reports/default/summaries/*.json"))) == 2)
            reports = [client.wait_for_audit(audit.audit_id) for audit in audits]
            redis.call("FLUSHALL")
            assert [
                client.wait_for_audit(each.audit_id) for each in client.list_audits()
            ] == reports
    assert [pb.Explanation.FromString(answer).target_id for answer in answers] == ["r1", "fresh"]
