"""Writes to disk the reports and the samples that only Redis holds, before they expire there.

An earlier release kept them so, and its processes may still add some during an upgrade.
"""

import logging

from graphexp.errors import SnapshotError
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.audits.audit_reports import Reports
from graphexp.runtime.job_queue.audits.audit_store import AuditStore
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log.sample_store import SampleStore
from graphexp.runtime.live_log.samples_in_redis import samples_in_redis
from graphexp.v1 import audit_pb2 as pb


class Mover:
    def __init__(self, keys: Keys, reports: Reports, samples: SampleStore) -> None:
        self._keys, self._reports, self._samples = keys, reports, samples
        self._settled: set[tuple[str, int]] = set()
        """The audits that need no second look, as `AuditStore.submissions` names them."""

    def move_all(self, redis: RedisConnection) -> None:
        try:
            self.move_samples(redis)
        finally:  # The reports may be in another place, which can be written to.
            self._move_reports(AuditStore(redis, self._keys))

    def move_samples(self, redis: RedisConnection) -> None:
        for sample in samples_in_redis(redis, self._keys):
            self._samples.take_over(sample)

    def _move_reports(self, queue: AuditStore) -> None:
        listed = queue.submissions()
        self._settled &= listed
        failure = None
        for submission in listed - self._settled:
            audit_id, _submitted_us = submission
            try:
                if self._move_report(queue, audit_id):
                    self._settled.add(submission)
            except SnapshotError as error:  # One damaged file must not hold up the others.
                failure = error
        if failure:
            raise failure

    def _move_report(self, queue: AuditStore, audit_id: str) -> bool:
        """Returns whether the audit has ended."""
        record = queue.find(audit_id)
        if record and record.state == "SUCCEEDED" and not self._reports.find(audit_id):
            self._reports.keep(record, pb.AuditReport.FromString(record.report))
            log(logging.INFO, "report moved to disk", audit_id=audit_id)
        return record is None or not record.is_open
