"""Consecutive events, and the file in which the ledger keeps them. See docs/formats.md."""

import base64
import json
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
import xxhash

from graphexp.engine.graph.arrays import Ints
from graphexp.errors import SnapshotError
from graphexp.storage import Location
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

FORMAT_VERSION = 2
"""Of all the ledger's files."""

_NUMBER = np.dtype("<i8")
_KINDS_FROM_CALLERS = ("review", "removal", "label", "decision", "reinstatement", "score")


class Segment(NamedTuple):
    """Consecutive events, as a file of the ledger or an entry of the log holds them."""

    first: int
    last: int
    stamp: int
    """When the log took the last of them, in Unix microseconds. It tells two histories apart."""
    serialised: bytes
    """An `EventBatch`."""
    packed_appends: bytes = b""
    """The bytes of `appends()`. Empty if the log took all the events at once."""

    @classmethod
    def of(cls, first: int, events: Sequence[log_pb2.LoggedEvent], stamp: int) -> Self:
        serialised = log_pb2.EventBatch(events=events).SerializeToString()
        return cls(first, first + len(events) - 1, stamp, serialised)

    @property
    def event_count(self) -> int:
        return self.last - self.first + 1

    def events(self) -> Sequence[log_pb2.LoggedEvent]:
        return log_pb2.EventBatch.FromString(self.serialised).events

    def appends(self) -> Ints:
        """A row for each append whose time is known: its first and last position, and its stamp.

        An event that is in no row was taken between the rows around it.
        """
        if not self.packed_appends:
            return np.array([[self.first, self.last, self.stamp]], _NUMBER)
        return np.frombuffer(self.packed_appends, _NUMBER).reshape(-1, 3)

    def with_appends(self, appends: Ints) -> Self:
        is_one_append = appends.item(0) == self.first and len(appends) == 1
        packed = b"" if is_one_append else appends.astype(_NUMBER).tobytes()
        return self._replace(packed_appends=packed)

    def without_earlier_times(self) -> Self:
        """The segment of several appends, of which only the last event's stamp was kept."""
        return self.with_appends(np.array([[self.last, self.last, self.stamp]]))

    def with_events(self, events: Sequence[log_pb2.LoggedEvent]) -> Self:
        """The segment with other events at the same positions and times."""
        assert len(events) == self.event_count
        return self._replace(serialised=log_pb2.EventBatch(events=events).SerializeToString())

    def after(self, position: int) -> Self:
        """The segment without its events up to a position."""
        if position < self.first:
            return self
        later = self.of(position + 1, self.events()[position + 1 - self.first :], self.stamp)
        appends = self.appends()
        appends = appends[appends[:, 1] > position]
        appends[:, 0] = appends[:, 0].clip(min=position + 1)
        return later.with_appends(appends) if len(appends) else later


def is_from_caller(event: log_pb2.LoggedEvent) -> bool:
    return event.WhichOneof("kind") in _KINDS_FROM_CALLERS


def needs_folding(event: log_pb2.LoggedEvent) -> bool:
    """Whether a snapshot from before the event is out of date."""
    return is_from_caller(event) or event.HasField("expiry")


def review_in(event: log_pb2.LoggedEvent) -> pb.NewReview:
    """Return the review that an event brings, or brings back. For any other it is blank."""
    return event.reinstatement.review if event.HasField("reinstatement") else event.review


def join_segments(segments: Sequence[Segment]) -> Segment:
    """Make one segment of consecutive ones."""
    serialised = b"".join(segment.serialised for segment in segments)
    joined = Segment(segments[0].first, segments[-1].last, segments[-1].stamp, serialised)
    return joined.with_appends(np.concatenate([segment.appends() for segment in segments]))


def file_name(first: int) -> str:
    return f"{first:020}.bin"


def first_of(path: Location) -> int:
    with reading(path):
        return int(path.name.partition(".")[0])


def read_segment(path: Location) -> Segment:
    with reading(path):
        return parse_segment(path, path.read_bytes())


def parse_segment(path: Location, content: bytes) -> Segment:
    with reading(path):
        line, _, serialised = content.partition(b"\n")
        header = parse_versioned(line)
        if xxhash.xxh3_128_hexdigest(serialised) != header["xxh3"]:
            raise ValueError("the checksum differs")
        segment = Segment(first_of(path), int(header["last"]), int(header["stamp"]), serialised)
        if "appends" not in header:
            return segment.without_earlier_times()
        return segment.with_appends(_decoded(header["appends"]))


def file_content(segment: Segment) -> bytes:
    checksum = xxhash.xxh3_128_hexdigest(segment.serialised)
    fields = {"last": segment.last, "stamp": segment.stamp, "xxh3": checksum}
    header = versioned("graphexp-events", **fields, appends=_encoded(segment.appends()))
    return header + b"\n" + segment.serialised


def _encoded(appends: Ints) -> str:
    """Column by column, the steps from one row to the next are small numbers, which pack well."""
    steps = np.diff(appends, axis=0, prepend=0).astype(_NUMBER)
    return base64.b64encode(zlib.compress(steps.tobytes(order="F"), level=1)).decode()


def _decoded(text: str) -> Ints:
    steps = np.frombuffer(zlib.decompress(base64.b64decode(text)), _NUMBER)
    return steps.reshape(3, -1).T.cumsum(axis=0)


def versioned(format_name: str, **fields: object) -> bytes:
    """One line of JSON that names its format and version."""
    return json.dumps({"format": format_name, "version": FORMAT_VERSION, **fields}).encode()


def parse_versioned(content: bytes) -> dict[str, Any]:
    fields: dict[str, Any] = json.loads(content)
    if fields["version"] > FORMAT_VERSION:
        raise SnapshotError("The store's ledger is in a newer format. Upgrade graphexp-audit.")
    return fields


@contextmanager
def reading(path: Location) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError, zlib.error):
        raise SnapshotError(f"{path} is unreadable or damaged. Restore it from a backup.") from None
