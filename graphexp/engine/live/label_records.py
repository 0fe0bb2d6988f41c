"""Every label that a live graph was given, as records: in the journal, and in a snapshot's table.

A record has digests in place of ids, so it has one size, and may outlast a removed review.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphexp.common.events import is_sampled
from graphexp.engine.graph.digests import id_digest
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

NO_SOURCE = id_digest("")
DECISIONS_SOURCE = id_digest("decisions")


class LabelRecord(NamedTuple):
    review: int
    position: int
    """0 for a label from the tables that the graph began with."""
    spam: bool
    sampled: bool = False
    weight: float = 1.0
    source: int = NO_SOURCE
    withdrawn: bool = False
    # The rest is as in the message `Draw`, for a label from the console. One that has these and is
    # not `sampled` was drawn from two detectors' disagreements.
    reviews: int = 0
    stratum: int = 0
    stratum_reviews: int = 0
    after: int = 0
    through: int = 0
    known_through: int = 0


_TYPES = ("<u8", "<i8", "?", "?", "<f8", "<u8", "?", "<u4", "u1", "<u4", "<i8", "<i8", "<i8")
RECORD = np.dtype(list(zip(LabelRecord._fields, _TYPES, strict=True)))
"""A stored format, under the version of the log."""


def record_of(label: pb.Label, position: int) -> LabelRecord:
    draw = label.draw
    return LabelRecord(
        review=id_digest(label.review_id),
        position=position,
        spam=label.spam,
        sampled=is_sampled(label),
        weight=label.weight,
        source=id_digest(label.source),
        withdrawn=label.withdrawn,
        reviews=draw.reviews,
        stratum=draw.stratum,
        stratum_reviews=draw.stratum_reviews,
        after=draw.after,
        through=draw.through,
        known_through=draw.known_through,
    )


def label_in(event: log_pb2.LoggedEvent, position: int) -> tuple[str, LabelRecord] | None:
    """Return the id of the review that an event labels, as a decision on one does, and how."""
    kind = event.WhichOneof("kind")
    if kind == "label":
        return event.label.review_id, record_of(event.label, position)
    if kind != "decision" or event.decision.kind not in ("", "review"):
        return None
    decision = event.decision
    review, withdrawn = id_digest(decision.target_id), not decision.HasField("spam")
    record = LabelRecord(review, position, decision.spam, source=DECISIONS_SOURCE)
    return decision.target_id, record._replace(withdrawn=withdrawn)


def records_of(events: Sequence[log_pb2.LoggedEvent], after: int) -> list[LabelRecord]:
    """Return those of the labels among the events that follow a position."""
    labels = (label_in(event, position) for position, event in enumerate(events, after + 1))
    return [record for _review_id, record in filter(None, labels)]
