"""What a shadow has said of the reviews that came after it, and which thresholds it had when.

All of it follows from the ledger and the snapshots that served, and it outlasts those snapshots.
It holds digests in place of ids.
"""

import json
from bisect import bisect_right
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl
import xxhash
from numpy.typing import NDArray

from graphexp.engine.detector.detector import Detector
from graphexp.engine.detector.file_format import detector_from_json
from graphexp.engine.live import score_records
from graphexp.errors import SnapshotError

FORMAT, FORMAT_VERSION = "graphexp-shadow-history", 1

ARRIVAL, CHANGE, REMOVAL, LATE_REMOVAL = range(4)
"""The last is the removal of a review that came before the shadow."""

RECORD = np.dtype(
    [
        ("review", "<u8"),
        ("position", "<i8"),
        ("kind", "u1"),
        ("log_belief", "<f8"),
        ("flagged", "?"),
        ("reviewer_degree", "<u4"),  # Of an arrival only.
    ]
)
"""One verdict. A stored format."""

Records = NDArray[np.void]


class Stage(NamedTuple):
    """A shadow's detector from one position on. Compactions renew its thresholds."""

    since: int
    content: dict[str, Any]
    """As in a detector file, but the name is empty unless it is a tuned one."""
    notes: dict[str, Any]
    """What a snapshot under it notes for the next renewal."""

    @property
    def detector(self) -> Detector:
        return detector_from_json(self.content, may_be_untuned=True)


@dataclass
class History:
    position: int
    """It is complete up to this event."""
    stages: list[Stage]
    packed: bytearray = field(default_factory=bytearray)
    """The `RECORD`s, in the order of their positions."""

    def records(self, after: int = 0) -> Records:
        """Return a copy of those after a position."""
        return np.frombuffer(self.packed[self._bytes_up_to(after) :], RECORD)

    def frame(self, after: int = 0) -> pl.DataFrame:
        records = self.records(after)
        return pl.DataFrame({name: records[name].copy() for name in RECORD.names or ()})

    def add(self, records: Records, position: int) -> None:
        in_order = records[np.argsort(records["position"], kind="stable")]
        self.packed += in_order.tobytes()
        self.position = position

    def go_back_to(self, position: int) -> None:
        del self.packed[self._bytes_up_to(position) :]
        self.stages[1:] = [stage for stage in self.stages[1:] if stage.since <= position]
        self.position = min(self.position, position)

    def forget(self, reviews: NDArray[np.uint64]) -> None:
        records = self.records()
        self.packed = bytearray(records[~np.isin(records["review"], reviews)].tobytes())

    def _bytes_up_to(self, position: int) -> int:
        records = np.frombuffer(self.packed, RECORD)
        return RECORD.itemsize * bisect_right(records, position, key=itemgetter("position"))

    def to_bytes(self) -> bytes:
        header = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "position": self.position,
            "stages": [stage._asdict() for stage in self.stages],
            "xxh3": xxhash.xxh3_64_hexdigest(self.packed),
        }
        return json.dumps(header).encode() + b"\n" + self.packed

    @classmethod
    def from_bytes(cls, content: bytes, source: object) -> Self:
        line, _, packed = content.partition(b"\n")
        try:
            header = json.loads(line)
            if header["version"] > FORMAT_VERSION:
                raise SnapshotError(f"{source} is in a newer format. Upgrade graphexp-audit.")
            if xxhash.xxh3_64_hexdigest(packed) != header["xxh3"]:
                raise ValueError
            stages = [Stage(**stage) for stage in header["stages"]]
            return cls(header["position"], stages, bytearray(packed))
        except (ValueError, KeyError, TypeError):
            raise SnapshotError(
                f"{source} is damaged. Delete it, and the shadow works it out again from the "
                "snapshots that the store still has."
            ) from None


def as_scores(records: Records) -> bytes:
    """Return the running audit's `score_records.RECORD`s, whose score is the belief in spam."""
    records = records[records["kind"] != LATE_REMOVAL]
    scores = np.zeros(len(records), score_records.RECORD)
    for name in ("review", "position", "flagged"):
        scores[name] = records[name]
    scores["score"] = np.exp(records["log_belief"])
    return scores.tobytes()
