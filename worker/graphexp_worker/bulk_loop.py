"""Runs bulk jobs one at a time: each by the handler of its kind, and under its retry policy."""

import logging
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from graphexp.errors import GraphExpError, LimitError, UnavailableError
from graphexp.runtime.daemon.logs import log, log_crash
from graphexp.runtime.job_queue.consumer import Delivery
from graphexp.runtime.job_queue.job import Job, UnreadableJobError, read_job
from graphexp.runtime.job_queue.keys import Queue
from graphexp_worker import metrics
from graphexp_worker.context import WorkerContext
from graphexp_worker.handlers.handler import Handler
from graphexp_worker.outcome import Outcome

_WORKERS_DIED = "The workers that took it died or stalled; check their logs and their memory."


class BulkLoop:
    queue = Queue.AUDIT

    def __init__(self, context: WorkerContext, handlers: Iterable[type[Handler[Any]]]) -> None:
        self.consumer = context.new_consumer(self.queue)
        self._max_attempts = context.max_attempts
        self._handlers = {
            handler.job_type.kind: handler(context, self.consumer) for handler in handlers
        }
        self._job_types = {kind: handler.job_type for kind, handler in self._handlers.items()}
        self._in_hand: Delivery | None = None

    def step(self) -> None:
        """Run one job, if any comes soon. If Redis fails, the next step has the same job."""
        if self._in_hand is None:
            deliveries = self.consumer.take(1)
            if not deliveries:
                return
            self._in_hand = deliveries[0]
            if self._in_hand.attempt > 1:
                metrics.RECLAIMED[self.queue].inc()
        with metrics.SECONDS[self.queue].time():
            outcome = self._attempt(self._in_hand)
        metrics.JOBS[self.queue, outcome].inc()
        self._in_hand = None

    def _attempt(self, delivery: Delivery) -> Outcome:
        try:
            job: Job = read_job(delivery.fields, self._job_types)
        except UnreadableJobError as error:
            return self._pass_over(delivery, str(error))
        if not job.retry.may_run(delivery.attempt, self._max_attempts):
            return self._set_aside(job, delivery, _WORKERS_DIED)
        try:
            return self._handlers[job.kind].run(job, delivery)
        except (UnavailableError, LimitError):
            raise  # Redis is at fault, so the job stays in hand and no attempt is counted.
        except GraphExpError as error:
            reason = str(error)
            log(logging.ERROR, "audit job failed", **_log_fields(job), reason=reason)
        except Exception as error:
            reason = f"A worker met a {type(error).__name__}; its log has the details."
            log_crash("audit job crashed", **_log_fields(job))
        if not job.retry.may_retry_error(delivery.attempt, self._max_attempts):
            return self._set_aside(job, delivery, reason)
        self.consumer.give_back(delivery)
        return Outcome.FAILED

    def _set_aside(self, job: Job, delivery: Delivery, reason: str) -> Outcome:
        self._handlers[job.kind].set_aside(job, delivery, reason)
        log(logging.ERROR, "audit job set aside", **_log_fields(job), reason=reason)
        return Outcome.SET_ASIDE

    def _pass_over(self, delivery: Delivery, reason: str) -> Outcome:
        """Let an unreadable job's lease run out, since a newer worker may be able to read it."""
        log(logging.ERROR, "audit job unreadable", reason=reason)
        if delivery.attempt <= self._max_attempts:
            return Outcome.FAILED
        self.consumer.acknowledge(delivery)
        return Outcome.SET_ASIDE


def _log_fields(job: Job) -> dict[str, Any]:
    return {"kind": job.kind, **asdict(job)}
