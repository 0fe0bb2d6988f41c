"""The handlers of an audit's jobs: a search for each chunk, and then the report."""

import logging
import time
from abc import abstractmethod
from typing import TypeVar

from graphexp.engine.audit.blockwise import audit_space
from graphexp.engine.audit.report.assembly import build_report
from graphexp.engine.audit.targets.tree_sums import merge_chunks
from graphexp.engine.audit.targets.verdicts import default_detector
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.search import best_trees
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.result_files import ResultsName
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.audits.audit_chunks import AuditChunks, pack_trees
from graphexp.runtime.job_queue.audits.audit_jobs import AuditJob, BuildReportJob, SearchChunkJob
from graphexp.runtime.job_queue.audits.audit_progress import AuditProgress
from graphexp.runtime.job_queue.audits.audit_record import TARGETS_FOLLOW_FROM_OPTIONS, AuditRecord
from graphexp.runtime.job_queue.audits.audit_store import AuditStore
from graphexp.runtime.job_queue.connection.replication import confirm
from graphexp.runtime.job_queue.jobs.consumer import Consumer, Delivery
from graphexp.runtime.job_queue.jobs.sizing import job_window
from graphexp.storage import BucketError
from graphexp_worker import metrics
from graphexp_worker.context import WorkerContext
from graphexp_worker.handlers.handler import Handler
from graphexp_worker.outcome import Outcome

AuditJobT = TypeVar("AuditJobT", bound=AuditJob)

_MOST_KEPT_PLANS = 32  # Audits take turns, and by default this many may be open.
_SECONDS_WITHOUT_STORE = 60  # A bucket that is away would hold up each chunk until it times out.


class AuditHandler(Handler[AuditJobT]):
    """Runs a job only while its audit is open, and fails the audit if the job is set aside."""

    def __init__(self, context: WorkerContext, consumer: Consumer) -> None:
        super().__init__(context, consumer)
        self.store = AuditStore(consumer.redis, context.keys)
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

    def __init__(self, context: WorkerContext, consumer: Consumer) -> None:
        super().__init__(context, consumer)
        self._planned_targets: dict[ResultsName, Indices] = {}
        self._avoid_store_until = 0.0

    def advance(self, audit: AuditRecord, job: SearchChunkJob, delivery: Delivery) -> bool:
        snapshot = self.context.snapshots.get(audit.snapshot_id)
        targets = self._targets_of(audit, job.chunk, snapshot)
        trees = best_trees(snapshot, targets, audit.options.search)
        result = pack_trees(trees)
        if audit.is_large:
            result = self._moved_to_store(audit, job.chunk, result)
        window = job_window(self.context.live_workers)
        counted = self.progress.finish_chunk(
            job, delivery, result, rows=len(targets), window=window
        )
        if counted:
            metrics.DISTANCES.observe(job.queue, trees.distances)
        _log_step(logging.DEBUG, "audit chunk searched", audit, counted)
        return counted

    def _targets_of(self, audit: AuditRecord, chunk: int, snapshot: Snapshot) -> Indices:
        if audit.first_target != TARGETS_FOLLOW_FROM_OPTIONS:
            return self.store.targets_of(audit, chunk)
        # Planning reads the whole graph, so it is not repeated for each chunk.
        targets = self._planned_targets.pop(audit.results_name, None)
        if targets is None:
            targets = self.store.plan_of(audit, snapshot).targets
        self._planned_targets[audit.results_name] = targets
        if len(self._planned_targets) > _MOST_KEPT_PLANS:
            del self._planned_targets[next(iter(self._planned_targets))]
        rows = audit.rows_of(chunk)
        return targets[rows.start : rows.stop]

    def _moved_to_store(self, audit: AuditRecord, chunk: int, packed: bytes) -> bytes:
        """Returns what Redis is to hold. That is the chunk itself if the store does not take it."""
        if time.monotonic() < self._avoid_store_until:
            return packed
        try:
            return AuditChunks(audit, self.context.snapshots.path).move_to_store(chunk, packed)
        except (OSError, BucketError) as error:
            self._avoid_store_until = time.monotonic() + _SECONDS_WITHOUT_STORE
            remedy = "Let the workers write to the store's folder results/, or give Redis room."
            log(logging.WARNING, "audit results kept in Redis", reason=str(error), remedy=remedy)
            return packed


class BuildReportHandler(AuditHandler[BuildReportJob]):
    job_type = BuildReportJob

    def advance(self, audit: AuditRecord, job: BuildReportJob, delivery: Delivery) -> bool:
        # While a bucket is away this raises, and the job waits without using up its attempts.
        self.context.reports.find(audit.id)
        snapshot = self.context.snapshots.get(audit.snapshot_id)
        chunks = AuditChunks(audit, self.context.snapshots.path)
        with audit_space(snapshot):
            sums = merge_chunks(chunks.all_sums(self.store, snapshot), audit.targets)
            plan = self.store.plan_of(audit, snapshot)
            report = build_report(plan, sums)
        if self.progress.begin(job, delivery) is None:  # It was cancelled meanwhile.
            return False
        # The disk must not get the report of an audit that a failover could still take back.
        confirm(self.consumer.redis, self.context.keys, self.consumer.redis.server)
        self.context.reports.keep(audit, report)
        counted = self.progress.finish_report(job, delivery, report, default_detector(snapshot))
        _log_step(logging.INFO, "audit reported", audit, counted)
        return counted


def _log_step(level: int, event: str, audit: AuditRecord, counted: bool) -> None:
    log(level, event, audit_id=audit.id, request_id=audit.request_id, counted=counted)
