"""What runs one kind of bulk job."""

from abc import ABC, abstractmethod
from typing import Generic

from graphexp.runtime.job_queue.jobs.consumer import Consumer, Delivery
from graphexp.runtime.job_queue.jobs.job import JobT
from graphexp_worker.context import WorkerContext
from graphexp_worker.outcome import Outcome


class Handler(ABC, Generic[JobT]):
    """The loop sees to leases, retries, metrics and the logging of failures."""

    job_type: type[JobT]

    def __init__(self, context: WorkerContext, consumer: Consumer) -> None:
        self.context = context
        self.consumer = consumer

    @abstractmethod
    def run(self, job: JobT, delivery: Delivery) -> Outcome:
        """Do the job, and acknowledge its delivery. Raise to fail this attempt.

        A job can run more than once, so running it again must do no harm.
        """

    def set_aside(self, job: JobT, delivery: Delivery, reason: str) -> None:
        """Give up on a job that may not be tried again. Override this to tell whoever waits."""
        self.consumer.acknowledge(delivery)
