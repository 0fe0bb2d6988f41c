"""Groups the targets by the values of a column, which is read part by part."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.common.terms import MISSING_GROUP, OTHER_GROUP
from graphexp.engine.audit.blockwise import Column
from graphexp.engine.audit.grouping.dimensions import (
    Codes,
    Dimension,
    name_of_text,
    steps_reached,
)
from graphexp.engine.graph import scratch

_QUANTILES = 8  # Numbers with too many values to list are cut into this many ranges.
_MOST_PERIODS = 24
_STARTS_WITH_A_DATE = r"^\d{4}-\d\d-\d\d($|[ T])"
# Lengths of a period in polars' notation, shortest first, each with the format of its name.
_PERIOD_FORMATS = {"1d": "%Y-%m-%d", "1mo": "%Y-%m", "1q": "%Y Q%q", "1y": "%Y", "10y": "%Ys"}


class Values(NamedTuple):
    """A column's value for each target. They can be read any number of times."""

    column: str
    length: int
    parts: Callable[[], Iterator[pl.Series]]
    """Yields them in order. Unless there are no targets, there is at least one part."""

    @classmethod
    def of_numbers(cls, column: str, numbers: Column) -> "Values":
        def parts() -> Iterator[pl.Series]:
            return (pl.Series(numbers[rows]) for rows in scratch.blocks(len(numbers)))

        return cls(column, len(numbers), parts)

    def mapped(self, function: Callable[[pl.Series], pl.Series]) -> "Values":
        return self._replace(parts=lambda: map(function, self.parts()))


class _Grouping(NamedTuple):
    names: list[str]
    codes_of: Callable[[pl.Series], Codes]
    """A null gets any code."""


def by_values(values: Values, most_groups: int) -> Dimension:
    """Groups the targets by a column: dates by period, numbers by range, and the rest by value.

    Besides `most_groups` groups, there can be one for the rarer values and one for the missing.
    """
    codes = scratch.zeros(values.length, np.int8)
    if not values.length:
        return Dimension(values.column, codes, [])
    dtype = next(values.parts()).dtype
    are_times = isinstance(dtype, pl.Datetime | pl.Date)
    if are_times or (dtype == pl.String and all(map(_are_dates, values.parts()))):
        values = values.mapped(_as_dates)
        names, codes_of = _by_period(values, most_groups)
    elif dtype.is_numeric():
        if dtype.is_float():
            values = values.mapped(lambda numbers: numbers.fill_nan(None))
        names, codes_of = _by_number(values, most_groups)
    else:
        names, codes_of = _by_commonest(values, most_groups)
    filled, has_missing = 0, False
    for part in values.parts():
        of_part = codes[filled : filled + len(part)]
        of_part[:] = codes_of(part)
        if part.has_nulls():
            of_part[part.is_null().to_numpy()] = len(names)
            has_missing = True
        filled += len(part)
    return Dimension(values.column, codes, [*names, MISSING_GROUP] if has_missing else names)


def _are_dates(texts: pl.Series) -> bool:
    if not texts.str.contains(_STARTS_WITH_A_DATE).all():
        return False
    return _as_dates(texts).null_count() == texts.null_count()


def _as_dates(times: pl.Series) -> pl.Series:
    if times.dtype != pl.String:
        return times.cast(pl.Date)
    return times.str.head(len("YYYY-MM-DD")).str.to_date("%Y-%m-%d", strict=False)


def _by_period(days: Values, most_groups: int) -> _Grouping:
    """Uses the shortest period that gives few enough groups, or else the longest."""
    distinct_days = pl.Series(dtype=pl.Date)
    for part in days.parts():
        distinct_days = distinct_days.append(part.drop_nulls().unique()).unique()
    for period in _PERIOD_FORMATS:
        starts = distinct_days.dt.truncate(period).unique().sort()
        if len(starts) <= min(most_groups, _MOST_PERIODS):
            break
    names = starts.dt.strftime(_PERIOD_FORMATS[period]).to_list()
    return _Grouping(names, partial(_range_codes, starts.to_physical().to_numpy()))


