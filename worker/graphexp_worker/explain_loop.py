"""Answers explain jobs. Whatever has queued up is taken at once and searched as one batch."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial

from graphexp.common.options import Target
from graphexp.engine.search import Explainer
from graphexp.errors import GraphExpError, SnapshotError, UnavailableError
from graphexp.runtime.daemon.logs import log, log_crash
from graphexp.runtime.job_queue import explains
from graphexp.runtime.job_queue.consumer import Delivery
from graphexp.runtime.job_queue.explains import Answer, ExplainJob, Question
from graphexp.runtime.job_queue.sizing import targets_per_job
from graphexp_worker import metrics
from graphexp_worker.context import Context

_MOST_JOBS = 32

Batch = list[tuple[Delivery, ExplainJob]]


class ExplainLoop:
    queue = "explain"

    def __init__(self, context: Context) -> None:
        self._context = context
        self._explainers: dict[str, Explainer] = {}
        self._count = _MOST_JOBS
        self.consumer = context.consumer(context.keys.explains)

    def step(self) -> None:
        jobs = [
            (delivery, job)
            for delivery in self.consumer.take(self._count)
            if (job := self._admit(delivery))
        ]
        batches = list(self._batches(jobs))
        # Taking more than one batch's worth would leave other workers idle.
        if batches:
            full = len(batches) > 1 or len(jobs) < self._count
            self._count = len(batches[0]) + 1 if full else min(2 * self._count, _MOST_JOBS)
        for batch in batches:
            with metrics.SECONDS[self.queue].time():
                self._run([entry for entry in batch if not self._expired(*entry)])

    def _admit(self, delivery: Delivery) -> ExplainJob | None:
        spent = delivery.attempt > self._context.max_attempts
        if delivery.attempt > 1:
            metrics.RECLAIMED[self.queue].inc()
        try:
            job = explains.read_job(delivery)
        except ValueError as error:  # Perhaps a newer worker can read it.
            log(logging.ERROR, "explain job unreadable", reason=str(error))
            if spent:
                self._close(delivery, None, [], "set_aside")
            return None
        if not spent:
            return job
        failure = GraphExpError(
            f"This request stopped {delivery.attempt - 1} workers, and was set aside. "
            f"Ask the operator to look for request {job.request_id} in their logs."
        )
        log(logging.ERROR, "explain set aside", request_id=job.request_id)
        self._close(delivery, job, [failure] * len(job.targets), "set_aside")
        return None

    def _expired(self, delivery: Delivery, job: ExplainJob) -> bool:
        if self._context.redis_time_ms() <= delivery.queued_ms + job.wait_ms:
            return False
        self._close(delivery, None, [], "expired")
        log(
            logging.INFO if job.traced else logging.DEBUG,
            "explain expired",
            request_id=job.request_id,
        )
        return True

    def _close(
        self, delivery: Delivery, job: ExplainJob | None, answers: Sequence[Answer], outcome: str
    ) -> None:
        explains.finish(self.consumer, self._context.keys, [(delivery, job, answers)])
        metrics.JOBS[self.queue, outcome].inc()

    def _batches(self, jobs: Batch) -> Iterator[Batch]:
        if len(jobs) == 1:
            yield jobs
            return
        by_question: dict[Question, Batch] = {}
        for delivery, job in jobs:
            by_question.setdefault(job.question, []).append((delivery, job))
        for question, alike in by_question.items():
            most = targets_per_job(self._context.snapshots.newest, question.options)
            start = size = 0
            for index, (_, job) in enumerate(alike):
                if size and size + len(job.targets) > most:
                    yield alike[start:index]
                    start, size = index, 0
                size += len(job.targets)
            yield alike[start:]

    def _run(self, batch: Batch) -> None:
        if not batch:
            return
        answers = iter(self._answer(batch[0][1], [t for _, job in batch for t in job.targets]))
        done = [(delivery, job, [next(answers) for _ in job.targets]) for delivery, job in batch]
        explains.finish(self.consumer, self._context.keys, done)
        metrics.JOBS[self.queue, "done"].inc(len(batch))
        for _, job in batch:
            level = logging.INFO if job.traced else logging.DEBUG
            log(level, "explained", request_id=job.request_id, targets=len(job.targets))

    def _answer(self, job: ExplainJob, targets: list[Target]) -> Sequence[Answer]:
        snapshot_id, options, kind, threshold = job.question
        try:
            return self._explainer(snapshot_id).answer(
                targets, options, kind=kind, threshold=threshold
            )
        except SnapshotError as error:  # Another worker may have it, so the caller should retry.
            log(logging.ERROR, "snapshot missing", reason=str(error), request_id=job.request_id)
            failure: GraphExpError = UnavailableError(
                f"A worker cannot open snapshot {snapshot_id}. Give all workers one --snapshot."
            )
        except Exception:
            log_crash("explain crashed", request_id=job.request_id)
            failure = GraphExpError(f"A worker failed; its log has more under {job.request_id}.")
        metrics.JOBS[self.queue, "failed"].inc()
        return [failure] * len(targets)

    def _explainer(self, snapshot_id: str) -> Explainer:
        if snapshot_id not in self._explainers:
            snapshots, observe = (
                self._context.snapshots,
                partial(metrics.DISTANCES.observe, self.queue),
            )
            explainer, kept = Explainer(snapshots.get(snapshot_id), observe), snapshots.open_ids()
            self._explainers = {id_: old for id_, old in self._explainers.items() if id_ in kept}
            self._explainers[snapshot_id] = explainer
        return self._explainers[snapshot_id]
