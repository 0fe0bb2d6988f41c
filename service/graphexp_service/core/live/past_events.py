"""Reads events again: from the store's ledger if they are compacted, and else from the log."""

from collections.abc import Iterable, Iterator

from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.ledger.segments import Segment
from graphexp.runtime.live_log.log import EventLog, LogMovedError
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2


def events_between(
    log: EventLog, ledger: Ledger, after: int, last: int
) -> Iterator[log_pb2.LoggedEvent]:
    """Yield the events from position `after + 1` to `last`. Both must end an entry of the log."""
    head = log.head()
    if head is None:
        raise LogMovedError
    folded = head.epoch.folded
    for events in ledger.events_between(after, min(folded, last)):
        yield from events
    for entries in log.entries_between(max(after, folded), last):
        for entry in entries:
            yield from entry.segment.events()


def reviews_among(
    events: Iterable[log_pb2.LoggedEvent], digests: Iterable[int]
) -> Iterator[tuple[int, pb.NewReview]]:
    """Yield the reviews whose ids have these digests, which is all that the journal has of them."""
    wanted = set(digests)
    for event in events:
        if event.HasField("review") and (digest := id_digest(event.review.review_id)) in wanted:
            yield digest, event.review


def segments_after(log: EventLog, ledger: Ledger, position: int) -> Iterator[Segment]:
    """Yield every later event. The ledger gives all that it has, since it is quicker to read."""
    head = log.head()
    if head is None:
        raise LogMovedError
    for segment in ledger.segments_after(position):
        yield segment
        position = segment.last
    for entries in log.entries_between(position, head.position):
        yield from (entry.segment for entry in entries)
