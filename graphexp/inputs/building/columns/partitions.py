"""Joins and groups spilled tables, by dealing their rows into parts that each fit in memory."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.graph import scratch
from graphexp.inputs.tables import spilling

PART_ROWS = 1 << 19


def part_count(rows: int) -> int:
    """Return the number of parts for a table. It is 1 unless the table is large and spilled."""
    return max(math.ceil(rows / PART_ROWS), 1) if spilling.is_spilling() else 1


def deal(
    frame: pl.DataFrame, parts_of: Callable[[pl.DataFrame], NDArray[Any]], count: int
) -> Iterator[pl.DataFrame]:
    """Yield `count` parts, whose rows keep their order. `parts_of` gives each row's part."""
    if count == 1:
        yield frame
        return
    starts_by_slice: dict[int, NDArray[np.int32]] = {}

    def group_by_part(cut: slice) -> pl.DataFrame:
        rows = frame[cut]
        parts = parts_of(rows).astype(np.min_scalar_type(count))  # Narrow numbers sort fastest.
        sizes = np.bincount(parts, minlength=count)
        starts_by_slice[cut.start] = np.append(0, sizes.cumsum()).astype(np.int32)
        return rows[np.argsort(parts, kind="stable")]

    slices = list(spilling.slices_of(spilling.from_slices(frame.height, group_by_part)))
    all_starts = [starts_by_slice[first_row] for first_row in sorted(starts_by_slice)]
    for part in range(count):
        pieces = [
            rows.slice(starts[part], starts[part + 1] - starts[part])
            for rows, starts in zip(slices, all_starts, strict=True)
        ]
        yield pl.concat(pieces, rechunk=False)


def by_key(frame: pl.DataFrame, *key: str, count: int | None = None) -> Iterator[pl.DataFrame]:
    """Yield parts such that the rows with equal values in the `key` columns are in the same one."""
    parts = count or part_count(frame.height)
    return deal(frame, lambda rows: rows.select(key).hash_rows().to_numpy() % parts, parts)


def join(
    left: pl.DataFrame, right: pl.DataFrame, *key: str, how: Literal["inner", "semi"] = "inner"
) -> pl.DataFrame:
    """As `left.join(right)`. Only rows with the same key are sure to keep their order."""
    count = part_count(right.height)

    def joined() -> Iterator[pl.DataFrame]:
        parts = zip(by_key(left, *key, count=count), by_key(right, *key, count=count), strict=True)
        for of_left, of_right in parts:
            for piece in pieces_of(of_left):
                yield piece.join(of_right, on=key, how=how, maintain_order="left")

    return spilling.stack(joined())


def pieces_of(part: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Cut up a part that is too large for memory, as it is when most rows have one key."""
    if part_count(part.height) == 1:
        return iter([part])
    return part.iter_slices(PART_ROWS)


def distinct(cells: pl.Series) -> pl.Series:
    """Return each value once, in no set order."""
    each_slice = spilling.by_slices(pl.Series.unique, cells).to_frame("value")
    return spilling.stack(part["value"].unique() for part in by_key(each_slice, "value"))


def are_among(cells: pl.Series, others: pl.Series) -> pl.Series:
    """Return `cells.is_in(others)`, for columns without nulls."""
    if not spilling.is_spilling():
        return cells.is_in(others.implode())
    rows = spilling.frame_of({"value": cells, "row": spilling.count_from(0, len(cells))})
    is_found = scratch.zeros(len(cells), np.bool_)
    found = join(rows, distinct(others).to_frame("value"), "value", how="semi")
    for some in spilling.slices_of(found["row"]):
        is_found[some.to_numpy()] = True
    return spilling.as_column(is_found)


def without(frame: pl.DataFrame, others: pl.DataFrame, key: str) -> pl.DataFrame:
    """Return the rows whose key is not in `others`, in their order."""
    return spilling.keep(frame, ~are_among(frame[key], others[key]))
