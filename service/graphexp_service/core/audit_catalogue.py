"""Every audit that the service knows: those in Redis, and the finished ones on disk.

Where the two differ, the disk is right. Redis adds only the rows.
"""

from dataclasses import replace
from functools import cache
from itertools import count

from graphexp.common.threads import map_ahead
from graphexp.engine.snapshot import store
from graphexp.errors import InputError, NotFoundError, UnavailableError
from graphexp.runtime.daemon.follower import SnapshotFollower
from graphexp.runtime.job_queue.audits.audit_record import AuditRecord
from graphexp.runtime.job_queue.audits.audit_reports import Kept, Reports, Submission, submission_of
from graphexp.runtime.job_queue.audits.audit_store import AuditStore, audit_id_for, no_audit_error
from graphexp.storage import BucketError
from graphexp.v1 import audit_pb2 as pb

_READ_AT_ONCE = 8  # Each read from a bucket is mostly a wait.


class AuditCatalogue:
    """One serves one call, in one thread."""

    def __init__(self, queue: AuditStore, reports: Reports, snapshots: SnapshotFollower) -> None:
        self.queue = queue
        self._reports = reports
        self._snapshots = snapshots
        self._has_snapshot = cache(self._look_for_snapshot)

    def get(self, audit_id: str) -> AuditRecord:
        record = self._joined(*self._look_up(audit_id))
        if record is None:
            raise no_audit_error(audit_id)
        return record

    def report_of(self, record: AuditRecord) -> pb.AuditReport:
        if record.state != "SUCCEEDED":
            raise InputError(f"Audit {record.id} has no report. Wait for it, or start another.")
        if record.report:
            return pb.AuditReport.FromString(record.report)
        report = self._reports.report_of(record)
        if report is None:
            raise NotFoundError(
                f"The file of audit {record.id}'s report is gone. Restore it from a backup, or "
                "submit the audit again."
            )
        return report

    def page(self, size: int, token: str) -> tuple[list[AuditRecord], str]:
        """As `AuditStore.page`."""
        in_queue, queue_token = self.queue.page(size, token)
        queued = {record.id: record for record in in_queue}
        # Before the time in its token, Redis may have audits that this page must not pass over.
        oldest = int(queue_token or 0)
        submissions = {*map(submission_of, in_queue), *self._reports.submissions()}
        if token:
            submissions = {each for each in submissions if each.submitted_us < int(token)}
        due = sorted((each for each in submissions if each.submitted_us >= oldest), reverse=True)
        listed = due[:size]
        ids = [each.audit_id for each in listed]
        on_disk = map_ahead(self._reports.find, ids, threads=_READ_AT_ONCE)
        records = []
        for submission, kept in zip(listed, on_disk, strict=True):
            record = self._joined(queued.get(submission.audit_id), kept)
            if record and submission_of(record) == submission:
                records.append(record)
        return records, str(listed[-1].submitted_us) if len(due) > size else queue_token

    def key_to_submit_under(self, idempotency_key: str) -> str:
        """A key lasts as long as its audit's rows. After that it makes a new audit.

        An id follows from its key, and the earlier audit keeps that id. So the key gets a number.
        """
        key = idempotency_key
        for number in count(2):
            queued, kept = self._look_up(audit_id_for(key))
            record = self._joined(queued, kept)
            is_spent = record.rows_expired if record else kept is not None
            if not is_spent:
                break
            key = f"{idempotency_key}\0{number}"
        return key

    def cancel(self, audit_id: str) -> AuditRecord:
        record = self.get(audit_id)
        if record.state != "SUCCEEDED":
            self.queue.cancel(audit_id)
        return self.get(audit_id)

    def delete(self, audit_id: str) -> None:
        queued, kept = self.queue.find(audit_id), self._reports.find(audit_id)
        submission: Submission
        if kept:  # Even if it is marked as deleted, since that deletion may have broken off.
            submission = kept.submission
        elif queued is None:
            raise no_audit_error(audit_id)
        elif queued.is_open:
            raise InputError(f"Audit {audit_id} has not ended. Cancel it first.")
        else:
            submission = submission_of(queued)
        self._reports.delete(submission)
        self.queue.delete(audit_id)

    def _look_up(self, audit_id: str) -> tuple[AuditRecord | None, Kept | None]:
        queued = self.queue.find(audit_id)
        try:
            return queued, self._reports.find(audit_id)
        except UnavailableError:  # Whoever waits for an audit need not notice a bucket's outage.
            if queued is None:
                raise
            return queued, None

    def _joined(self, queued: AuditRecord | None, kept: Kept | None) -> AuditRecord | None:
        record = queued
        if kept:
            record = kept.record
            if queued and queued.is_open:  # It may have finished since Redis was asked.
                queued = self.queue.find(queued.id)
            if record and queued and submission_of(queued) == kept.submission:
                record = _with_rows_of(queued, record)
        if record is None or record.state != "SUCCEEDED" or record.rows_expired:
            return record
        # Rows are stored as node numbers, which only their snapshot can tell the ids of.
        return replace(record, rows_expired=not self._has_snapshot(record.snapshot_id))

    def _look_for_snapshot(self, snapshot_id: str) -> bool:
        """It is not opened for this, since that verifies all of it."""
        root = self._snapshots.path
        if snapshot_id in self._snapshots.open_ids():
            return True
        try:
            return store.holds_snapshot(store.find_folder(root, snapshot_id))
        except BucketError as error:
            raise UnavailableError(str(error)) from None


def require_rows(record: AuditRecord) -> AuditRecord:
    """Return the audit, unless its rows have expired."""
    if record.rows_expired:
        raise NotFoundError(
            f"The rows of audit {record.id} have expired. Submit it again to make them again. Its "
            f"report is kept, and `graphexp audits download {record.id}` saves that."
        )
    return record


def _with_rows_of(queued: AuditRecord, finished: AuditRecord) -> AuditRecord:
    """Redis may still count the audit as open: for a moment, or since it is an older copy."""
    if queued.state == "SUCCEEDED":
        return queued
    if queued.is_open and not queued.is_pinning and queued.completed == queued.targets:
        return replace(queued, state="SUCCEEDED", expires_at=finished.expires_at)
    return finished
