"""The reports of finished audits, which stay on disk until someone deletes them.

An audit has two files: its report, and a short summary. The summary is written last and alone says
what exists. Once the audit is deleted it says only that, so that neither an older copy of Redis nor
a stalled worker can bring the audit back. See docs/formats.md.
"""

import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Self

from google.protobuf.json_format import ParseDict

from graphexp.common.answers import to_dict
from graphexp.common.audit_options import AuditOptions
from graphexp.engine.snapshot.store import REPORTS_FOLDER, is_store
from graphexp.runtime.job_queue.audits.audit_record import AUDIT_ID, AuditRecord
from graphexp.storage import BucketPath, Location, location_of
from graphexp.storage.documents import Document, Documents
from graphexp.v1 import audit_pb2 as pb

KEPT_AUDIT_VERSION = 1

_REPORT_NAME = re.compile(rf"([0-9]+)-({AUDIT_ID})")
_SUMMARY_FIELDS = (
    "id",
    "snapshot_id",
    "position",
    "from_ids",
    "threshold",
    "targets",
    "submitted_us",
    "expires_at",
    "request_id",
)
_REMEDY = (
    "Audits' reports are kept there. Let the service and the workers write to it, and see that it "
    "has room; or give them all another shared folder with --reports (GRAPHEXP_REPORTS)."
)


class Submission(NamedTuple):
    """These sort by time."""

    submitted_us: int
    audit_id: str

    @property
    def report_name(self) -> str:
        return f"{self.submitted_us}-{self.audit_id}"


class Kept(NamedTuple):
    """What the disk says of an audit."""

    submission: Submission
    record: AuditRecord | None
    """Without its report and its rows. None if the audit has been deleted."""


class Reports:
    """Those of one namespace, below the folder `root`."""

    def __init__(self, root: Location, namespace: str = "default") -> None:
        self.root = root
        folder = root / namespace.replace(".", "%2E")  # A namespace may be "..".

        def documents(name: str, format_name: str) -> Documents:
            return Documents(
                folder / name, format_name=format_name, version=KEPT_AUDIT_VERSION, remedy=_REMEDY
            )

        self._summaries = documents("summaries", "graphexp-audit-summary")
        self._reports = documents("full", "graphexp-audit-report")

    @classmethod
    def of_snapshot(
        cls, snapshot: Location, namespace: str = "default", *, chosen: str | None = None
    ) -> Self:
        """Those in the place `chosen`, or else in a store, or else beside a single snapshot.

        A build replaces the whole folder of a single snapshot, so they cannot be inside that.
        """
        if chosen:
            return cls(location_of(chosen), namespace)
        if is_store(snapshot):
            return cls(snapshot / REPORTS_FOLDER, namespace)
        if isinstance(snapshot, BucketPath):
            return cls(BucketPath(snapshot.bucket, f"{snapshot.key}.{REPORTS_FOLDER}"), namespace)
        # Unlike `resolve`, this follows no link, which may lead to another snapshot tomorrow.
        return cls(Path(f"{os.path.abspath(snapshot)}.{REPORTS_FOLDER}"), namespace)  # noqa: PTH100

    @classmethod
    def all_below(cls, root: Location) -> list[Self]:
        """Those of each namespace."""
        if isinstance(root, BucketPath):
            names = {each.path.name_within(root).partition("/")[0] for each in root.objects()}
        else:
            names = {folder.name for folder in root.glob("*/")}
        return [cls(root, name.replace("%2E", ".")) for name in sorted(names)]

    def edit_reports(self, change: Callable[[Document], Document]) -> None:
        """Put `change(report)` in place of each, as JSON. Only an erasure may do that."""

        def changed(stored: Document | None) -> Document | None:
            report = change(stored["report"]) if stored else None
            return {"report": report} if stored and report != stored["report"] else None

        for name in self._reports.names():
            self._reports.update(name, changed)

    def check_writable(self) -> None:
        self._reports.check_writable()

    def find(self, audit_id: str) -> Kept | None:
        if not re.fullmatch(AUDIT_ID, audit_id):  # Other text could name another file.
            return None
        return self._summaries.read(audit_id, _parse_summary)

    def submissions(self) -> list[Submission]:
        """Those that have a report's file. `find` says whether that counts."""
        names = map(_REPORT_NAME.fullmatch, self._reports.names())
        return [Submission(int(name[1]), name[2]) for name in names if name]

    def report_of(self, record: AuditRecord) -> pb.AuditReport | None:
        def parse(stored: Document) -> pb.AuditReport:
            return ParseDict(stored["report"], pb.AuditReport(), ignore_unknown_fields=True)

        return self._reports.read(submission_of(record).report_name, parse)

    def keep(self, record: AuditRecord, report: pb.AuditReport) -> None:
        """Write an audit's report. If the disk knows the audit already, that stays as it is."""
        if self.find(record.id):
            return
        submission = submission_of(record)
        self._reports.add(submission.report_name, {"report": to_dict(report)})
        summary = {name: getattr(record, name) for name in _SUMMARY_FIELDS}
        summary["options"] = to_dict(record.options.to_proto())
        summary["expires_at"] = record.expires_at or int(time.time()) + record.ttl
        self._summaries.add(record.id, summary)
        kept = self.find(record.id)
        if kept and (kept.record is None or kept.submission != submission):
            self._reports.delete(submission.report_name)  # Another writer has come between.

    def delete(self, submission: Submission) -> None:
        marker = {
            "id": submission.audit_id,
            "submitted_us": submission.submitted_us,
            "deleted": True,
        }
        self._summaries.update(submission.audit_id, lambda _summary: marker)
        self._reports.delete(submission.report_name)


def submission_of(record: AuditRecord) -> Submission:
    return Submission(record.submitted_us, record.id)


def _parse_summary(summary: Document) -> Kept:
    submission = Submission(summary["submitted_us"], summary["id"])
    if summary.get("deleted"):
        return Kept(submission, None)
    options = ParseDict(summary["options"], pb.AuditOptions(), ignore_unknown_fields=True)
    record = AuditRecord(
        **{name: summary[name] for name in _SUMMARY_FIELDS},
        state="SUCCEEDED",
        options=AuditOptions.from_proto(options),
        completed=summary["targets"],
        rows_expired=True,
    )
    return Kept(submission, record)
