"""Where the live graph stands."""

from dataclasses import dataclass

from graphexp.engine.live.ledger import Epoch
from graphexp.errors import SnapshotError
from graphexp.runtime.job_queue.connection.blocking import RedisConnection, as_dict
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log.scripts import LOG_VERSION, LiveScript
from graphexp.runtime.live_log.settings import LiveSettings

_READ_HEAD = LiveScript("read_head")
_MICROSECONDS_PER_SECOND = 1e6


@dataclass(frozen=True, kw_only=True)
class Compaction:
    """One that has begun."""

    position: int
    """The last event that it folds."""
    seconds: float
    """Since it began."""
    snapshot_id: str
    """Of its result; empty until that is in the store."""
    is_switching: bool
    """Whether the event that makes that snapshot serve is in the log."""


@dataclass(frozen=True, kw_only=True)
class Head:
    opened_us: int
    """When the log was started. It changes if Redis loses it."""
    ledger_id: str
    """That of the ledger which it continues. Version 1 has none."""
    has_parted: bool
    """Whether the ledger was found to have events that the log lacks."""
    position: int
    """The last event in the log."""
    stamp: int
    """That of the last entry."""
    last_event: int
    """The last event that a caller sent, or the last expiry."""
    published: int
    """The last event whose changes a worker has stored."""
    expired: int
    """The last event whose changes have been deleted again."""
    is_unsettled: bool
    epoch: Epoch
    """That of the snapshot that serves. The log starts after its `folded`."""
    lag_seconds: float
    """The age of the oldest event that is not published; 0 if there is none."""
    waiting_seconds: float | None
    """The age of the oldest event of a caller's that no compaction has taken up."""
    compaction: Compaction | None
    compactions: int
    """The number that have ended."""
    settings: LiveSettings | None
    """None while no service runs with --live."""


def read_head(redis: RedisConnection, keys: Keys) -> Head | None:
    """Returns None if no service has made this Redis live."""
    reply = _READ_HEAD.run(redis, keys)
    if not reply:
        return None
    names_and_values, settings, now_us, unapplied_us = reply
    stored = {name.decode(): value.decode() for name, value in as_dict(names_and_values).items()}
    if int(stored["version"]) > LOG_VERSION:
        raise SnapshotError("The live graph's log is in a newer format. Upgrade graphexp-audit.")

    def seconds_since(stamp: str | bytes) -> float:
        return max(now_us - int(stamp), 0) / _MICROSECONDS_PER_SECOND

    compaction = None
    if "folding" in stored:
        compaction = Compaction(
            position=int(stored["folding"]),
            seconds=seconds_since(stored["folding_since_us"]),
            snapshot_id=stored.get("next", ""),
            is_switching="switch_at" in stored,
        )
    started = int(stored["started_us"]) / _MICROSECONDS_PER_SECOND
    waiting_since = stored.get("waiting_since_us")
    return Head(
        opened_us=int(stored["opened_us"]),
        ledger_id=stored.get("ledger", ""),
        has_parted="parted" in stored,
        position=int(stored["position"]),
        stamp=int(stored["stamp"]),
        last_event=int(stored["last_event"]),
        published=int(stored["published"]),
        expired=int(stored["expired"]),
        is_unsettled=stored.get("unsettled") == "1",
        epoch=Epoch(stored["snapshot"], int(stored["folded"]), int(stored["since"]), started),
        lag_seconds=seconds_since(unapplied_us) if unapplied_us else 0.0,
        waiting_seconds=seconds_since(waiting_since) if waiting_since else None,
        compaction=compaction,
        compactions=int(stored.get("compactions", 0)),
        settings=LiveSettings.parse(settings) if settings else None,
    )
