"""Reads a queue as one member of the workers' group, under a lease.

A job that stays unacknowledged and unrenewed for the length of the lease goes to another worker.
"""

import time
from typing import NamedTuple

from graphexp.runtime.job_queue.connection.address import BLOCK_SECONDS
from graphexp.runtime.job_queue.connection.blocking import RedisConnection, as_dict
from graphexp.runtime.job_queue.connection.failures import NoGroupError
from graphexp.runtime.job_queue.connection.keys import GROUP, Keys
from graphexp.runtime.job_queue.connection.script import Script
from graphexp.runtime.job_queue.jobs.job import StoredFields

_JOIN_GROUP = Script("join_group", GROUP=GROUP)
_RECLAIM_JOB = Script("reclaim_job", GROUP=GROUP)
_SET_IDLE_TIME = Script("set_idle_time", GROUP=GROUP)
_DECLINE_JOB = Script("decline_job", GROUP=GROUP)
_ACKNOWLEDGE_JOB = Script("acknowledge_job", GROUP=GROUP)
_FORGET_IDLE_WORKERS = Script("forget_idle_workers", GROUP=GROUP)

_LEASES_UNTIL_FORGOTTEN = 10
_GIVEN_BACK_IDLE_MS = 86_400_000  # Longer than the lease of any worker, whose flags may differ.


class Delivery(NamedTuple):
    """A stream entry that a worker has taken. `read_job` makes a job of its fields."""

    entry_id: bytes
    fields: StoredFields
    attempt: int
    """1 for the first worker that takes it."""

    @property
    def queued_ms(self) -> int:
        """When it was queued, by Redis's clock."""
        milliseconds, _sequence = self.entry_id.split(b"-")
        return int(milliseconds)


class Consumer:
    """One worker's view of one queue.

    Args:
        redis: The connection of the thread that takes the jobs.
        stream: The queue's key.
        name: The worker's name, unique among all workers.
        lease: The seconds after which an unrenewed job counts as abandoned.
    """

    def __init__(self, redis: RedisConnection, stream: str, name: str, lease: float) -> None:
        self.redis = redis
        self.stream = stream
        self.name = name
        self._keys = {"stream": stream}
        self._lease_ms = int(1000 * lease)
        self._reclaim_interval = min(lease / 4, 1.0)
        self._next_reclaim = 0.0
        self._held_entry_ids: list[bytes] = []

    def take(self, count: int) -> list[Delivery]:
        """One abandoned job if there is any, else up to `count` new ones.

        It waits briefly for a job, and may return none. Earlier jobs are no longer renewed.
        """
        self._held_entry_ids = []
        try:
            deliveries = self._reclaim_abandoned() or self._read_new(count)
        except NoGroupError:
            self.redis.run(_JOIN_GROUP, self._keys)
            return []
        self._held_entry_ids = [delivery.entry_id for delivery in deliveries]
        return deliveries

    def acknowledge(self, delivery: Delivery) -> bool:
        """Take a job off the queue for good. False if another worker has taken it over."""
        was_owner = self.redis.run(
            _ACKNOWLEDGE_JOB, self._keys, worker=self.name, entry_id=delivery.entry_id
        )
        return bool(was_owner)

    def give_back(self, delivery: Delivery) -> None:
        """End the lease now, so that the next attempt need not wait for it."""
        self.let_go()
        self._set_idle_time(self.redis, [delivery.entry_id], _GIVEN_BACK_IDLE_MS)

    def decline(self, delivery: Delivery, keys: Keys) -> bool:
        """Leave a job to another worker, at the cost of no attempt. False if all have declined."""
        self.let_go()
        declined = keys.declined(delivery.entry_id)
        was_passed_on = self.redis.run(
            _DECLINE_JOB,
            {**self._keys, "workers": keys.workers, "declined": declined},
            worker=self.name,
            entry_id=delivery.entry_id,
            attempt=delivery.attempt,
            idle_ms=_GIVEN_BACK_IDLE_MS,
        )
        return bool(was_passed_on)

    def let_go(self) -> None:
        """Stop renewing the leases of the jobs in hand."""
        self._held_entry_ids = []

    def renew_leases(self, redis: RedisConnection) -> None:
        """Keep the jobs in hand. Another thread calls this, with its own connection."""
        entry_ids = self._held_entry_ids
        if entry_ids:
            self._set_idle_time(redis, entry_ids, 0)

    def forget_departed_workers(self, redis: RedisConnection) -> None:
        """Keep the group's list of members from growing with each restart."""
        idle_ms = _LEASES_UNTIL_FORGOTTEN * self._lease_ms
        redis.run(_FORGET_IDLE_WORKERS, self._keys, idle_ms=idle_ms)

    def _set_idle_time(self, redis: RedisConnection, entry_ids: list[bytes], idle_ms: int) -> None:
        redis.run(
            _SET_IDLE_TIME, self._keys, worker=self.name, idle_ms=idle_ms, entry_ids=entry_ids
        )

    def _reclaim_abandoned(self) -> list[Delivery]:
        if time.monotonic() < self._next_reclaim:
            return []
        claimed = self.redis.run(
            _RECLAIM_JOB, self._keys, worker=self.name, lease_ms=self._lease_ms
        )
        if not claimed:
            self._next_reclaim = time.monotonic() + self._reclaim_interval
            return []
        entry_id, fields, attempt = claimed
        return [Delivery(entry_id, as_dict(fields), attempt)]

    def _read_new(self, count: int) -> list[Delivery]:
        limits = "COUNT", count, "BLOCK", int(1000 * BLOCK_SECONDS)
        streams = self.redis.call(
            "XREADGROUP", "GROUP", GROUP, self.name, *limits, "STREAMS", self.stream, ">"
        )
        if not streams:
            return []
        _stream, entries = streams[0]
        return [Delivery(entry_id, as_dict(fields), attempt=1) for entry_id, fields in entries]
