"""Every change to an audit is one atomic script. This loads them, and gives them their keys."""

from typing import Any

from graphexp.common.detectors import MAX_GAUGED_DETECTORS
from graphexp.runtime.job_queue.audits.audit_jobs import BuildReportJob, PinJob, SearchChunkJob
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import GROUP, Keys
from graphexp.runtime.job_queue.connection.script import ArgumentValue, Script
from graphexp.runtime.job_queue.jobs.job import JOB_VERSION


class AuditScript:
    """A script that includes `lua/audit.lua`."""

    def __init__(self, name: str) -> None:
        self._script = Script(
            name,
            GROUP=GROUP,
            MAX_GAUGED_DETECTORS=MAX_GAUGED_DETECTORS,
            JOB_VERSION=JOB_VERSION,
            PIN_KIND=PinJob.kind,
            SEARCH_KIND=SearchChunkJob.kind,
            REPORT_KIND=BuildReportJob.kind,
        )

    def run(
        self, redis: RedisConnection, keys: Keys, audit_id: str, **arguments: ArgumentValue
    ) -> Any:
        named_keys = {
            "audit": keys.audit(audit_id),
            "targets": keys.targets(audit_id),
            "results": keys.results(audit_id),
            "queue": keys.audit_queue,
            "open_audits": keys.open_audits,
            "all_audits": keys.all_audits,
            "latest_rates": keys.latest_rates,
            "latest_by_detector": keys.latest_by_detector,
            "set_aside": keys.set_aside,
        }
        return redis.run(self._script, named_keys, audit_id=audit_id, **arguments)


SUBMIT_AUDIT = AuditScript("submit_audit")
CANCEL_AUDIT = AuditScript("cancel_audit")
DELETE_AUDIT = AuditScript("delete_audit")
REPAIR_AUDIT = AuditScript("repair_audit")
BEGIN_AUDIT_JOB = AuditScript("begin_audit_job")
FINISH_PIN = AuditScript("finish_pin")
FINISH_CHUNK = AuditScript("finish_chunk")
FINISH_REPORT = AuditScript("finish_report")
FAIL_AUDIT = AuditScript("fail_audit")
