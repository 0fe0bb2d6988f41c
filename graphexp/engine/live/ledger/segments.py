"""Consecutive events, and the file in which the ledger keeps them. See docs/formats.md."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import xxhash

from graphexp.errors import SnapshotError
from graphexp.storage import Location
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

FORMAT_VERSION = 2
"""Of all the ledger's files."""

_KINDS_FROM_CALLERS = ("review", "removal", "label", "decision", "reinstatement")


class Segment(NamedTuple):
    """Consecutive events, as a file of the ledger or an entry of the log holds them."""

    first: int
    last: int
    stamp: int
    """When the log took the last of them, in Unix microseconds. It tells two histories apart."""
    serialised: bytes
    """An `EventBatch`."""

    @classmethod
    def of(cls, first: int, events: Sequence[log_pb2.LoggedEvent], stamp: int) -> Self:
        serialised = log_pb2.EventBatch(events=events).SerializeToString()
        return cls(first, first + len(events) - 1, stamp, serialised)

    @property
    def event_count(self) -> int:
        return self.last - self.first + 1

    def events(self) -> Sequence[log_pb2.LoggedEvent]:
        return log_pb2.EventBatch.FromString(self.serialised).events

    def after(self, position: int) -> Self:
        """The segment without its events up to a position."""
        if position < self.first:
            return self
        return self.of(position + 1, self.events()[position + 1 - self.first :], self.stamp)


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
    return Segment(segments[0].first, segments[-1].last, segments[-1].stamp, serialised)


def file_name(first: int) -> str:
    return f"{first:020}.bin"


def first_of(path: Location) -> int:
    with reading(path):
        return int(path.stem)


def read_segment(path: Location) -> Segment:
    with reading(path):
        return parse_segment(path, path.read_bytes())


def parse_segment(path: Location, content: bytes) -> Segment:
    with reading(path):
        line, _, serialised = content.partition(b"\n")
        header = parse_versioned(line)
        if xxhash.xxh3_128_hexdigest(serialised) != header["xxh3"]:
            raise ValueError("the checksum differs")
        return Segment(first_of(path), int(header["last"]), int(header["stamp"]), serialised)


def file_content(segment: Segment) -> bytes:
    checksum = xxhash.xxh3_128_hexdigest(segment.serialised)
    header = versioned("graphexp-events", last=segment.last, stamp=segment.stamp, xxh3=checksum)
    return header + b"\n" + segment.serialised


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
    except (OSError, ValueError, KeyError, TypeError):
        raise SnapshotError(f"{path} is unreadable or damaged. Restore it from a backup.") from None
