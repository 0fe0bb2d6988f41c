"""Ways to sort the audited targets into groups."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.model.arrays import Indices

REVIEWER_DEGREES = (1, 2, 3, 6, 11)
PRODUCT_DEGREES = (1, 11, 101, 301, 1001)
NODE_DEGREES = (0, 2, 3, 6, 11)
OTHER, MISSING = "(other)", "(missing)"
_RANGES = 8  # Numbers with too many values to list are cut into this many quantiles.
_PERIODS = (("1d", "%Y-%m-%d"), ("1mo", "%Y-%m"), ("1q", "%Y Q%q"), ("1y", "%Y"), ("10y", "%Ys"))

Codes = NDArray[np.int32]


class Dimension(NamedTuple):
    column: str
    codes: Codes
    """(targets,): positions in `names`."""
    names: list[str]
    bounds: Sequence[tuple[int, int]] = ()
    """For degrees: each group's least and greatest."""


def by_degree(column: str, degrees: Indices, starts: Sequence[int]) -> Dimension:
    codes = np.zeros(len(degrees), np.int8)
    for start in starts[1:]:
        codes += degrees >= start
    ends = [start - 1 for start in starts[1:]] + [int(degrees.max(initial=starts[-1]))]
    bounds = list(zip(starts, ends, strict=True))
    names = [str(low) if low == high else f"{low}-{high}" for low, high in bounds[:-1]]
    return Dimension(column, codes.astype(np.int32), [*names, f"{starts[-1]}+"], bounds)


def by_values(values: pl.Series, most: int) -> Dimension:
    """At most `most` groups, plus one for the rarer values and one for the missing."""
    column = values.name
    if values.dtype.is_float():
        values = values.fill_nan(None)
    if values.dtype == pl.String and values.str.contains(r"^\d{4}-\d\d-\d\d($|[ T])").all():
        days = values.str.head(10).str.to_date("%Y-%m-%d", strict=False)
        values = days if days.null_count() == values.null_count() else values
    if isinstance(values.dtype, pl.Datetime | pl.Date):
        codes, names = _periods(values, min(most, 24))
    elif values.dtype.is_numeric() and values.n_unique() > most:
        codes, names = _ranges(values)
    else:
        codes, names = _commonest(values, most)
    if values.has_nulls():
        codes = np.where(values.is_null().to_numpy(), np.int32(len(names)), codes)
        names = [*names, MISSING]
    return Dimension(column, codes, names)


def _periods(values: pl.Series, most: int) -> tuple[Codes, list[str]]:
    days = values.cast(pl.Date)
    distinct = days.drop_nulls().unique().sort()
    for every, style in _PERIODS:  # noqa: B007 - the last pair tried is the one used
        starts = distinct.dt.truncate(every).unique(maintain_order=True)
        if len(starts) <= most:
            break
    return _cut(days.to_physical(), starts.to_physical().to_numpy()), starts.dt.strftime(
        style
    ).to_list()


def _ranges(values: pl.Series) -> tuple[Codes, list[str]]:
    ordered = np.sort(values.drop_nulls().to_numpy())
    starts = np.unique(ordered[np.arange(_RANGES) * len(ordered) // _RANGES])
    ends = np.append(ordered[np.searchsorted(ordered, starts[1:]) - 1], ordered[-1])
    spans = zip(map(_text, starts.tolist()), map(_text, ends.tolist()), strict=True)
    return _cut(values, starts), [a if a == b else f"{a} to {b}" for a, b in spans]


def _cut(values: pl.Series, starts: NDArray[np.generic]) -> Codes:
    numbers, codes = values.fill_null(0).to_numpy(), np.zeros(len(values), np.int32)
    for start in starts[1:]:
        codes += numbers >= start
    return codes


def _commonest(values: pl.Series, most: int) -> tuple[Codes, list[str]]:
    counts = values.alias("value").drop_nulls().value_counts(name="count")
    kept = counts.top_k(most, by=["count", "value"], reverse=[False, True])["value"].sort()
    numbers = pl.int_range(len(kept), dtype=pl.Int32, eager=True)
    codes = values.replace_strict(kept, numbers, default=len(kept), return_dtype=pl.Int32)
    names = [_text(value) for value in kept] + [OTHER] * (len(counts) > most)
    return codes.to_numpy(), names


def _text(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
