"""The journal of the sliding window, from which the running audit is worked out."""

import threading
from array import array
from bisect import bisect_right
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from graphexp.engine.audit.running.window import WindowJournal
from graphexp.engine.live import score_records
from graphexp.engine.live.journal import Journal
from graphexp.runtime.live_log.changes import JournalPart
from graphexp.v1 import audit_pb2 as pb

_RECENT_CHANGES = 20
_MICROSECONDS_PER_SECOND = 1e6


class TimedChange(NamedTuple):
    change: pb.VerdictUpdate
    time: float
    """When the log took its event, in Unix seconds."""


class _Records:
    """Packed records of one kind, from consecutive parts of the journal."""

    def __init__(self) -> None:
        self.packed = bytearray()
        # For each part that had any: its last position, and their length.
        self._positions, self._lengths = array("q"), array("q")

    def add(self, position: int, packed: bytes) -> None:
        if packed:
            self.packed.extend(packed)
            self._positions.append(position)
            self._lengths.append(len(packed))

    def forget_up_to(self, position: int) -> None:
        parts = bisect_right(self._positions, position)
        del self.packed[: sum(self._lengths[:parts])]
        del self._positions[:parts], self._lengths[:parts]


class _ShadowRecords(_Records):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.position = name, 0


class Window:
    """The event loop changes it. Another thread may ask for the `journal`."""

    def __init__(self) -> None:
        self.position = 0
        """The last event that it holds."""
        self.start = 0
        """The last event that it has forgotten."""
        self._reviews, self._labels = _Records(), _Records()
        self._scores: dict[str, _Records] = defaultdict(_Records)
        """By detector."""
        self._shadows: dict[str, _ShadowRecords] = {}
        """By id."""
        # For each part of the journal: its last position, and its stamp.
        self._positions, self._stamps = array("q"), array("q")
        self._parts_with_changes: deque[JournalPart] = deque(maxlen=_RECENT_CHANGES)
        self.edits = 0
        """It grows whenever the records change."""
        self._lock = threading.Lock()

    def add(self, part: JournalPart) -> None:
        with self._lock:
            self.position = part.position
            if any(part.records):
                self._positions.append(part.position)
                self._stamps.append(part.stamp)
                self._reviews.add(part.position, part.records.reviews)
                self._labels.add(part.position, part.records.labels)
                for detector, packed in score_records.unpack(part.records.scores).items():
                    self._scores[detector].add(part.position, packed)
                self.edits += 1
            if part.changes:
                self._parts_with_changes.append(part)

    def forget_up_to(self, position: int) -> None:
        with self._lock:
            self.start = position
            if parts := bisect_right(self._positions, position):
                del self._positions[:parts], self._stamps[:parts]
                others = *self._scores.values(), *self._shadows.values()
                for records in (self._reviews, self._labels, *others):
                    records.forget_up_to(position)
                self.edits += 1
            while self._parts_with_changes and self._parts_with_changes[0].position <= position:
                self._parts_with_changes.popleft()

    def keep_shadows(self, names: dict[str, str]) -> dict[str, int]:
        """Hold the shadows with these ids and names. Returns how far each one's records reach."""
        with self._lock:
            if self._shadows.keys() != names.keys():
                kept = self._shadows
                self._shadows = {key: kept.get(key, _ShadowRecords(names[key])) for key in names}
                self.edits += 1
            return {key: records.position for key, records in self._shadows.items()}

    def add_shadow_records(self, shadow_id: str, position: int, packed: bytes) -> None:
        """After a failover, a part may begin with records that are here already."""
        with self._lock:
            kept = self._shadows.get(shadow_id)
            if kept and position > kept.position:
                records = np.frombuffer(packed, score_records.RECORD)
                kept.add(position, records[records["position"] > kept.position].tobytes())
                kept.position = position
                self.edits += 1

    def detectors(self) -> list[str]:
        """The shadows, and the detectors that have scored a review within it."""
        return sorted(self._by_name())

    def _by_name(self) -> dict[str, _Records]:
        """A detector that sends scores keeps its name, if a shadow has that too."""
        shadows = {kept.name: kept for kept in self._shadows.values()}
        return shadows | {name: kept for name, kept in self._scores.items() if kept.packed}

    def records(self) -> Journal:
        """Without the scores, which `journal` has by detector."""
        return Journal(bytes(self._reviews.packed), bytes(self._labels.packed))

    def journal(self) -> WindowJournal:
        """A copy, which another thread may work on."""
        with self._lock:
            by_name = self._by_name()
            return WindowJournal(
                position=self.position,
                records=self.records(),
                part_positions=np.array(self._positions),
                part_times=np.array(self._stamps) / _MICROSECONDS_PER_SECOND,
                scores={name: bytes(kept.packed) for name, kept in by_name.items()},
                shadows=frozenset(
                    name for name, kept in by_name.items() if isinstance(kept, _ShadowRecords)
                ),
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
