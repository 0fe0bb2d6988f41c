"""Runs audits: one chunk at a time, and then the report."""

import logging

from graphexp.engine.auditing.plan import Plan
from graphexp.engine.auditing.report import build_report
from graphexp.engine.model.best_trees import concatenate
from graphexp.engine.search import best_trees
from graphexp.errors import GraphExpError, LimitError, UnavailableError
from graphexp.runtime.daemon.logs import log, log_crash
from graphexp.runtime.job_queue.audit_record import AuditRecord
from graphexp.runtime.job_queue.audit_scripts import REPORT_CHUNK
from graphexp.runtime.job_queue.audits import Audits, lost_part, window_for
from graphexp.runtime.job_queue.consumer import Delivery
from graphexp_worker import metrics
from graphexp_worker.context import Context


class AuditLoop:
    queue = "audit"

    def __init__(self, context: Context) -> None:
        self._context = context
        self.consumer = context.consumer(context.keys.chunks)
        self._audits = Audits(self.consumer.link, context.keys)
        self._in_hand: list[Delivery] = []

    def step(self) -> None:
        if not self._in_hand:
            self._in_hand = self.consumer.take(1)
            metrics.RECLAIMED[self.queue].inc(sum(job.attempt > 1 for job in self._in_hand))
        for delivery in self._in_hand:
            with metrics.SECONDS[self.queue].time():
                metrics.JOBS[self.queue, self._attempt(delivery)].inc()
        self._in_hand = []

    def _attempt(self, delivery: Delivery) -> str:
        audit_id = delivery.fields.get(b"audit", b"").decode(errors="replace")
        reason = "The workers that took it died or stalled; check their logs and their memory."
        if delivery.attempt <= self._context.max_attempts:
            try:
                return self._run(delivery, audit_id)
            except (UnavailableError, LimitError):
                raise  # Redis is at fault, so the job stays in hand and no attempt is counted.
            except GraphExpError as error:
                reason = str(error)
                log(logging.ERROR, "audit job failed", audit_id=audit_id, reason=reason)
            except Exception as error:
                reason = f"A worker met a {type(error).__name__}; its log has the details."
                log_crash("audit job crashed", audit_id=audit_id)
            if delivery.attempt < self._context.max_attempts:
                self.consumer.give_back(delivery)
                return "failed"
        tries = self._context.max_attempts
        message = f"A job of this audit failed {tries} times and was set aside. {reason}"
        self._audits.set_aside(self._context.name, delivery, audit_id, message)
        log(logging.ERROR, "audit job set aside", audit_id=audit_id, reason=reason)
        return "set_aside"

    def _run(self, delivery: Delivery, audit_id: str) -> str:
        record = self._audits.begin(self._context.name, delivery, audit_id)
        if record is None:
            return "dropped"
        chunk = int(delivery.fields[b"chunk"])
        is_report = chunk == REPORT_CHUNK
        counted = (
            self._report(delivery, record) if is_report else self._search(delivery, record, chunk)
        )
        level = logging.INFO if is_report else logging.DEBUG
        event = "audit reported" if is_report else "audit chunk searched"
        log(level, event, audit_id=audit_id, request_id=record.request_id, counted=counted)
        return "done" if counted else "stale"

    def _search(self, delivery: Delivery, record: AuditRecord, chunk: int) -> bool:
        snapshot = self._context.snapshots.get(record.snapshot_id)
        trees = best_trees(snapshot, self._audits.targets(record, chunk), record.options.search)
        window = window_for(self._context.live_workers)
        counted = self._audits.finish_chunk(self._context.name, delivery, record.id, trees, window)
        if counted:
            metrics.DISTANCES.observe(self.queue, trees.distances)
        return counted

    def _report(self, delivery: Delivery, record: AuditRecord) -> bool:
        snapshot = self._context.snapshots.get(record.snapshot_id)
        chunks = (self._audits.chunk(record, chunk) for chunk in range(record.chunks))
        trees = concatenate([part for part in chunks if part], record.options.search.size)
        if len(trees.sizes) != record.targets:
            raise lost_part()
        plan = Plan(snapshot, record.options, trees.nodes[:, 0].copy(), record.threshold)
        report = build_report(plan, trees, from_ids=record.from_ids)
        return self._audits.finish_report(self._context.name, delivery, record.id, report)
