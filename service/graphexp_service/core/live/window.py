"""The journal of the sliding window, from which the running audit is worked out."""

from array import array
from bisect import bisect_right
from collections import deque
from typing import NamedTuple

import numpy as np

from graphexp.engine.auditing.running import RunningGroup, WindowJournal, running_rates
from graphexp.runtime.live_log.changes import JournalPart
from graphexp.v1 import audit_pb2 as pb

_RECENT_CHANGES = 20
_MICROSECONDS_PER_SECOND = 1e6


class TimedChange(NamedTuple):
    change: pb.VerdictUpdate
    time: float
    """When the log took its event, in Unix seconds."""


class Window:
    """The event loop changes it. Another thread may ask for the `rates`."""

    def __init__(self) -> None:
        self.position = 0
        """The last event that it holds."""
        self.start = 0
        """The last event that it has forgotten."""
        self._journal = bytearray()
        # For each part of the journal: its last position, its stamp and its length.
        self._positions, self._stamps, self._lengths = array("q"), array("q"), array("q")
        self._parts_with_changes: deque[JournalPart] = deque(maxlen=_RECENT_CHANGES)
        self._edits = 0
        self._rates_after: tuple[int, dict[str, list[RunningGroup]]] = -1, {}

    def add(self, part: JournalPart) -> None:
        self.position = part.position
        if part.records:
            self._journal += part.records
            self._positions.append(part.position)
            self._stamps.append(part.stamp)
            self._lengths.append(len(part.records))
            self._edits += 1
        if part.changes:
            self._parts_with_changes.append(part)

    def forget_up_to(self, position: int) -> None:
        self.start = position
        if parts := bisect_right(self._positions, position):
            del self._journal[: sum(self._lengths[:parts])]
            del self._positions[:parts], self._stamps[:parts], self._lengths[:parts]
            self._edits += 1
        while self._parts_with_changes and self._parts_with_changes[0].position <= position:
            self._parts_with_changes.popleft()

    def rates(self) -> dict[str, list[RunningGroup]]:
        edits = self._edits
        if self._rates_after[0] != edits:
            self._rates_after = edits, running_rates(bytes(self._journal))
        return self._rates_after[1]

    def journal(self) -> WindowJournal:
        """A copy, which another thread may work on."""
        return WindowJournal(
            position=self.position,
            records=bytes(self._journal),
            part_ends=np.cumsum(np.array(self._lengths)),
            part_positions=np.array(self._positions),
            part_times=np.array(self._stamps) / _MICROSECONDS_PER_SECOND,
        )

    def recent_changes(self) -> list[TimedChange]:
        """The last few changes of verdict, newest first."""
        recent: list[TimedChange] = []
        for part in reversed(self._parts_with_changes):
            if wanted := _RECENT_CHANGES - len(recent):
                changes = pb.WatchVerdictsResponse.FromString(part.changes).changes[-wanted:]
                time = part.stamp / _MICROSECONDS_PER_SECOND
                recent += [TimedChange(change, time) for change in reversed(changes)]
        return recent
