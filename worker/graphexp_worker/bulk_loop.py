"""Runs bulk jobs one at a time: each by the handler of its kind, and under its retry policy."""

import logging
import time
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from graphexp.errors import GraphExpError, LimitError, SnapshotError, UnavailableError
from graphexp.runtime.daemon.logs import log, log_crash
from graphexp.runtime.job_queue.connection.failures import CommandError
from graphexp.runtime.job_queue.connection.keys import Queue
from graphexp.runtime.job_queue.jobs.consumer import Delivery
from graphexp.runtime.job_queue.jobs.job import Job, UnreadableJobError, read_job
from graphexp_worker import metrics
from graphexp_worker.context import WorkerContext
from graphexp_worker.handlers.handler import Handler
from graphexp_worker.outcome import Outcome

_WORKERS_DIED = "The workers that took it died or stalled; check their logs and their memory."
_OWN_FAULTS = SnapshotError, OSError, MemoryError
"""These tell of the worker's mounts or its machine, so another worker may well do the job."""
_FIRST_REST_IN_LEASES = 0.1
_NAP_SECONDS = 0.1  # A rest is taken in naps, so that SIGTERM is noticed soon.


class BulkLoop:
    queue = Queue.AUDIT

    def __init__(self, context: WorkerContext, handlers: Iterable[type[Handler[Any]]]) -> None:
        self.consumer = context.new_consumer(self.queue)
        self._keys, self._lease = context.keys, context.lease
        self._max_attempts = context.max_attempts
        self._handlers = {
            handler.job_type.kind: handler(context, self.consumer) for handler in handlers
        }
        self._job_types = {kind: handler.job_type for kind, handler in self._handlers.items()}
        self._in_hand: Delivery | None = None
        self._rest_seconds = 0.0
        self._resting_until = 0.0

    def step(self) -> None:
        """Run one job, if any comes soon. If Redis fails, the next step has the same job."""
        if self._in_hand is None:
            if (rest_left := self._resting_until - time.monotonic()) > 0:
                time.sleep(min(rest_left, _NAP_SECONDS))
                return
            deliveries = self.consumer.take(1)
            if not deliveries:
                return
            self._in_hand = deliveries[0]
            if self._in_hand.attempt > 1:
                metrics.RECLAIMED[self.queue].inc()
        started = time.perf_counter()
        try:
            outcome = self._attempt(self._in_hand)
        except CommandError:  # Even giving up on the job has failed, so its lease must run out.
            self._finish(Outcome.FAILED)
            raise
        metrics.SECONDS[self.queue].observe(time.perf_counter() - started)
        self._finish(outcome)

    def _finish(self, outcome: Outcome) -> None:
        """After a failure the worker rests, so that others get the job and a passing fault can end.

        The rest doubles with each failure in a row, up to a lease.
        """
        metrics.JOBS[self.queue, outcome].inc()
        self._in_hand = None
        self.consumer.let_go()
        if outcome in (Outcome.FAILED, Outcome.DECLINED):
            first_rest = _FIRST_REST_IN_LEASES * self._lease
            self._rest_seconds = min(2 * self._rest_seconds or first_rest, self._lease)
            self._resting_until = time.monotonic() + self._rest_seconds
        elif outcome in (Outcome.DONE, Outcome.SET_ASIDE):
            self._rest_seconds = 0.0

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
        except Exception as error:
            reason, is_own_fault = _log_failure(job, error), isinstance(error, _OWN_FAULTS)
        if is_own_fault and self.consumer.decline(delivery, self._keys):
            return Outcome.DECLINED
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


def _log_failure(job: Job, error: Exception) -> str:
    """Log the error being handled, and return the reason that a caller may see."""
    if isinstance(error, GraphExpError):
        log(logging.ERROR, "audit job failed", **_log_fields(job), reason=str(error))
        return str(error)
    log_crash("audit job crashed", **_log_fields(job))
    return f"A worker met a {type(error).__name__}; its log has the details."


def _log_fields(job: Job) -> dict[str, Any]:
    return {"kind": job.kind, **asdict(job)}
