"""What a detector other than the serving one has said of a review, and its form in the journal."""

import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.digests import id_digest
from graphexp.v1 import audit_pb2 as pb

NO_VERDICT = -1
FROM_TABLES = 0
"""The position of what a build brought. Any event is later."""


class ScoreRecord(NamedTuple):
    """One thing that one detector said."""

    review: int
    """The digest of its id."""
    position: int
    score: float
    """NaN if there is none."""
    flagged: int
    """0, 1 or `NO_VERDICT`."""

    @property
    def text(self) -> str:
        """Equal for two that say the same. Adding 0 makes one number of 0 and -0."""
        return f"score {self.score + 0.0!r} {self.flagged}"


RECORD = np.dtype(list(zip(ScoreRecord._fields, ("<u8", "<i8", "<f8", "i1"), strict=True)))
"""A stored format, under the version of the journal."""

_HEADER = struct.Struct("<BI")
"""The lengths of a detector's name and of its records, which follow in that order."""


def record_of(score: pb.Score, position: int) -> ScoreRecord:
    return ScoreRecord(
        id_digest(score.review_id),
        position,
        score.score if score.HasField("score") else math.nan,
        int(score.flagged) if score.HasField("flagged") else NO_VERDICT,
    )


def pack(by_detector: Mapping[str, Sequence[ScoreRecord]]) -> bytes:
    """The bytes of two calls, joined, can be unpacked as one."""
    parts = []
    for detector, records in by_detector.items():
        name, packed = detector.encode(), np.array(list(records), RECORD).tobytes()
        parts += [_HEADER.pack(len(name), len(packed)), name, packed]
    return b"".join(parts)


def unpack(packed: bytes) -> dict[str, bytes]:
    """Return each detector's `RECORD`s, in the order in which they were packed."""
    parts: dict[str, list[bytes]] = {}
    for detector, records in _blocks(packed):
        parts.setdefault(detector, []).append(records)
    return {detector: b"".join(records) for detector, records in parts.items()}


def _blocks(packed: bytes) -> Iterator[tuple[str, bytes]]:
    end = 0
    while end < len(packed):
        name_length, records_length = _HEADER.unpack_from(packed, end)
        name_start = end + _HEADER.size
        records_start = name_start + name_length
        end = records_start + records_length
        yield packed[name_start:records_start].decode(), packed[records_start:end]
