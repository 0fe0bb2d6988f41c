"""How a worker advances an audit. Each step stores its result and acknowledges its job at once."""

from itertools import chain
from typing import Any

from graphexp.common.detectors import GRAPH
from graphexp.common.timeline_words import recent_drifts
from graphexp.engine.audit.targets.plan import Plan
from graphexp.runtime.job_queue.audits import audit_scripts as scripts
from graphexp.runtime.job_queue.audits.audit_jobs import (
    AuditJob,
    BuildReportJob,
    PinJob,
    SearchChunkJob,
)
from graphexp.runtime.job_queue.audits.audit_record import AuditRecord, stored_form
from graphexp.runtime.job_queue.connection.blocking import as_dict
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.script import ArgumentValue
from graphexp.runtime.job_queue.jobs.consumer import Consumer, Delivery
from graphexp.v1 import audit_pb2 as pb


class AuditProgress:
    """The methods that store a result return whether it counted.

    It does not if the audit has ended, or if another worker has taken the job over.
    """

    def __init__(self, consumer: Consumer, keys: Keys) -> None:
        self._consumer = consumer
        self._keys = keys

    def begin(self, job: AuditJob, delivery: Delivery) -> AuditRecord | None:
        """The job's audit. If that has ended, the job is dropped and the result is None."""
        stored = self._run(scripts.BEGIN_AUDIT_JOB, job, delivery)
        return AuditRecord.parse(job.audit_id, as_dict(stored)) if stored else None

    def finish_pin(
        self, job: PinJob, delivery: Delivery, plan: Plan, *, window: int, is_large: bool
    ) -> bool:
        """Store the audit's plan. `window` is how many of its chunks may be queued."""
        fields, listed_targets = stored_form(plan, is_large=is_large)
        counted = self._run(
            scripts.FINISH_PIN,
            job,
            delivery,
            window=window,
            listed_targets=listed_targets,
            fields=list(chain.from_iterable(fields.items())),
        )
        return bool(counted)

    def finish_chunk(
        self, job: SearchChunkJob, delivery: Delivery, result: bytes, *, rows: int, window: int
    ) -> bool:
        """Store a chunk's result. `window` is how many of the audit's chunks may be queued."""
        counted = self._run(
            scripts.FINISH_CHUNK,
            job,
            delivery,
            chunk=job.chunk,
            rows=rows,
            trees=result,
            window=window,
        )
        return bool(counted)

    def finish_report(
        self,
        job: BuildReportJob,
        delivery: Delivery,
        report: pb.AuditReport,
        default_detector: str = GRAPH,
    ) -> bool:
        """`default_detector` is the one that an audit of this snapshot is of unless it says so."""
        counted = self._run(
            scripts.FINISH_REPORT,
            job,
            delivery,
            report=report.SerializeToString(),
            rates=_rates_for_gauges(report),
            detector=report.detector,
            is_default=int(report.detector == default_detector),
        )
        return bool(counted)

    def fail(self, job: AuditJob, delivery: Delivery, reason: str) -> bool:
        """Set the job aside, and fail its audit with `reason`."""
        chunk = job.chunk if isinstance(job, SearchChunkJob) else ""
        counted = self._run(
            scripts.FAIL_AUDIT, job, delivery, kind=job.kind, chunk=chunk, reason=reason
        )
        return bool(counted)

    def _run(
        self,
        script: scripts.AuditScript,
        job: AuditJob,
        delivery: Delivery,
        **arguments: ArgumentValue,
    ) -> Any:
        return script.run(
            self._consumer.redis,
            self._keys,
            job.audit_id,
            worker=self._consumer.name,
            entry_id=delivery.entry_id,
            submitted_us=job.submitted_us,
            **arguments,
        )


def _rates_for_gauges(report: pb.AuditReport) -> bytes:
    """The part of a report that Prometheus shows. Empty unless the audit covered all reviews."""
    options = report.options
    is_of_a_span = options.HasField("since") or options.HasField("until")
    if not report.by_reviewer_degree or report.from_ids or options.flagged_only or is_of_a_span:
        return b""
    rates = pb.AuditReport(
        by_reviewer_degree=report.by_reviewer_degree,
        detector=report.detector,
        unscored=report.unscored,
    )
    if report.HasField("miss_rate_gap"):
        rates.miss_rate_gap = report.miss_rate_gap
    if options.every:
        rates.timeline.CopyFrom(pb.Timeline(drifts=recent_drifts(report.timeline)))
    return rates.SerializeToString()
