"""What the running audit needs to know of each event. Workers write it, and services read it.

It holds digests in place of ids, so its records have one size.
"""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live import label_records
from graphexp.engine.live.label_records import LabelRecord
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

ARRIVAL, REMOVAL, SWITCH, VERDICT = range(4)

RECORD = np.dtype(
    [
        ("kind", "u1"),
        ("review", "<u8"),
        ("flagged", "?"),
        ("detector", "<u4"),  # The `detector_digest` that then serves. 0 for a change of verdict.
        # The rest is for an arrival only.
        ("position", "<i8"),
        ("reviewer", "<u8"),
        ("product", "<u4"),  # The low half of its digest.
        ("degree", "<u4"),  # The reviewer's.
        ("written", "<u4"),  # The same, with the reviews that have been removed.
    ]
)
"""A stored format, under the version of the log."""
LOW_HALF = 2**32 - 1
_NO_ARRIVAL = (0,) * 5

Record = tuple[Any, ...]


class Journal(NamedTuple):
    """The packed records of some events."""

    reviews: bytes = b""
    labels: bytes = b""
    scores: bytes = b""
    """As `score_records.pack` writes them."""


def arrival(
    review: pb.NewReview, flagged: bool, position: int, degree: int, written: int, detector: int
) -> Record:
    reviewer, product = id_digest(review.reviewer_id), id_digest(review.product_id) & LOW_HALF
    return (
        ARRIVAL,
        id_digest(review.review_id),
        flagged,
        detector,
        position,
        reviewer,
        product,
        degree,
        written,
    )


def removal(review_id: str, detector: int) -> Record:
    return REMOVAL, id_digest(review_id), False, detector, *_NO_ARRIVAL


def of_switch(snapshot: Snapshot, changes: Sequence[pb.VerdictUpdate]) -> Journal:
    if snapshot.has_had_decisions:  # Any of the changes may owe something to a later decision.
        changes = ()
    return pack([(SWITCH, 0, False, detector_digest(snapshot), *_NO_ARRIVAL), *verdicts(changes)])


def detector_digest(snapshot: Snapshot) -> int:
    """Tells detectors apart. Thresholds that get set anew are no part of it."""
    potentials = [matrix.tolist() for matrix in snapshot.detector.potentials.values()]
    content = snapshot.manifest.get("detector")
    if content and snapshot.detector.share:
        content = content | {"thresholds": None}
    return id_digest(json.dumps([content, potentials])) & LOW_HALF


def verdicts(changes: Sequence[pb.VerdictUpdate]) -> list[Record]:
    """A removed review keeps its last verdict, or taking spam down would count as a miss."""
    return [
        (VERDICT, id_digest(change.review_id), change.flagged, 0, *_NO_ARRIVAL)
        for change in changes
        if not (change.cause == "removal" and change.cause_id == change.review_id)
    ]


def pack(records: list[Record], labels: Sequence[LabelRecord] = ()) -> Journal:
    packed_labels = np.array(list(labels), label_records.RECORD).tobytes()
    return Journal(np.array(records, RECORD).tobytes(), packed_labels)


def joined(parts: Iterable[Journal]) -> Journal:
    return Journal(*map(b"".join, zip(*parts, strict=True)))
