"""Label records as tables, and the rule by which one of a review's labels counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.live.label_records import RECORD, LabelRecord

_OF_ONE_SOURCE = ("review", "source", "sampled")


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
    has_others = records["review"].is_duplicated()
    alone = records.filter(~has_others & ~pl.col("withdrawn"))
    alone = alone.with_columns(since="position", counts=True)
    return pl.concat([alone, _standing_among_several(records.filter(has_others))])


def _standing_among_several(records: pl.DataFrame) -> pl.DataFrame:
    """The one that counts comes last among its review's."""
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
