"""How a service starts the log, and adds callers' events to it."""

import time
from collections.abc import Sequence
from enum import StrEnum
from typing import Any, NamedTuple

from graphexp.engine.live.admission import Admission
from graphexp.engine.live.archive import Archive, Epoch
from graphexp.engine.snapshot import Snapshot
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import Link
from graphexp.runtime.job_queue.script import Command
from graphexp.runtime.live_log import candidates
from graphexp.runtime.live_log.candidates import Candidate
from graphexp.runtime.live_log.scripts import LOG_VERSION, LiveScript
from graphexp.runtime.live_log.settings import LiveSettings
from graphexp.v1 import audit_pb2 as pb


class Fate(StrEnum):
    """What became of one event."""

    ACCEPTED = "a"
    REPEATED = "r"
    TAKEN_ID = "t"
    REMOVED_ID = "g"
    UNKNOWN_REVIEW = "u"


class Refusal(StrEnum):
    """Why none of some events was looked at."""

    STALE = "stale"
    """They were checked against a snapshot that no longer serves, or the log is gone."""
    LAGGING = "lagging"
    FULL = "full"


class Appended(NamedTuple):
    position: int
    """The end of the log afterwards."""
    fates: str
    """A `Fate` for each event."""


_OPEN = LiveScript("open", LOG_VERSION=LOG_VERSION)
_APPEND = LiveScript(
    "append",
    PRESENT=candidates.PRESENT,
    REMOVED=candidates.REMOVED,
    DIGEST_LENGTH=candidates.DIGEST_LENGTH,
    **{fate.name: fate.value for fate in Fate},
)


def first_epoch(snapshot: Snapshot) -> Epoch:
    """That of a store that has never been live."""
    return Epoch(snapshot.id, snapshot.position, snapshot.position, time.time())


def open_log(link: Link, keys: Keys, archive: Archive, epoch: Epoch, admission: Admission) -> int:
    """Start the log where the store's archive ends, unless another service has just done so.

    `admission` is that of the epoch's snapshot. Returns the number of events that were restored.
    """
    segments = list(archive.segments_after(epoch.folded))
    known: dict[str, str] = {}
    for segment in segments:
        for event in pb.IngestRequest.FromString(segment.serialised).events:
            if event.WhichOneof("kind"):  # The others are the workers' own.
                candidates.remember(known, candidates.describe_event(event, admission))
    counts = [segment.last - segment.first + 1 for segment in segments]
    was_opened = _OPEN.run(
        link,
        keys,
        snapshot=epoch.snapshot_id,
        folded=epoch.folded,
        since=epoch.since,
        started_us=round(1e6 * epoch.started),
        segments=[segment.serialised for segment in segments],
        counts=counts,
        stamps=[segment.stamp for segment in segments],
        seen_fields=list(known),
        seen_values=list(known.values()),
    )
    return sum(counts) if was_opened else 0


def append_command(
    keys: Keys, settings: LiveSettings, snapshot_id: str, events: Sequence[Candidate]
) -> Command:
    """The command that appends events which were checked against this snapshot."""
    return _APPEND.command(
        keys,
        snapshot=snapshot_id,
        max_lag=settings.max_lag,
        max_log_events=settings.max_log_events,
        fields=[event.field for event in events],
        wanted=[event.wanted for event in events],
        stored=[event.stored for event in events],
        events=[event.serialised for event in events],
    )


def read_append_reply(reply: list[Any]) -> Appended | Refusal:
    outcome, *details = reply
    if outcome != b"done":
        return Refusal(outcome.decode())
    position, fates = details
    return Appended(position, fates.decode())
