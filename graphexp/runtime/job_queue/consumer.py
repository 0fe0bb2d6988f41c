"""Reads a stream as one member of the workers' group, under a lease.

A job that stays unacknowledged and unrenewed for the length of the lease goes to another worker.
"""

import time
from typing import Any, NamedTuple

from graphexp.runtime.job_queue.address import BLOCK_SECONDS
from graphexp.runtime.job_queue.keys import GROUP
from graphexp.runtime.job_queue.link import Link, NoGroupError, Script

OWNS = f"""
local function owns(stream, entry, worker)
  local pending = redis.pcall('XPENDING', stream, '{GROUP}', entry, entry, 1, worker)
  return not pending.err and #pending > 0
end
local function acknowledge(stream, entry)
  redis.call('XACK', stream, '{GROUP}', entry)
  redis.call('XDEL', stream, entry)
end
"""
"""Lua for other scripts. XACK ignores ownership, so each must stop a stale worker itself."""

_JOIN = Script(f"redis.pcall('XGROUP', 'CREATE', KEYS[1], '{GROUP}', 0, 'MKSTREAM')")

_RECLAIM = Script(f"""
local abandoned = redis.call('XPENDING', KEYS[1], '{GROUP}', 'IDLE', ARGV[2], '-', '+', 100)
for _, stale in ipairs(abandoned) do
  local entry = redis.call('XCLAIM', KEYS[1], '{GROUP}', ARGV[1], 0, stale[1])[1]
  if entry then return {{entry[1], entry[2], stale[4] + 1}} end
end
""")

_SET_IDLE = Script(f"""{OWNS}
for i = 3, #ARGV do
  if owns(KEYS[1], ARGV[i], ARGV[1]) then
    redis.call('XCLAIM', KEYS[1], '{GROUP}', ARGV[1], 0, ARGV[i], 'IDLE', ARGV[2], 'JUSTID')
  end
end
""")

_FORGET_IDLE = Script(f"""
local consumers = redis.pcall('XINFO', 'CONSUMERS', KEYS[1], '{GROUP}')
for _, consumer in ipairs(consumers) do
  if consumer[4] == 0 and consumer[6] > tonumber(ARGV[1]) then
    redis.call('XGROUP', 'DELCONSUMER', KEYS[1], '{GROUP}', consumer[2])
  end
end
""")


class Delivery(NamedTuple):
    entry: bytes
    fields: dict[bytes, bytes]
    attempt: int

    @property
    def queued_ms(self) -> int:
        """By Redis's clock."""
        return int(self.entry.partition(b"-")[0])


class Consumer:
    def __init__(self, link: Link, stream: str, name: str, lease: float) -> None:
        self.link, self.stream, self.name = link, stream, name
        self._lease_ms = int(1000 * lease)
        self._held: list[bytes] = []
        self._next_reclaim = 0.0

    def take(self, count: int) -> list[Delivery]:
        """An abandoned job, or up to `count` new ones, or after a short wait none.

        The jobs taken before are no longer renewed.
        """
        self._held = []
        try:
            deliveries = self._reclaim() or self._read(count)
        except NoGroupError:
            self.link.run(_JOIN, [self.stream])
            return []
        self._held = [delivery.entry for delivery in deliveries]
        return deliveries

    def give_back(self, delivery: Delivery) -> None:
        """End the lease now, so that the next attempt need not wait for it."""
        self._held = []
        self.link.run(_SET_IDLE, [self.stream], self.name, self._lease_ms, delivery.entry)

    def renew(self, link: Link) -> None:
        """Called from another thread, on that thread's link."""
        if held := self._held:
            link.run(_SET_IDLE, [self.stream], self.name, 0, *held)

    def forget_the_departed(self, link: Link) -> None:
        link.run(_FORGET_IDLE, [self.stream], 10 * self._lease_ms)

    def _reclaim(self) -> list[Delivery]:
        if time.monotonic() < self._next_reclaim:
            return []
        if found := self.link.run(_RECLAIM, [self.stream], self.name, self._lease_ms):
            return [Delivery(found[0], as_dict(found[1]), found[2])]
        self._next_reclaim = time.monotonic() + min(self._lease_ms / 4000, 1.0)
        return []

    def _read(self, count: int) -> list[Delivery]:
        wait = "COUNT", count, "BLOCK", int(1000 * BLOCK_SECONDS)
        reply = self.link.call(
            "XREADGROUP", "GROUP", GROUP, self.name, *wait, "STREAMS", self.stream, ">"
        )
        return [
            Delivery(entry, as_dict(fields), 1) for entry, fields in (reply[0][1] if reply else ())
        ]


def as_dict(flat: list[Any]) -> dict[Any, Any]:
    return dict(zip(flat[::2], flat[1::2], strict=True))
