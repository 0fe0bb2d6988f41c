"""The events that a store keeps, and which snapshot they were applied to.

With both, any position of the live graph can be made again. docs/formats.md describes the files.
"""

import json
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatch
from typing import Any, NamedTuple

import xxhash

from graphexp.common.durable import sync
from graphexp.errors import PositionError, SnapshotError
from graphexp.storage import BucketPath, Location, LocationLike, location_of, locked, update_file
from graphexp.v1 import log_pb2

FOLDER = "events"
FORMAT_VERSION = 1
FULL_SEGMENT_BYTES = 1 << 20
"""The last segment is written anew as events come, until it has this size."""

_EPOCHS = "epochs.json"
_SEGMENT_NAMES = "[0-9]*.bin"


class Epoch(NamedTuple):
    """The positions at which one snapshot served."""

    snapshot_id: str
    folded: int
    """The snapshot's own position."""
    since: int
    """The first position at which it served."""
    started: float
    """When that was, in Unix seconds."""


class Segment(NamedTuple):
    """Consecutive events, as a file of the archive or an entry of the log holds them."""

    first: int
    last: int
    stamp: int
    """When the log took the last of them, in Unix microseconds. It tells two histories apart."""
    serialised: bytes
    """An `EventBatch`."""

    def events(self) -> Sequence[log_pb2.LoggedEvent]:
        return log_pb2.EventBatch.FromString(self.serialised).events


def join_segments(segments: Sequence[Segment]) -> Segment:
    """Make one segment of consecutive ones."""
    serialised = b"".join(segment.serialised for segment in segments)
    return Segment(segments[0].first, segments[-1].last, segments[-1].stamp, serialised)


class Archive:
    """The archive in the store at `root`. It is empty until the store has been live."""

    def __init__(self, root: LocationLike) -> None:
        self.root = location_of(root)
        self._folder = self.root / FOLDER

    def epochs(self) -> list[Epoch]:
        """Oldest first."""
        path = self._folder / _EPOCHS
        if not path.is_file():
            return []
        with _reading(path):
            return _parse_epochs(path, path.read_bytes())

    def epoch_at(self, position: int) -> Epoch:
        """Return the epoch of a position. Raises a `PositionError` if the archive lacks it."""
        epochs = self.epochs()
        if not epochs:
            raise PositionError(
                f"{self.root} has no archived events. Give the store that was served with --live."
            )
        if position < epochs[0].since:
            raise PositionError(
                f"Position {position} is no longer kept; the oldest is {epochs[0].since}. To keep "
                "more, give `graphexp snapshots clean` a larger --appeal-days."
            )
        if position > (last := self.last_position()):
            raise PositionError(
                f"Position {position} is not archived; the newest is {last}. Check it, or try "
                "again: a worker archives each event within seconds."
            )
        return next(epoch for epoch in reversed(epochs) if epoch.since <= position)

    def last_position(self) -> int:
        newest, epochs = self.last_segment(), self.epochs()
        return max(newest.last if newest else 0, epochs[-1].folded if epochs else 0)

    def last_segment(self) -> Segment | None:
        paths = self._segment_paths()
        return _read_segment(paths[-1]) if paths else None

    def first_position(self) -> int | None:
        paths = self._segment_paths()
        return _first_of(paths[0]) if paths else None

    def segments_after(self, position: int) -> Iterator[Segment]:
        """Yield the segments that hold later events. Raises if one is missing."""
        paths = self._segment_paths()
        skipped = sum(_first_of(path) <= position + 1 for path in paths[1:])
        for path in paths[skipped:]:
            segment = _read_segment(path)
            if segment.first > position + 1:
                raise SnapshotError(
                    f"{self._folder} lacks the events {position + 1} to {segment.first - 1}. "
                    "Restore their file from a backup."
                )
            if segment.last > position:
                yield segment
                position = segment.last

    def events_between(self, after: int, last: int) -> Iterator[Sequence[log_pb2.LoggedEvent]]:
        """Yield, in batches, the events from position `after + 1` to `last`."""
        segments = self.segments_after(after)
        while after < last:
            segment = next(segments, None)
            if segment is None:
                raise SnapshotError(
                    f"{self._folder} ends before position {last}. Restore it from a backup."
                )
            yield segment.events()[after + 1 - segment.first : last + 1 - segment.first]
            after = segment.last

    def add_epoch(self, epoch: Epoch) -> None:
        def with_epoch(epochs: list[Epoch]) -> list[Epoch]:
            return [*(known for known in epochs if known.since < epoch.since), epoch]

        with self._writing():
            self._change_epochs(with_epoch)

    def append(self, segment: Segment, *, in_new_file: bool) -> None:
        """Add the next events. Nothing happens if another process has added some meanwhile."""
        with self._writing():
            newest = self.last_segment()
            if newest and newest.last >= segment.first:
                return
            has_room = newest and len(newest.serialised) < FULL_SEGMENT_BYTES and not in_new_file
            if newest and has_room and newest.last + 1 == segment.first:
                segment = join_segments([newest, segment])
            _write_segment(self._folder / f"{segment.first:020}.bin", segment)

    def set_aside_after(self, position: int) -> None:
        """Rename the files of later events, which belong to a history that the log has lost."""
        with self._writing():
            for path in reversed(self._segment_paths()):
                if _first_of(path) > position:
                    self._rename(path, f"{path.stem}.{time.time():.0f}.lost")

    def snapshots_served_within(self, seconds: float) -> set[str]:
        """Return the ids of the snapshots that answered within the last `seconds`, or still do."""
        needed = set()
        ended = time.time()
        cutoff = ended - seconds
        for epoch in reversed(self.epochs()):
            if ended >= cutoff:
                needed.add(epoch.snapshot_id)
            ended = epoch.started
        return needed

    def forget_before(self, snapshot_ids: Collection[str]) -> int:
        """Delete the events that none of these snapshots needs, and return their number."""

        def without_oldest(epochs: list[Epoch]) -> list[Epoch]:
            while len(epochs) > 1 and epochs[0].snapshot_id not in snapshot_ids:
                del epochs[0]
            return epochs

        if not self.epochs():
            return 0
        deleted = 0
        with self._writing():
            self._change_epochs(without_oldest)
            folded_into_all = min(epoch.folded for epoch in self.epochs())
            for path in self._segment_paths():
                segment = _read_segment(path)
                if segment.last > folded_into_all:
                    break
                path.unlink()
                deleted += segment.last - segment.first + 1
        return deleted

    def _segment_paths(self) -> list[Location]:
        if isinstance(self._folder, BucketPath):
            paths = (stored.path for stored in self._folder.objects())
            return [path for path in sorted(paths) if fnmatch(path.name, _SEGMENT_NAMES)]
        return [*sorted(self._folder.glob(_SEGMENT_NAMES))]

    def _rename(self, path: Location, name: str) -> None:
        if isinstance(path, BucketPath):
            (self._folder / name).write_bytes(path.read_bytes())
            path.unlink()
        else:
            path.rename(path.with_name(name))

    def _change_epochs(self, change: Callable[[list[Epoch]], list[Epoch]]) -> None:
        path = self._folder / _EPOCHS

        def changed(content: bytes | None) -> bytes:
            epochs = change([] if content is None else _parse_epochs(path, content))
            listed = [epoch._asdict() for epoch in epochs]
            stored = {"format": "graphexp-epochs", "version": FORMAT_VERSION, "epochs": listed}
            return json.dumps(stored, indent=1).encode()

        update_file(path, changed)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        if isinstance(self._folder, BucketPath):
            yield
            return
        try:
            self._folder.mkdir(exist_ok=True)
            with locked(self._folder):
                for draft in self._folder.glob(".*.partial"):  # A killed writer has left it.
                    draft.unlink()
                yield
                sync(self._folder)
        except OSError as error:
            raise SnapshotError(
                f"Cannot write to {self._folder}: {error.strerror}. Free some space, or let this "
                "process write to the store."
            ) from None


