"""Runs explain jobs. Whatever has queued up is taken at once and searched as one batch."""

import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from graphexp.common.options import Target
from graphexp.errors import GraphExpError
from graphexp.runtime.daemon.logs import is_logged, log
from graphexp.runtime.job_queue.connection.keys import Queue
from graphexp.runtime.job_queue.jobs.consumer import Delivery
from graphexp.runtime.job_queue.jobs.explain_jobs import ExplainJob, Question
from graphexp.runtime.job_queue.jobs.job import UnreadableJobError, enqueue_command, read_job
from graphexp.runtime.job_queue.jobs.replies import AnsweredJob, send_replies
from graphexp.runtime.job_queue.jobs.sizing import targets_per_job
from graphexp.runtime.job_queue.jobs.status import FOLLOWS_LOG, read_status
from graphexp_worker import metrics
from graphexp_worker.answerer import Answerer
from graphexp_worker.context import WorkerContext
from graphexp_worker.live.shared import SharedGraph
from graphexp_worker.outcome import Outcome

_MAX_JOBS_TAKEN = 32
_REST_SECONDS = 0.25
_JOB_TYPES = {ExplainJob.kind: ExplainJob}


class TakenJob(NamedTuple):
    delivery: Delivery
    job: ExplainJob


Batch = list[TakenJob]
"""Jobs with the same question."""


class ExplainLoop:
    queue = Queue.EXPLAIN

    def __init__(self, context: WorkerContext, live: SharedGraph) -> None:
        self.consumer = context.new_consumer(self.queue)
        self._context = context
        self._answerer = Answerer(context.snapshots, live, context.records)
        self._jobs_to_take = _MAX_JOBS_TAKEN

    def step(self) -> None:
        """Answer the jobs that are waiting, if any come soon."""
        jobs = []
        for delivery in self.consumer.take(self._jobs_to_take):
            job = self._admit(delivery)
            if job is not None:
                jobs.append(TakenJob(delivery, job))
        if not jobs:
            return
        batches = [jobs] if len(jobs) == 1 else list(self._batches(jobs))
        self._adjust_jobs_to_take(batches)
        has_declined = False
        for batch in batches:
            if self._is_for_another_worker(batch[0].job.question):
                self._decline(self._drop_expired(batch))
                has_declined = True
            else:
                started = time.perf_counter()
                self._answer(self._drop_expired(batch))
                metrics.SECONDS[self.queue].observe(time.perf_counter() - started)
        if has_declined:
            time.sleep(_REST_SECONDS)  # Or this worker would take the same jobs again.

    def _admit(self, delivery: Delivery) -> ExplainJob | None:
        """The job, unless it is unreadable or has used up its attempts."""
        if delivery.attempt > 1:
            metrics.RECLAIMED[self.queue].inc()
        may_run = ExplainJob.retry.may_run(delivery.attempt, self._context.max_attempts)
        try:
            job = read_job(delivery.fields, _JOB_TYPES)
        except UnreadableJobError as error:
            # While it has attempts left it stays queued, since a newer worker may read it.
            log(logging.ERROR, "explain job unreadable", reason=str(error))
            if not may_run:
                self.consumer.acknowledge(delivery)
                metrics.JOBS[self.queue, Outcome.SET_ASIDE].inc()
            return None
        if not may_run:
            self._set_aside(delivery, job)
            return None
        return job

    def _set_aside(self, delivery: Delivery, job: ExplainJob) -> None:
        failure = GraphExpError(
            f"{delivery.attempt - 1} workers died or stalled on this request, so it was set aside. "
            f"Ask the operator to look for request {job.request_id} in their logs."
        )
        log(logging.ERROR, "explain set aside", request_id=job.request_id)
        failed = AnsweredJob(delivery, job, [failure] * len(job.targets))
        send_replies(self.consumer, self._context.keys, [failed])
        metrics.JOBS[self.queue, Outcome.SET_ASIDE].inc()

    def _batches(self, jobs: list[TakenJob]) -> Iterator[Batch]:
        """Group jobs by question, in batches of no more targets than one job may hold."""
        by_question: dict[Question, Batch] = {}
        for taken in jobs:
            by_question.setdefault(taken.job.question, []).append(taken)
        for question, alike in by_question.items():
            max_targets = targets_per_job(self._context.snapshots.newest, question.options)
            batch: Batch = []
            targets_in_batch = 0
            for taken in alike:
                if batch and targets_in_batch + len(taken.job.targets) > max_targets:
                    yield batch
                    batch, targets_in_batch = [], 0
                batch.append(taken)
                targets_in_batch += len(taken.job.targets)
            yield batch

    def _adjust_jobs_to_take(self, batches: list[Batch]) -> None:
        """Aim at one batch's worth of jobs, since taking more would leave other workers idle."""
        first_batch = batches[0]
        if len(batches) == 1 and len(first_batch) >= self._jobs_to_take:
            self._jobs_to_take = min(2 * self._jobs_to_take, _MAX_JOBS_TAKEN)
        else:
            self._jobs_to_take = len(first_batch) + 1

    def _drop_expired(self, batch: Batch) -> Batch:
        """Acknowledge the jobs whose callers have stopped waiting, and return the others."""
        wanted = []
        for taken in batch:
            if self._ms_left(taken) >= 0:
                wanted.append(taken)
            else:
                self.consumer.acknowledge(taken.delivery)
                metrics.JOBS[self.queue, Outcome.EXPIRED].inc()
                log(_log_level(taken.job), "explain expired", request_id=taken.job.request_id)
        return wanted

    def _ms_left(self, taken: TakenJob) -> float:
        return taken.delivery.queued_ms + taken.job.wait_ms - self._context.redis_time_ms()

    def _is_for_another_worker(self, question: Question) -> bool:
        if not self._answerer.lacks_graph_for(question):
            return False
        needed = FOLLOWS_LOG if question.live else question.snapshot_id
        workers = read_status(self.consumer.redis, self._context.keys).workers
        return any(needed in snapshot_ids for snapshot_ids in workers)

    def _decline(self, batch: Batch) -> None:
        """Queue the jobs anew, which wakes another worker at once."""
        for taken in batch:
            job = replace(taken.job, wait_ms=int(self._ms_left(taken)))
            self.consumer.redis.call(*enqueue_command(self._context.keys, job))
            self.consumer.acknowledge(taken.delivery)
            metrics.JOBS[self.queue, Outcome.DECLINED].inc()
            log(_log_level(job), "explain declined", request_id=job.request_id)

    def _answer(self, batch: Batch) -> None:
        if not batch:
            return
        first_job = batch[0].job
        targets: list[Target] = []
        min_position = 0
        for _, job in batch:
            targets += job.targets
            min_position = max(min_position, job.min_position)
        question, request_id = first_job.question, first_job.request_id
        answers = self._answerer.answer(question, targets, request_id, min_position)
        answered, start = [], 0
        for delivery, job in batch:
            end = start + len(job.targets)
            answered.append(AnsweredJob(delivery, job, answers[start:end]))
            start = end
        send_replies(self.consumer, self._context.keys, answered)
        metrics.JOBS[self.queue, Outcome.DONE].inc(len(batch))
        for _, job in batch:
            if is_logged(level := _log_level(job)):
                log(level, "explained", request_id=job.request_id, targets=len(job.targets))


def _log_level(job: ExplainJob) -> int:
    return logging.INFO if job.traced else logging.DEBUG
