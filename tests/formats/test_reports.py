"""A report that any release kept on disk must open, whole, in every later one."""

import json
import shutil
from pathlib import Path

import pytest

from graphexp.common.answers import to_dict
from graphexp.errors import SnapshotError
from graphexp.outputs.pages.render import audit_page
from graphexp.runtime.job_queue.audits.audit_reports import Reports

STORED = Path(__file__).parent / "reports-v1"
KEPT, DELETED = "a" * 24, "d" * 24


def test_a_kept_report_opens_and_a_deleted_one_stays_deleted():
    reports = Reports(STORED)
    (submission,) = reports.submissions()
    record = reports.find(submission.audit_id).record
    assert (record.id, record.targets, record.from_ids, record.options.top) == (KEPT, 1, True, 0.5)
    report = reports.report_of(record)
    (file,) = STORED.glob("default/full/*.json")
    assert json.loads(file.read_text())["report"]["findings"] == list(report.findings)
    assert to_dict(report)["targets"] == 1 and record.snapshot_id in audit_page(report)
    assert reports.find(DELETED).record is None


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('{"version": 2}', "Upgrade"),
        ("", "damaged"),
        ("[]", "damaged"),
        ('{"version": 1}', "damaged"),
    ],
)
def test_a_file_that_cannot_be_read_is_named(content, words, tmp_path):
    root = shutil.copytree(STORED, tmp_path / "reports")
    (root / f"default/summaries/{KEPT}.json").write_text(content)
    with pytest.raises(SnapshotError, match=f"{KEPT}.json .*{words}"):
        Reports(root).find(KEPT)
