"""A store's ledger: every event of its live graph, and which snapshot served at each position.

Whatever it holds has happened. Events are only ever added at its end, and keep their positions.
docs/formats.md describes the files.
"""

import secrets
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatch
from functools import partial
from typing import NamedTuple

from graphexp.common.durable import sync
from graphexp.engine.live.ledger import segments
from graphexp.engine.live.ledger.segments import Segment
from graphexp.engine.snapshot import Snapshot, open_snapshot, store
from graphexp.errors import PositionError, SnapshotError
from graphexp.storage import BucketPath, Location, LocationLike, location_of, locked, update_file
from graphexp.v1 import log_pb2

FOLDER = "events"
FULL_FILE_EVENTS = 10_000
"""The last file is written anew as events come, until it has so many.

That depends on the file alone, so two writers always go for the same one, and only one succeeds.
"""

_EPOCHS = "epochs.json"
_SEGMENT_NAMES = "[0-9]*.bin"
_LOST_NAMES = "[0-9]*.lost"  # Version 1 gave these to the files of events that Redis had lost.

Events = Sequence[log_pb2.LoggedEvent]


class Epoch(NamedTuple):
    """The positions at which one snapshot served."""

    snapshot_id: str
    folded: int
    """The snapshot's own position."""
    since: int
    """The first position at which it served."""
    started: float
    """When that was, in Unix seconds."""


class End(NamedTuple):
    """The ledger's last event."""

    position: int
    stamp: int
    """That of the segment which ends there; 0 if there is none."""


@dataclass
class _Contents:
    """What the file of the epochs holds."""

    ledger_id: str = ""
    epochs: list[Epoch] = field(default_factory=list)