def _by_number(numbers: Values, most_groups: int) -> _Grouping:
    """Gives each number a group of its own, if there are few."""
    distinct = None
    for part in numbers.parts():
        distinct = part.unique() if distinct is None else distinct.append(part.unique()).unique()
        if len(distinct) > most_groups:
            return _by_quantile(numbers)
    assert distinct is not None
    starts = distinct.drop_nulls().sort()
    names = _number_names(starts.to_list())
    return _Grouping(list(names.values()), partial(_range_codes, starts.to_numpy()))


def _by_quantile(numbers: Values) -> _Grouping:
    ascending = _ascending(numbers)
    starts = np.unique(ascending[np.arange(_QUANTILES) * len(ascending) // _QUANTILES])
    # Each range ends at the greatest value below the next range's start.
    ends = np.append(ascending[np.searchsorted(ascending, starts[1:]) - 1], ascending[-1])
    names, name_of = [], _number_names([*starts.tolist(), *ends.tolist()])
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        low, high = name_of[start], name_of[end]
        names.append(low if low == high else f"{low} to {high}")
    return _Grouping(names, partial(_range_codes, starts))


def _range_codes(starts: NDArray[Any], values: pl.Series) -> Codes:
    """Returns the index of the last start that each value reaches."""
    return steps_reached(values.to_physical().fill_null(0).to_numpy(), starts[1:])


def _by_commonest(values: Values, most_groups: int) -> _Grouping:
    present = values.mapped(lambda part: part.drop_nulls().alias("value"))
    counts = _highest_counts(present, most_groups + 1)
    kept = _commonest(counts, most_groups)["value"].sort()
    kept_codes = pl.int_range(len(kept), dtype=pl.Int8, eager=True)

    def codes_of(part: pl.Series) -> Codes:
        codes = part.replace_strict(kept, kept_codes, default=len(kept), return_dtype=pl.Int8)
        return codes.to_numpy()

    names = [name_of_text(str(value)) for value in kept]
    return _Grouping([*names, OTHER_GROUP] if len(counts) > most_groups else names, codes_of)


def _highest_counts(present: Values, wanted: int) -> pl.DataFrame:
    """Counts the commonest values by sorting their 64-bit hashes, since there can be millions."""
    hashes = _ascending(present.mapped(lambda part: part.hash()))
    leaders = None
    for part in present.parts():
        # Looking the hashes up in order keeps the search within the processor's caches.
        distinct = part.unique().to_frame().with_columns(hash=pl.col("value").hash()).sort("hash")
        sought = distinct["hash"].to_numpy()
        counts = hashes.searchsorted(sought, "right") - hashes.searchsorted(sought, "left")
        of_part = distinct.select("value", count=pl.Series(counts))
        best = _commonest(of_part, wanted)
        leaders = best if leaders is None else pl.concat([leaders, best]).unique("value")
        # A list holds on to nothing, whereas a frame's texts keep their whole part in memory.
        leaders = pl.DataFrame(_commonest(leaders, wanted).rows(), best.schema, orient="row")
    assert leaders is not None
    return leaders


def _commonest(counts: pl.DataFrame, wanted: int) -> pl.DataFrame:
    """Of values that are equally common, the lesser ones win."""
    return counts.top_k(wanted, by=["count", "value"], reverse=[False, True])


def _ascending(numbers: Values) -> NDArray[Any]:
    """Returns the numbers that are not null, sorted in a scratch array."""
    gathered, filled = None, 0
    for part in numbers.parts():
        present = part.drop_nulls().to_numpy()
        if gathered is None:
            gathered = scratch.zeros(numbers.length, present.dtype)
        gathered[filled : filled + len(present)] = present
        filled += len(present)
    assert gathered is not None
    gathered[:filled].sort()
    return gathered[:filled]


def _number_names(numbers: list[float]) -> dict[float, str]:
    """Twelve digits hide the noise of arithmetic. They are not used if two would then be alike."""
    exact = {number: str(number) for number in numbers}
    rounded = {number: f"{number:.12g}" for number in exact if isinstance(number, float)}
    return rounded if len(set(rounded.values())) == len(exact) else exact
