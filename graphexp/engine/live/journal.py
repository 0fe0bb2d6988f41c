"""What the running audit needs to know of each event. Workers write it, and services read it.

It holds digests in place of ids, so its records have one size.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphexp.engine.live import label_records
from graphexp.engine.live.label_records import LabelRecord, id_digest
from graphexp.v1 import audit_pb2 as pb

ARRIVAL, VERDICT = 0, 3

RECORD = np.dtype(
    [
        ("kind", "u1"),
        ("review", "<u8"),
        ("flagged", "?"),
        # The rest is for an arrival only.
        ("position", "<i8"),
        ("reviewer", "<u8"),
        ("product", "<u4"),  # The low half of its digest.
        ("degree", "<u4"),  # The reviewer's.
        ("written", "<u4"),  # The same, with the reviews that have been removed.
    ]
)
"""A stored format, under the version of the log."""
_RECORD_OF_VERSION_1 = np.dtype(
    [
        ("kind", "u1"),
        ("review", "<u8"),
        ("reviewer", "<u8"),
        ("degree", "<u4"),
        ("flagged", "?"),
        ("spam", "?"),
        ("weight", "<f4"),  # 0 stands for no label.
    ]
)
_LOW_HALF = 2**32 - 1

Record = tuple[Any, ...]


class Journal(NamedTuple):
    """The packed records of some events."""

    reviews: bytes = b""
    labels: bytes = b""


def arrival(
    review: pb.NewReview, flagged: bool, position: int, degree: int, written: int
) -> Record:
    reviewer, product = id_digest(review.reviewer_id), id_digest(review.product_id) & _LOW_HALF
    return (
        ARRIVAL,
        id_digest(review.review_id),
        flagged,
        position,
        reviewer,
        product,
        degree,
        written,
    )


def verdicts(changes: Sequence[pb.VerdictUpdate]) -> list[Record]:
    """A removed review keeps its last verdict, or taking spam down would count as a miss."""
    return [
        (VERDICT, id_digest(change.review_id), change.flagged, 0, 0, 0, 0, 0)
        for change in changes
        if not (change.cause == "removal" and change.cause_id == change.review_id)
    ]


def pack(records: list[Record], labels: Sequence[LabelRecord] = ()) -> Journal:
    packed_labels = np.array(list(labels), label_records.RECORD).tobytes()
    return Journal(np.array(records, RECORD).tobytes(), packed_labels)


def joined(parts: Iterable[Journal]) -> Journal:
    return Journal(*map(b"".join, zip(*parts, strict=True)))


def from_version_1(packed: bytes, position: int) -> Journal:
    """Convert a part that ends at `position`. It names no products, so each review gets its own."""
    old = np.frombuffer(packed, _RECORD_OF_VERSION_1)
    labels = [
        LabelRecord(review, position, spam, sampled=weight != 1, weight=weight)
        for review, spam, weight in old[["review", "spam", "weight"]].tolist()
        if weight
    ]
    records = [
        (kind, review, flagged, position, reviewer, review & _LOW_HALF, degree, degree)
        for kind, review, reviewer, degree, flagged, *_ in old.tolist()
        if kind in (ARRIVAL, VERDICT)
    ]
    return pack(records, labels)
