"""What a worker's threads share."""

import time
from dataclasses import dataclass

from graphexp.runtime.daemon.follower import Follower
from graphexp.runtime.job_queue.address import RedisAddress
from graphexp.runtime.job_queue.consumer import Consumer
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import Link


@dataclass
class Context:
    name: str
    address: RedisAddress
    keys: Keys
    snapshots: Follower
    lease: float
    max_attempts: int
    audit_nice: int
    live_workers: int = 1
    clock_offset_ms: float = 0.0
    """Redis's clock less the monotonic one here, as of the last heartbeat."""

    def consumer(self, stream: str) -> Consumer:
        return Consumer(Link(self.address), stream, self.name, self.lease)

    def redis_time_ms(self) -> float:
        return 1000 * time.monotonic() + self.clock_offset_ms
