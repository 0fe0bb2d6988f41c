"""Every label that a live graph was given, as records: in the journal, and in a snapshot's table.

A record has digests in place of ids, so it has one size, and may outlast a removed review.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from graphexp.common.events import is_sampled
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

if TYPE_CHECKING:
    import polars as pl


def id_digest(node_id: str) -> int:
    """A number that stands for an id where the id itself must not be kept. It is stored."""
    return xxhash.xxh3_64_intdigest(node_id.encode())


def id_digests(ids: "pl.Series") -> NDArray[np.uint64]:
    return np.fromiter(map(id_digest, ids.to_list()), np.uint64, len(ids))


NO_SOURCE = id_digest("")


class LabelRecord(NamedTuple):
    review: int
    position: int
    """0 for a label from the tables that the graph began with."""
    spam: bool
    sampled: bool = False
    weight: float = 1.0
    source: int = NO_SOURCE
    withdrawn: bool = False
    # The rest is as in the message `Draw`, for a label from the console.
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


def records_of(events: Sequence[log_pb2.LoggedEvent], after: int) -> list[LabelRecord]:
    """Return those of the labels among the events that follow a position."""
    return [
        record_of(event.label, position)
        for position, event in enumerate(events, after + 1)
        if event.HasField("label")
    ]
