"""Copies published events from the log into the store's ledger."""

from collections.abc import Iterator

from graphexp.engine.live.ledger.ledger import FULL_FILE_EVENTS, End, Ledger
from graphexp.engine.live.ledger.segments import Segment, join_segments
from graphexp.runtime.live_log.head import Head
from graphexp.runtime.live_log.log import EventLog
from graphexp.runtime.live_log.opening import agreed_end, check_is_log_of


def archive_published(ledger: Ledger, event_log: EventLog, head: Head) -> int | None:
    """Bring the ledger up to the published position, and return where it then ends.

    Returns None if the log does not go on from the ledger, or if another writer has come between.
    """
    check_is_log_of(ledger, head)
    end = agreed_end(event_log, ledger, head)
    if end is None:
        return None
    ledger.record_epoch(head.epoch)
    for segment in _segments(event_log, end.position, head.published):
        if not ledger.append(segment, end):
            return None
        end = End(segment.last, segment.stamp)
    return end.position


def _segments(event_log: EventLog, after: int, last: int) -> Iterator[Segment]:
    """Yield the log's events in pieces of about a file's size."""
    gathered: list[Segment] = []
    for entries in event_log.entries_between(after, last):
        for entry in entries:
            gathered.append(entry.segment)
            if entry.segment.last == last or entry.segment.last - after >= FULL_FILE_EVENTS:
                yield join_segments(gathered)
                gathered, after = [], entry.segment.last
