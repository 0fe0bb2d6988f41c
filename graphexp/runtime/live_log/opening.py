"""Makes the log continue the store's ledger, whatever Redis has come back with."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, repeat
from typing import NamedTuple

from graphexp.engine.live.admission import Admission
from graphexp.engine.live.ledger import End, Ledger
from graphexp.engine.live.ledger.erased_events import Sieve, without_shared_links
from graphexp.engine.live.ledger.segments import Segment, is_from_caller, needs_folding
from graphexp.engine.snapshot import store
from graphexp.engine.snapshot.erased import read_erased
from graphexp.errors import SnapshotError
from graphexp.runtime.live_log import candidates
from graphexp.runtime.live_log.head import Head
from graphexp.runtime.live_log.log import RESTORED, EventLog
from graphexp.runtime.live_log.scripts import LOG_VERSION, LiveScript
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

_OPEN = LiveScript("open", LOG_VERSION=LOG_VERSION, RESTORED=RESTORED)
_COMPARE = LiveScript("compare")
_MARK_PARTED = LiveScript("mark_parted")
_MARK_AGREED = LiveScript("mark_agreed", LOG_VERSION=LOG_VERSION)

_Matter = tuple[str, str]


class Opened(NamedTuple):
    restored: int
    """The number of events that the ledger gave to the log."""
    rescued: int
    """The number that only the old log had, and that now follow the ledger's."""


def agreed_end(log: EventLog, ledger: Ledger, head: Head) -> End | None:
    """Return the ledger's end if the log goes on from it. Otherwise close the log to new events."""
    end = ledger.end()
    compare = partial(_COMPARE.run, log.redis, log.keys, opened_us=head.opened_us)
    while (outcome := compare(position=end.position, stamp=end.stamp)) == b"trimmed":
        earlier_end, end = end, ledger.end()  # A compaction may have ended meanwhile.
        if end == earlier_end:
            raise SnapshotError(
                f"The store is older than Redis: its ledger ends at position {end.position}, "
                "before the log begins. Restore a newer copy of the store. If there is none, empty "
                "Redis to go on from this one."
            )
    if outcome == b"agrees":
        return end
    _MARK_PARTED.run(log.redis, log.keys, opened_us=head.opened_us)
    return None


def check_is_log_of(ledger: Ledger, head: Head) -> None:
    """Refuse another store's log, which must neither be replaced nor give this one its events."""
    if head.ledger_id:
        is_own = head.ledger_id == ledger.id()
    else:  # Version 1 does not name its ledger.
        is_own = store.holds_snapshot(store.folder_of(ledger.root, head.epoch.snapshot_id))
    if not is_own:
        raise SnapshotError(
            f"Redis holds the live graph of another store than {ledger.root}. Give this one a "
            "--namespace or a --data-dir of its own."
        )


def mark_agreed(log: EventLog, head: Head, ledger_id: str) -> None:
    _MARK_AGREED.run(log.redis, log.keys, opened_us=head.opened_us, ledger=ledger_id)


def open_log(
    log: EventLog, ledger: Ledger, parted: Head | None, admission_for: Callable[[str], Admission]
) -> Opened | None:
    """Start the log where the ledger ends, in place of one that has `parted` from it, if any.

    Returns None if another process has come between.
    """
    end = ledger.end()
    epoch = ledger.epoch_at(end.position)
    admission = admission_for(epoch.snapshot_id)
    segments = list(ledger.segments_after(epoch.folded))
    if segments and segments[-1].last != end.position:
        return None
    known: dict[str, str] = {}
    for segment in segments:
        for event in pb.IngestRequest.FromString(segment.serialised).events:
            if event.WhichOneof("kind"):  # The others are the workers' own.
                candidates.remember(known, candidates.describe_event(event, admission))
    restored = end.position - epoch.folded

    rescued = []
    sieve = Sieve(without_shared_links(read_erased(ledger.root), admission.snapshot, segments))
    for logged in _only_in_log(log, ledger, parted, end, sieve) if parted else ():
        event = pb.Event.FromString(logged.SerializeToString())
        candidate = candidates.describe_event(event, admission)
        if candidates.is_news(known, candidate):
            candidates.remember(known, candidate)
            rescued.append(logged)
    if rescued:
        stamp = max(time.time_ns() // 1000, end.stamp + 1)
        segments.append(Segment.of(end.position + 1, rescued, stamp))
        ledger.record_epoch(epoch)
        if not ledger.append(segments[-1], end):
            return None

    was_opened = _OPEN.run(
        log.redis,
        log.keys,
        replaces=parted.opened_us if parted else "",
        ledger=ledger.id(),
        snapshot=epoch.snapshot_id,
        folded=epoch.folded,
        since=epoch.since,
        started_us=round(1e6 * epoch.started),
        stamp=segments[-1].stamp if segments else end.stamp,
        segments=[segment.serialised for segment in segments],
        counts=[segment.event_count for segment in segments],
        stamps=[segment.stamp for segment in segments],
        has_news=int(any(needs_folding(event) for each in segments for event in each.events())),
        seen_fields=list(known),
        seen_values=list(known.values()),
    )
    return Opened(restored, len(rescued)) if was_opened else None


def _only_in_log(
    log: EventLog, ledger: Ledger, head: Head, end: End, sieve: Sieve
) -> list[log_pb2.LoggedEvent]:
    """Return the callers' events that the log took after it had parted from the ledger.

    One is left out if the ledger may have a later word on the same matter, or if it is erased.
    """
    after = min(max(head.epoch.folded, ledger.missing_up_to()), end.position)
    sieve.look_ahead(event for _stamp, event in _stamped_events(log, head, after))
    in_ledger = chain.from_iterable(ledger.events_between(after, end.position))
    own: list[tuple[int, log_pb2.LoggedEvent]] = []
    contested: set[_Matter | None] = set()
    for (stamp, event), other in zip(
        _stamped_events(log, head, after), chain(in_ledger, repeat(None)), strict=False
    ):
        if not sieve.keeps(event):
            event.forgotten.SetInParent()
        if own or other is None or (event != other and not other.HasField("forgotten")):
            own.append((stamp, event))
            contested.add(_matter_of(other) if other else None)
    if own:
        contested.update(map(_matter_of, in_ledger))
    contested.discard(None)

    def is_overruled(stamp: int, event: log_pb2.LoggedEvent) -> bool:
        return _matter_of(event) in contested and stamp <= end.stamp

    return [
        event for stamp, event in own if is_from_caller(event) and not is_overruled(stamp, event)
    ]


def _matter_of(event: log_pb2.LoggedEvent) -> _Matter | None:
    """What an event settles, if a later one can undo that."""
    kind = event.WhichOneof("kind")
    if kind == "label":
        return "label", event.label.review_id
    if kind == "score":
        return f"score by {event.score.detector}", event.score.review_id
    if kind == "decision":
        return f"decision on a {event.decision.kind}", event.decision.target_id
    if kind in ("removal", "reinstatement"):
        return "presence", event.removal.review_id or event.reinstatement.review_id
    return None


def _stamped_events(
    log: EventLog, head: Head, after: int
) -> Iterator[tuple[int, log_pb2.LoggedEvent]]:
    for entries in log.entries_between(head.epoch.folded, head.position):
        for entry in entries:
            for event in entry.segment.after(after).events():
                yield entry.segment.stamp, event