def _first_of(path: Location) -> int:
    with _reading(path):
        return int(path.stem)


def _parse_epochs(path: Location, content: bytes) -> list[Epoch]:
    with _reading(path):
        return [Epoch(**entry) for entry in _checked(json.loads(content))["epochs"]]


def _read_segment(path: Location) -> Segment:
    with _reading(path):
        return _parse_segment(path, path.read_bytes())


def _parse_segment(path: Location, content: bytes) -> Segment:
    with _reading(path):
        line, _, serialised = content.partition(b"\n")
        header = _checked(json.loads(line))
        if xxhash.xxh3_128_hexdigest(serialised) != header["xxh3"]:
            raise ValueError("the checksum differs")
        return Segment(_first_of(path), int(header["last"]), int(header["stamp"]), serialised)


def _write_segment(path: Location, segment: Segment) -> None:
    """A bucket has no lock, so a slow writer may find more events there by now. They stay."""
    header = {
        "format": "graphexp-events",
        "version": FORMAT_VERSION,
        "last": segment.last,
        "stamp": segment.stamp,
        "xxh3": xxhash.xxh3_128_hexdigest(segment.serialised),
    }

    def longer_one(content: bytes | None) -> bytes | None:
        if content is not None and _parse_segment(path, content).last >= segment.last:
            return None
        return json.dumps(header).encode() + b"\n" + segment.serialised

    update_file(path, longer_one)


def _checked(header: dict[str, Any]) -> dict[str, Any]:
    if header["version"] > FORMAT_VERSION:
        raise SnapshotError("The store's events are in a newer format. Upgrade graphexp-audit.")
    return header


@contextmanager
def _reading(path: Location) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError):
        raise SnapshotError(f"{path} is unreadable or damaged. Restore it from a backup.") from None
