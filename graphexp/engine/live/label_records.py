"""Every label that a live graph was given, as records: in the journal, and in a snapshot's table.

A record has digests in place of ids, so it has one size, and may outlast a removed review.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import xxhash
from numpy.typing import NDArray

from graphexp.common.events import is_sampled
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2


def id_digest(node_id: str) -> int:
    """A number that stands for an id where the id itself must not be kept. It is stored."""
    return xxhash.xxh3_64_intdigest(node_id.encode())


def id_digests(ids: pl.Series) -> NDArray[np.uint64]:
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

_OF_ONE_SOURCE = ("review", "source", "sampled")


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


def as_frame(records: Sequence[LabelRecord] | NDArray[np.void]) -> pl.DataFrame:
    array: NDArray[Any] = np.array(records, RECORD)
    return pl.DataFrame({name: array[name].copy() for name in LabelRecord._fields})


def records_from_tables(labels: pl.DataFrame, position: int = 0) -> pl.DataFrame:
    """`labels` has a `review` digest, `spam`, and a `weight` that is null unless it is sampled."""
    given = labels.select(
        "review",
        "spam",
        sampled=pl.col("weight").is_not_null(),
        weight=pl.col("weight").fill_null(1),
    )
    blank = as_frame([LabelRecord(0, position, spam=False)])
    return given.join(blank.drop(given.columns), how="cross").select(blank.columns)


def class_of(records: Sequence[LabelRecord]) -> bool | None:
    """Return whether one review is spam, given all its records; None if no label stands."""
    if len(records) > 1:
        return next(iter(standing_labels(as_frame(records)).filter("counts")["spam"]), None)
    return records[0].spam if records and not records[0].withdrawn else None


def standing_labels(records: pl.DataFrame) -> pl.DataFrame:
    """Return the last record of each source for each review, unless it withdraws the label.

    `since` is the position of that source's first. `counts` marks the label that settles the
    review's class: the one whose answer changed last. So to send a label again overrules nothing.
    """
    answer = pl.when(~pl.col("withdrawn")).then("spam")
    in_order = records.lazy().sort("position", maintain_order=True).with_row_index("order")
    # Sorting brings each source's records together, which is much faster than grouping them.
    by_source = in_order.sort(*_OF_ONE_SOURCE, "order")
    is_first = pl.any_horizontal(
        pl.col(name).ne_missing(pl.col(name).shift()) for name in _OF_ONE_SOURCE
    )
    last_of_source = is_first.shift(-1, fill_value=True)
    is_change = is_first | answer.ne_missing(answer.shift())
    return (
        by_source.with_columns(
            since=pl.when(is_first).then("position").forward_fill(),
            changed=pl.when(is_change).then("order").forward_fill(),
        )
        .filter(last_of_source & ~pl.col("withdrawn"))
        .sort("review", "changed")
        .with_columns(counts=pl.col("review").ne_missing(pl.col("review").shift(-1)))
        .drop("order", "changed")
        .collect()
    )
