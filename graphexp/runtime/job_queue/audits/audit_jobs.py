"""The jobs that make up an audit. The scripts in `lua/` queue them as the audit advances."""

from dataclasses import dataclass

from graphexp.runtime.job_queue.connection.keys import Queue
from graphexp.runtime.job_queue.jobs.job import Job, RetryPolicy, stored_as


@dataclass(frozen=True, kw_only=True)
class AuditJob(Job):
    queue = Queue.AUDIT
    retry = RetryPolicy(retry_errors=True)

    audit_id: str = stored_as("audit")
    submitted_us: int
    """When the audit was submitted. This tells it from a later audit that has the same id."""


@dataclass(frozen=True, kw_only=True)
class PinJob(AuditJob):
    """Copy the live graph as of the audit's position, and choose the targets in that copy."""

    kind = "pin"


@dataclass(frozen=True, kw_only=True)
class SearchChunkJob(AuditJob):
    """Find the best tree for each target of one chunk."""

    kind = "search_chunk"

    chunk: int


@dataclass(frozen=True, kw_only=True)
class BuildReportJob(AuditJob):
    """Build the report, once every chunk is done."""

    kind = "build_report"
