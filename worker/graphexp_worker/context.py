"""What a worker's threads share."""

import time
from dataclasses import dataclass
from functools import cached_property

from graphexp.engine.campaigns.records import Records
from graphexp.runtime.daemon.follower import SnapshotFollower
from graphexp.runtime.job_queue.audits.audit_reports import Reports
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys, Queue
from graphexp.runtime.job_queue.jobs.consumer import Consumer


@dataclass(kw_only=True)
class WorkerContext:
    name: str
    address: RedisAddress
    keys: Keys
    snapshots: SnapshotFollower
    reports: Reports
    lease: float
    max_attempts: int
    audit_nice: int
    live_workers: int = 1
    clock_offset_ms: float = 0.0
    """Redis's clock less the monotonic one here, as of the last heartbeat."""

    @cached_property
    def records(self) -> Records:
        return Records(self.snapshots.path, may_write=True)

    def new_consumer(self, queue: Queue) -> Consumer:
        """A reader of `queue` with a connection of its own, for one thread."""
        return Consumer(
            RedisConnection(self.address), self.keys.stream(queue), self.name, self.lease
        )

    def redis_time_ms(self) -> float:
        return 1000 * time.monotonic() + self.clock_offset_ms
