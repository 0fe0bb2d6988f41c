"""How a service reads what the workers have published: changes of verdict, and the journal."""

from collections import Counter
from typing import NamedTuple

from graphexp.engine.live import journal
from graphexp.errors import PositionError
from graphexp.runtime import migrations
from graphexp.runtime.job_queue.connection.address import BLOCK_SECONDS
from graphexp.runtime.job_queue.connection.asynchronous import AsyncRedisConnection
from graphexp.runtime.job_queue.connection.blocking import RedisConnection, as_dict
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log.log import position_of
from graphexp.runtime.live_log.scripts import LiveScript
from graphexp.v1 import audit_pb2 as pb

_ENTRIES_PER_READ = 128
_READ_CHANGES = LiveScript("read_changes", MOST_ENTRIES=_ENTRIES_PER_READ)


class Page(NamedTuple):
    changes: list[pb.VerdictUpdate]
    position: int
    """No change up to this one is still to come."""


class JournalPart(NamedTuple):
    position: int
    """Its last event."""
    stamp: int
    """That of the log's entry which ends there."""
    records: journal.Journal
    changes: bytes
    """The changes of verdict of the same events, as a `WatchVerdictsResponse`."""


def read_changes(redis: RedisConnection, keys: Keys, after: int, remaining: int) -> Page:
    """Read on from a position. `remaining` is the number of its own last changes to begin with."""
    start = max(after - 1, 0) if remaining else after
    expired, through, serialised = _READ_CHANGES.run(redis, keys, after=start)
    if start < expired:
        raise PositionError(
            f"The changes after position {after} have expired; the oldest position to watch after "
            f"is {expired}. Run an audit for the verdicts as they are, and watch after "
            "its position."
        )
    changes = pb.WatchVerdictsResponse.FromString(serialised).changes
    still_to_come = Counter(change.position for change in changes)
    wanted = []
    for change in changes:
        still_to_come[change.position] -= 1
        change.remaining = still_to_come[change.position]
        if change.position > after or (change.position == after and change.remaining < remaining):
            wanted.append(change)
    return Page(wanted, through)


async def wait_for_journal(
    redis: AsyncRedisConnection, keys: Keys, after: int
) -> list[JournalPart]:
    """Return the next parts of the journal. There may be none."""
    limits = "COUNT", _ENTRIES_PER_READ, "BLOCK", round(1000 * BLOCK_SECONDS)
    command = "XREAD", *limits, "STREAMS", keys.live["changes"], f"{after}-0"
    (streams,) = await redis.pipeline([command])
    if not streams:
        return []
    _stream, entries = streams[0]
    return [_journal_part(*entry) for entry in entries]


async def has_part_ending_at(redis: AsyncRedisConnection, keys: Keys, position: int) -> bool:
    (entries,) = await redis.pipeline([("XRANGE", keys.live["changes"], position, position)])
    return bool(entries)


def _journal_part(entry_id: bytes, names_and_values: list[bytes]) -> JournalPart:
    position = position_of(entry_id)
    fields = migrations.current_changes(as_dict(names_and_values), position)
    records = journal.Journal(fields[b"reviews"], fields[b"labels"], fields.get(b"scores", b""))
    return JournalPart(position, int(fields[b"stamp"]), records, fields[b"changes"])
