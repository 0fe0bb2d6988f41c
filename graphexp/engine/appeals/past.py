"""What one pass over a store's ledger tells: the events about a review, and the time of any."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.ledger.segments import Segment
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

_MICROSECONDS = 1e6
_FIRST, _LAST, _STAMP = range(3)

PlacedEvent = tuple[int, log_pb2.LoggedEvent]


class When(NamedTuple):
    """Bounds in Unix seconds. They are equal where the time is known."""

    earliest: float = -math.inf
    latest: float = math.inf

    def entry(self, kind: str, position: int) -> pb.HistoryEntry:
        entry = pb.HistoryEntry(kind=kind, position=position)
        if self.earliest == self.latest:
            entry.time = self.latest
            return entry
        if math.isfinite(self.earliest):
            entry.not_before = self.earliest
        if math.isfinite(self.latest):
            entry.not_after = self.latest
        return entry


class Past:
    """The events up to the position `last`. Without a ledger there are none."""

    def __init__(self, ledger: Ledger | None, last: int, review_id: str) -> None:
        self.ledger, self.last = ledger, last
        self.own_events: list[PlacedEvent] = []
        """The review's arrivals, removals, reinstatements and scores, oldest first."""
        digest, appends = id_digest(review_id), [np.zeros((0, 3), np.int64)]
        # Every event has the id of its review as field 1, so most files need not be parsed.
        traces = pb.Removal(review_id=review_id), log_pb2.Forgotten(review=digest)
        wanted = [trace.SerializeToString() for trace in traces]
        for segment in self.segments_after(0):
            appends.append(segment.appends())
            if any(each in segment.serialised for each in wanted):
                self.own_events += (
                    (position, event)
                    for position, event in self._events_in(segment)
                    if _is_about(event, review_id, digest)
                )
        self._appends = np.concatenate(appends)
        self.now = max(time.time(), self._appends[:, _STAMP].max(initial=0) / _MICROSECONDS)
        """Redis's clock may be ahead of this machine's."""

    def segments_after(self, position: int) -> Iterator[Segment]:
        if self.ledger and position < self.last:
            for segment in self.ledger.segments_after(max(position, self.ledger.missing_up_to())):
                yield segment
                if segment.last >= self.last:
                    return

    def events_after(self, position: int) -> Iterator[PlacedEvent]:
        for segment in self.segments_after(position):
            yield from self._events_in(segment)

    def when(self, position: int) -> When:
        """When the log took an event. Position 0 stands for all that came before the first."""
        row = int(self._appends[:, _LAST].searchsorted(position))
        if row == len(self._appends):
            return When()
        latest = self._appends.item(row, _STAMP) / _MICROSECONDS
        if self._appends.item(row, _FIRST) <= position:
            return When(latest, latest)
        earliest = self._appends.item(row - 1, _STAMP) / _MICROSECONDS if row else -math.inf
        return When(earliest, latest)

    def position_at(self, moment: float) -> int:
        """Return the last event that is known to have been taken by then; 0 if there is none."""
        rows = int((self._appends[:, _STAMP] / _MICROSECONDS).searchsorted(moment, "right"))
        return min(self._appends.item(rows - 1, _LAST), self.last) if rows else 0

    def _events_in(self, segment: Segment) -> Iterator[PlacedEvent]:
        return zip(range(segment.first, self.last + 1), segment.events(), strict=False)


def is_removal(event: log_pb2.LoggedEvent) -> bool:
    """Of an event about a review. `clean` leaves only a digest of a removal."""
    return event.WhichOneof("kind") in ("removal", "forgotten")


def _is_about(event: log_pb2.LoggedEvent, review_id: str, digest: int) -> bool:
    kind = event.WhichOneof("kind")
    if kind in ("review", "removal", "reinstatement", "score"):
        return bool(getattr(event, kind).review_id == review_id)
    return kind == "forgotten" and event.forgotten.review == digest
