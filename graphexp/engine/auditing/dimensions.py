"""Ways to sort the audited targets into groups."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.model.arrays import Indices

# The least degree of each group.
REVIEWER_DEGREE_STARTS = (1, 2, 3, 6, 11)
PRODUCT_DEGREE_STARTS = (1, 11, 101, 301, 1001)
NODE_DEGREE_STARTS = (0, 2, 3, 6, 11)

MOST_LISTED_GROUPS = 100  # For each column that the analyst asked for.
MOST_SEARCHED_GROUPS = 24  # For each column in the search for slices.

OTHER_GROUP = "(other)"
MISSING_GROUP = "(missing)"

_QUANTILES = 8  # Numbers with too many values to list are cut into this many ranges.
_MOST_PERIODS = 24
_STARTS_WITH_A_DATE = r"^\d{4}-\d\d-\d\d($|[ T])"
# Lengths of a period in polars' notation, shortest first, each with the format of its name.
_PERIOD_FORMATS = {"1d": "%Y-%m-%d", "1mo": "%Y-%m", "1q": "%Y Q%q", "1y": "%Y", "10y": "%Ys"}

Codes = NDArray[np.int32]


class DegreeRange(NamedTuple):
    least: int
    greatest: int


class Dimension(NamedTuple):
    """The targets, sorted into groups by one column."""

    column: str
    codes: Codes
    """(targets,): each target's group, as an index in `names`."""
    names: list[str]
    degree_ranges: Sequence[DegreeRange] = ()
    """One per group if the column is a degree, and otherwise empty."""


class Degrees(NamedTuple):
    """One kind of degree of each target: grouped into ranges, and as it is."""

    dimension: Dimension
    values: Indices

    @classmethod
    def of(cls, column: str, values: Indices, starts: Sequence[int]) -> Self:
        return cls(by_degree(column, values, starts), values)


def by_degree(column: str, degrees: Indices, starts: Sequence[int]) -> Dimension:
    """Groups the targets by ranges of `degrees`. `starts` has the least degree of each range."""
    # A target's code is the number of later starts that its degree reaches.
    codes = np.zeros(len(degrees), np.int8)
    for start in starts[1:]:
        codes += degrees >= start
    ranges, names = [], []
    for start, next_start in pairwise(starts):
        end = next_start - 1
        ranges.append(DegreeRange(start, end))
        names.append(str(start) if start == end else f"{start}-{end}")
    ranges.append(DegreeRange(starts[-1], int(degrees.max(initial=starts[-1]))))
    names.append(f"{starts[-1]}+")
    return Dimension(column, codes.astype(np.int32), names, ranges)


def by_values(values: pl.Series, most_groups: int) -> Dimension:
    """Groups the targets by a column: dates by period, numbers by range, and the rest by value.

    Besides `most_groups` groups, there can be one for the rarer values and one for the missing.
    """
    column = values.name
    if values.dtype.is_float():
        values = values.fill_nan(None)
    if values.dtype == pl.String:
        values = _as_dates_if_all_are(values)
    if isinstance(values.dtype, pl.Datetime | pl.Date):
        codes, names = _group_by_period(values, min(most_groups, _MOST_PERIODS))
    elif values.dtype.is_numeric() and values.n_unique() > most_groups:
        codes, names = _group_by_quantile(values)
    else:
        codes, names = _group_by_commonest(values, most_groups)
    if values.has_nulls():
        codes = np.where(values.is_null().to_numpy(), np.int32(len(names)), codes)
        names = [*names, MISSING_GROUP]
    return Dimension(column, codes, names)


def _as_dates_if_all_are(texts: pl.Series) -> pl.Series:
    if not texts.str.contains(_STARTS_WITH_A_DATE).all():
        return texts
    days = texts.str.head(len("YYYY-MM-DD")).str.to_date("%Y-%m-%d", strict=False)
    return days if days.null_count() == texts.null_count() else texts


def _group_by_period(values: pl.Series, most_groups: int) -> tuple[Codes, list[str]]:
    """Uses the shortest period that gives few enough groups, or else the longest."""
    days = values.cast(pl.Date)
    distinct_days = days.drop_nulls().unique().sort()
    for period in _PERIOD_FORMATS:
        starts = distinct_days.dt.truncate(period).unique(maintain_order=True)
        if len(starts) <= most_groups:
            break
    codes = _range_codes(days.to_physical(), starts.to_physical().to_numpy())
    return codes, starts.dt.strftime(_PERIOD_FORMATS[period]).to_list()


def _group_by_quantile(values: pl.Series) -> tuple[Codes, list[str]]:
    ascending = np.sort(values.drop_nulls().to_numpy())
    starts = np.unique(ascending[np.arange(_QUANTILES) * len(ascending) // _QUANTILES])
    # Each range ends at the greatest value below the next range's start.
    ends = np.append(ascending[np.searchsorted(ascending, starts[1:]) - 1], ascending[-1])
    names = []
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        low, high = _value_name(start), _value_name(end)
        names.append(low if low == high else f"{low} to {high}")
    return _range_codes(values, starts), names


def _range_codes(values: pl.Series, starts: NDArray[np.generic]) -> Codes:
    """Returns the index of the last start that each value reaches. A null gets any index."""
    numbers = values.fill_null(0).to_numpy()
    codes = np.zeros(len(values), np.int32)
    for start in starts[1:]:
        codes += numbers >= start
    return codes


def _group_by_commonest(values: pl.Series, most_groups: int) -> tuple[Codes, list[str]]:
    counts = values.alias("value").drop_nulls().value_counts(name="count")
    commonest = counts.top_k(most_groups, by=["count", "value"], reverse=[False, True])
    kept = commonest["value"].sort()
    kept_codes = pl.int_range(len(kept), dtype=pl.Int32, eager=True)
    codes = values.replace_strict(kept, kept_codes, default=len(kept), return_dtype=pl.Int32)
    names = [_value_name(value) for value in kept]
    if len(counts) > most_groups:
        names.append(OTHER_GROUP)
    return codes.to_numpy(), names


def _value_name(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
