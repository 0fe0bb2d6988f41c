"""The handlers of an audit's jobs: a search for each chunk, and then the report."""

import logging
from abc import abstractmethod
from typing import TypeVar

from graphexp.engine.auditing.flagging import Flagging
from graphexp.engine.auditing.plan import Plan
from graphexp.engine.auditing.report import build_report
from graphexp.engine.explaining.warm import KernelSet, sets_to_search
from graphexp.engine.model.best_trees import concatenate_trees
from graphexp.engine.search import best_trees
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.audit_jobs import AuditJob, BuildReportJob, SearchChunkJob
from graphexp.runtime.job_queue.audit_progress import AuditProgress
from graphexp.runtime.job_queue.audit_record import AuditRecord
from graphexp.runtime.job_queue.audit_store import AuditStore, lost_part_error
from graphexp.runtime.job_queue.consumer import Consumer, Delivery
from graphexp.runtime.job_queue.sizing import job_window
from graphexp_worker import metrics
from graphexp_worker.context import WorkerContext
from graphexp_worker.handlers.handler import Handler
from graphexp_worker.outcome import Outcome

AuditJobT = TypeVar("AuditJobT", bound=AuditJob)


class AuditHandler(Handler[AuditJobT]):
    """Runs a job only while its audit is open, and fails the audit if the job is set aside."""

    def __init__(self, context: WorkerContext, consumer: Consumer) -> None:
        super().__init__(context, consumer)
        self.store = AuditStore(consumer.link, context.keys)
        self.progress = AuditProgress(consumer, context.keys)

    @abstractmethod
    def advance(self, audit: AuditRecord, job: AuditJobT, delivery: Delivery) -> bool:
        """Do the job and store its result. Returns whether the result counted."""

    def run(self, job: AuditJobT, delivery: Delivery) -> Outcome:
        audit = self.progress.begin(job, delivery)
        if audit is None:
            return Outcome.DROPPED
        counted = self.advance(audit, job, delivery)
        return Outcome.DONE if counted else Outcome.STALE

    def set_aside(self, job: AuditJobT, delivery: Delivery, reason: str) -> None:
        attempts = self.context.max_attempts
        message = f"A job of this audit failed {attempts} times and was set aside. {reason}"
        self.progress.fail(job, delivery, message)


class SearchChunkHandler(AuditHandler[SearchChunkJob]):
    job_type = SearchChunkJob

    def advance(self, audit: AuditRecord, job: SearchChunkJob, delivery: Delivery) -> bool:
        self.context.kernels.require(sets_to_search(audit.options.search))
        snapshot = self.context.snapshots.get(audit.snapshot_id)
        trees = best_trees(snapshot, self.store.targets_of(audit, job.chunk), audit.options.search)
        window = job_window(self.context.live_workers)
        counted = self.progress.finish_chunk(job, delivery, trees, window=window)
        if counted:
            metrics.DISTANCES.observe(job.queue, trees.distances)
        _log_step(logging.DEBUG, "audit chunk searched", audit, counted)
        return counted


class BuildReportHandler(AuditHandler[BuildReportJob]):
    job_type = BuildReportJob

    def advance(self, audit: AuditRecord, job: BuildReportJob, delivery: Delivery) -> bool:
        self.context.kernels.require([KernelSet.REPORT])
        snapshot = self.context.snapshots.get(audit.snapshot_id)
        chunks = (self.store.trees_of(audit, chunk) for chunk in range(audit.chunks))
        trees = concatenate_trees([chunk for chunk in chunks if chunk], audit.options.search.size)
        if len(trees.sizes) != audit.targets:
            raise lost_part_error()
        targets = trees.nodes[:, 0].copy()  # Each tree starts with its target.
        plan = Plan(Flagging(snapshot, audit.options, audit.threshold), targets)
        report = build_report(plan, trees, from_ids=audit.from_ids)
        counted = self.progress.finish_report(job, delivery, report)
        _log_step(logging.INFO, "audit reported", audit, counted)
        return counted


def _log_step(level: int, event: str, audit: AuditRecord, counted: bool) -> None:
    log(level, event, audit_id=audit.id, request_id=audit.request_id, counted=counted)
