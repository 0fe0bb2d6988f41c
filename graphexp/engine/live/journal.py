"""What the running audit needs to know of each event. Workers write it, and services read it.

It holds digests in place of ids, so its records have one size.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.live.stored import Labelling, id_digest
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

ARRIVAL, REMOVAL, LABEL, VERDICT = range(4)

RECORD = np.dtype(
    [
        ("kind", "u1"),
        ("review", "<u8"),
        ("reviewer", "<u8"),  # Of an arrival or a removal, with the reviewer's degree after it.
        ("degree", "<u4"),
        ("flagged", "?"),  # Of an arrival or a verdict.
        ("spam", "?"),  # Of an arrival or a label. A weight of 0 stands for no label.
        ("weight", "<f4"),
    ]
)
"""A stored format, under the version of the log."""

Record = tuple[Any, ...]

_NO_LABEL = (False, 0.0)
# Weights are stored in single precision, where a very small one would pass for no label.
_LEAST_WEIGHT, _GREATEST_WEIGHT = 1e-30, 1e30


def arrival(review: pb.NewReview, degree: int, flagged: bool, label: Labelling | None) -> Record:
    review_digest, reviewer_digest = id_digest(review.review_id), id_digest(review.reviewer_id)
    return ARRIVAL, review_digest, reviewer_digest, degree, flagged, *_storable(label)


def removal(review_id: str, reviewer_id: str, degree: int) -> Record:
    return REMOVAL, id_digest(review_id), id_digest(reviewer_id), degree, False, *_NO_LABEL


def labels(events: Sequence[log_pb2.LoggedEvent]) -> list[Record]:
    given = [event.label for event in events if event.HasField("label")]
    return [
        (LABEL, id_digest(label.review_id), 0, 0, False, *_storable((label.spam, label.weight)))
        for label in given
    ]


def verdicts(changes: Sequence[pb.VerdictUpdate]) -> list[Record]:
    """A removed review keeps its last verdict, or taking spam down would count as a miss."""
    return [
        (VERDICT, id_digest(change.review_id), 0, 0, change.flagged, *_NO_LABEL)
        for change in changes
        if not (change.cause == "removal" and change.cause_id == change.review_id)
    ]


def pack(records: list[Record]) -> bytes:
    """The bytes of two journals, joined, are those of one."""
    return np.array(records, RECORD).tobytes()


def unpack(packed: bytes) -> NDArray[np.void]:
    return np.frombuffer(packed, RECORD)


def _storable(label: Labelling | None) -> tuple[bool, float]:
    if label is None:
        return _NO_LABEL
    spam, weight = label
    return spam, min(max(weight, _LEAST_WEIGHT), _GREATEST_WEIGHT)