class Ledger:
    """The ledger of the store at `root`. It is empty until the store has been live."""

    def __init__(self, root: LocationLike) -> None:
        self.root = location_of(root)
        self.folder = self.root / FOLDER
        self._last_path: Location | None = None

    def begin(self, current: Snapshot) -> str:
        """Make the store a live one, unless it is. Returns the id that its log must carry."""

        def with_id_and_first_epoch(contents: _Contents) -> None:
            first = Epoch(current.id, current.position, current.position, time.time())
            contents.epochs = contents.epochs or [first]
            contents.ledger_id = contents.ledger_id or secrets.token_hex(8)

        if not self.id():
            self._change_contents(with_id_and_first_epoch)
        return self.id()

    def id(self) -> str:
        """Empty until `begin` has been called."""
        return self._contents().ledger_id

    def epochs(self) -> list[Epoch]:
        """Oldest first."""
        return self._contents().epochs

    def epoch_at(self, position: int) -> Epoch:
        """Return the epoch of a position. Raises a `PositionError` if the ledger lacks it."""
        last, epochs = self.last_position(), self.epochs()
        if not epochs:
            raise PositionError(
                f"{self.root} has no archived events. Give the store that was served with --live."
            )
        if position < epochs[0].since:
            raise PositionError(
                f"Position {position} is no longer kept; the oldest is {epochs[0].since}. To keep "
                "more, give `graphexp snapshots clean` a larger --appeal-days."
            )
        if position > last:
            raise PositionError(
                f"Position {position} is not archived; the newest is {last}. Check it, or try "
                "again: a worker archives each event within seconds."
            )
        return next(epoch for epoch in reversed(epochs) if epoch.since <= position)

    def end(self) -> End:
        return self._end_with(self._last_segment())

    def last_position(self) -> int:
        return self.end().position

    def missing_up_to(self) -> int:
        """Return the position after which it has every event.

        That is above 0 if the graph began on a snapshot of another store, or if a release that
        wrote version 1 has cleaned this one.
        """
        paths = self._segment_paths()
        return segments.first_of(paths[0]) - 1 if paths else self.last_position()

    def segments_after(self, position: int) -> Iterator[Segment]:
        """Yield the later events. Raises if one is missing."""
        paths = self._segment_paths()
        skipped = sum(segments.first_of(path) <= position + 1 for path in paths[1:])
        for path in paths[skipped:]:
            segment = segments.read_segment(path)
            if segment.first > position + 1:
                raise SnapshotError(
                    f"{self.folder} lacks the events {position + 1} to {segment.first - 1}. "
                    "Restore their file from a backup."
                )
            if segment.last > position:
                yield segment.after(position)
                position = segment.last

    def events_between(self, after: int, last: int) -> Iterator[Events]:
        """Yield, in batches, the events from position `after + 1` to `last`."""
        later = self.segments_after(after)
        while after < last:
            segment = next(later, None)
            if segment is None:
                raise SnapshotError(
                    f"{self.folder} ends before position {last}. Restore it from a backup."
                )
            yield segment.events()[: last + 1 - segment.first]
            after = segment.last

    def has_news_for(self, snapshot: Snapshot) -> bool:
        """Whether it holds a caller's event or an expiry that one of its snapshots lacks."""
        if not self.epochs():
            return False
        batches = self.events_between(snapshot.position, self.last_position())
        return any(segments.needs_folding(event) for events in batches for event in events)

    def append(self, added: Segment, after: End) -> bool:
        """Add the next events. Returns False, and does nothing, unless the ledger ends there."""
        assert added.first == after.position + 1
        was_added = False

        def extended(path: Location, content: bytes | None) -> bytes | None:
            nonlocal was_added
            held = [] if content is None else [segments.parse_segment(path, content)]
            was_added = all(End(segment.last, segment.stamp) == after for segment in held)
            joined = segments.join_segments([*held, added])
            return segments.file_content(joined) if was_added else None

        with writing(self.folder):
            newest = self._last_segment()
            if self._end_with(newest) != after:
                return False
            first = added.first
            if newest and newest.last == after.position and newest.event_count < FULL_FILE_EVENTS:
                first = newest.first
            path = self.folder / segments.file_name(first)
            update_file(path, partial(extended, path))
        return was_added

    def rewrite(self, last: int, change: Callable[[Segment], Segment]) -> None:
        """Put `change(segment)` in place of each file that has an event up to `last`."""
        paths = [path for path in self._segment_paths() if segments.first_of(path) <= last]
        self._rewrite(paths, change)

    def lost_segments(self) -> Iterator[Segment]:
        """Yield the events that an earlier release has set aside. They count for nothing."""
        return map(segments.read_segment, self._segment_paths(_LOST_NAMES))

    def rewrite_lost(self, change: Callable[[Segment], Segment]) -> None:
        self._rewrite(self._segment_paths(_LOST_NAMES), change)

    def replace_snapshot(self, old_id: str, new_id: str) -> None:
        """Let another snapshot stand for the one that served some epochs."""

        def replace(contents: _Contents) -> None:
            contents.epochs = [
                epoch._replace(snapshot_id=new_id) if epoch.snapshot_id == old_id else epoch
                for epoch in contents.epochs
            ]

        self._change_contents(replace)

    def record_epoch(self, epoch: Epoch) -> None:
        """Note the epoch that serves, before its first event is added.

        An epoch whose first event never came is dropped.
        """
        last = self.last_position()

        def with_epoch(contents: _Contents) -> None:
            begun = {known.since: known for known in contents.epochs if known.since <= last}
            begun.setdefault(epoch.since, epoch)
            contents.epochs = [begun[since] for since in sorted(begun)]

        newest = self.epochs()[-1:]
        if [known._replace(started=epoch.started) for known in newest] != [epoch]:
            self._change_contents(with_epoch)

    def snapshots_served_within(self, seconds: float) -> set[str]:
        """Return the ids of the snapshots that answered within the last `seconds`, or still do."""
        needed, last = set(), self.last_position()
        ended = time.time()
        cutoff = ended - seconds
        for epoch in reversed(self.epochs()):
            if ended >= cutoff:
                needed.add(epoch.snapshot_id)
            if epoch.since <= last:
                ended = epoch.started
        return needed

    def drop_epochs_before(self, snapshot_ids: Collection[str]) -> None:
        """Drop the oldest epochs, up to the first that has one of these snapshots."""

        def without_oldest(contents: _Contents) -> None:
            while len(contents.epochs) > 1 and contents.epochs[0].snapshot_id not in snapshot_ids:
                del contents.epochs[0]

        self._change_contents(without_oldest)

    def _end_with(self, newest: Segment | None) -> End:
        folded = max((epoch.folded for epoch in self.epochs()), default=0)
        return (
            End(newest.last, newest.stamp) if newest and newest.last >= folded else End(folded, 0)
        )

    def _last_segment(self) -> Segment | None:
        """It goes on from the file that was the last before, since a ledger has many to list."""
        if self._last_path is None or not self._last_path.is_file():
            self._last_path = next(reversed(self._segment_paths()), None)
        path, segment = self._last_path, None
        while path is not None and path.is_file():
            self._last_path, segment = path, segments.read_segment(path)
            path = self.folder / segments.file_name(segment.last + 1)
        return segment

    def _segment_paths(self, names: str = _SEGMENT_NAMES) -> list[Location]:
        if isinstance(self.folder, BucketPath):
            paths = (stored.path for stored in self.folder.objects())
            return [path for path in sorted(paths) if fnmatch(path.name, names)]
        return [*sorted(self.folder.glob(names))]

    def _rewrite(self, paths: list[Location], change: Callable[[Segment], Segment]) -> None:
        def changed(path: Location, content: bytes | None) -> bytes | None:
            before = segments.parse_segment(path, content or b"")
            after = change(before)
            return None if after == before else segments.file_content(after)

        for path in paths:
            with writing(self.folder):
                update_file(path, partial(changed, path))

    def _contents(self) -> _Contents:
        path = self.folder / _EPOCHS
        with segments.reading(path):
            return self._parse_contents(path.read_bytes() if path.is_file() else None)

    def _parse_contents(self, content: bytes | None) -> _Contents:
        if content is None:
            return _Contents()
        with segments.reading(self.folder / _EPOCHS):
            stored = segments.parse_versioned(content)
            return _Contents(stored.get("id", ""), [Epoch(**entry) for entry in stored["epochs"]])

    def _change_contents(self, change: Callable[[_Contents], None]) -> None:
        def changed(content: bytes | None) -> bytes:
            contents = self._parse_contents(content)
            change(contents)
            epochs = [epoch._asdict() for epoch in contents.epochs]
            return segments.versioned("graphexp-epochs", id=contents.ledger_id, epochs=epochs)

        with writing(self.folder):
            update_file(self.folder / _EPOCHS, changed)


def open_with_ledger(source: Snapshot | LocationLike) -> tuple[Snapshot, Ledger | None]:
    """Open a snapshot. If it stands for a store whose ledger has later events, also return that."""
    snapshot = source if isinstance(source, Snapshot) else open_snapshot(source)
    if snapshot.store is None or not (ledger := Ledger(snapshot.store)).epochs():
        return snapshot, None
    if store.read_index(ledger.root).current != snapshot.id:
        snapshot = open_snapshot(ledger.root)
    return snapshot, ledger if ledger.has_news_for(snapshot) else None


@contextmanager
def writing(folder: Location) -> Iterator[None]:
    """Hold the lock of one of a live store's folders, and make what is written there durable."""
    if isinstance(folder, BucketPath):
        yield
        return
    try:
        folder.mkdir(exist_ok=True)
        with locked(folder):
            for draft in folder.glob(".*.partial"):  # A killed writer has left it.
                draft.unlink()
            yield
            sync(folder)
    except OSError as error:
        raise SnapshotError(
            f"Cannot write to {folder}: {error.strerror}. Free some space, or let this process "
            "write to the store."
        ) from None
