"""How a worker reads the log, and publishes what its events did."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from graphexp.engine.live.journal import Journal
from graphexp.engine.live.ledger.segments import Segment
from graphexp.errors import UnavailableError
from graphexp.runtime.job_queue.connection.blocking import RedisConnection, as_dict
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.replication import confirm
from graphexp.runtime.live_log.head import Head, read_head
from graphexp.runtime.live_log.scripts import LiveScript
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

RESTORED = -1
"""The `previous_stamp` of an entry that came from the ledger."""

_ENTRIES_PER_READ = 128
_MOST_SETTLES = 1024

_PUBLISH = LiveScript("publish")
_SETTLE = LiveScript("settle", MOST_SETTLES=_MOST_SETTLES)
_EXPIRE_DECISIONS = LiveScript("expire_decisions")
_SETTLE_EVENT = log_pb2.EventBatch(events=[log_pb2.LoggedEvent(settle=log_pb2.Settle())])


class LogMovedError(UnavailableError):
    """The log does not go on from where its reader is: it was trimmed, or Redis lost its end."""

    def __init__(self, message: str = "The log has moved on; reading it from its start.") -> None:
        super().__init__(message)


class Entry(NamedTuple):
    """The events of one append."""

    segment: Segment
    previous_stamp: int
    switch_to: str
    """The snapshot that serves from here on, if the one event is a `Switch`."""


class Effects(NamedTuple):
    """What one entry did."""

    segment: Segment
    changes: Sequence[pb.VerdictUpdate]
    journal: Journal


class EventLog:
    """For use by one thread."""

    def __init__(self, redis: RedisConnection, keys: Keys) -> None:
        self.redis = redis
        self.keys = keys

    def head(self) -> Head | None:
        return read_head(self.redis, self.keys)

    def wait_for_entries(self, after: int, seconds: float) -> list[Entry]:
        """Return the next entries, or none if none comes in time."""
        limits = "COUNT", _ENTRIES_PER_READ, "BLOCK", round(1000 * seconds)
        streams = self.redis.call("XREAD", *limits, "STREAMS", self.keys.live["log"], f"{after}-0")
        if not streams:
            return []
        _stream, entries = streams[0]
        return _consecutive(entries, after)

    def entries_between(self, after: int, last: int) -> Iterator[list[Entry]]:
        """Yield, in batches, the entries that end at the positions `after + 1` to `last`."""
        while after < last:
            span = after + 1, last, "COUNT", _ENTRIES_PER_READ
            entries = _consecutive(self.redis.call("XRANGE", self.keys.live["log"], *span), after)
            if not entries:
                raise LogMovedError
            yield entries
            after = entries[-1].segment.last

    def stamp_at(self, position: int) -> int | None:
        """Return the stamp of the entry that ends at a position, if one does."""
        found = self.redis.call("XRANGE", self.keys.live["log"], position, position)
        return _parse(found[0]).segment.stamp if found else None

    def publish(self, effects: Sequence[Effects], *, is_settled: bool) -> int:
        """Store the effects of consecutive entries, and return the position published by now.

        It first waits for Redis's replicas to have those entries. So no watcher hears of an event
        that a failover then loses, and none is archived.
        """
        confirm(self.redis, self.keys, self.redis.server)
        published: int = _PUBLISH.run(
            self.redis,
            self.keys,
            after=effects[0].segment.first - 1,
            stamp=effects[-1].segment.stamp,
            unsettled=int(not is_settled),
            positions=[effect.segment.last for effect in effects],
            changes=[_serialise(effect.changes) for effect in effects],
            reviews=[effect.journal.reviews for effect in effects],
            labels=[effect.journal.labels for effect in effects],
            scores=[effect.journal.scores for effect in effects],
        )
        if published < 0:
            raise LogMovedError
        return published

    def ask_to_settle(self, stamp: int) -> None:
        """Give BP more work, unless the entry with this stamp is no longer the last."""
        _SETTLE.run(self.redis, self.keys, stamp=stamp, event=_SETTLE_EVENT.SerializeToString())

    def ask_to_expire(self, time: float, *, opened_us: int, applied: int) -> None:
        """End the decisions up to a time, unless an expiry already follows what was `applied`."""
        expiry = log_pb2.LoggedEvent(expiry=log_pb2.Expiry(time=time))
        event = log_pb2.EventBatch(events=[expiry]).SerializeToString()
        _EXPIRE_DECISIONS.run(
            self.redis, self.keys, opened_us=opened_us, applied=applied, event=event
        )


def _serialise(changes: Sequence[pb.VerdictUpdate]) -> bytes:
    """As a `WatchVerdictsResponse`, since the bytes of two, joined, are those of one."""
    return pb.WatchVerdictsResponse(changes=changes).SerializeToString() if changes else b""


def _consecutive(replies: list[Any], after: int) -> list[Entry]:
    entries = [_parse(reply) for reply in replies]
    if entries and entries[0].segment.first != after + 1:
        raise LogMovedError
    return entries


def _parse(reply: list[Any]) -> Entry:
    entry_id, names_and_values = reply
    fields, last = as_dict(names_and_values), position_of(entry_id)
    first = last - int(fields[b"count"]) + 1
    segment = Segment(first, last, int(fields[b"stamp"]), fields[b"events"])
    if int(fields[b"previous"]) == RESTORED:  # It is a whole file, whose times the ledger has.
        segment = segment.without_earlier_times()
    return Entry(segment, int(fields[b"previous"]), fields[b"switch_to"].decode())


def position_of(entry_id: bytes) -> int:
    position, _sequence = entry_id.split(b"-")
    return int(position)
