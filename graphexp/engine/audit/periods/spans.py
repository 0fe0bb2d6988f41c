"""Cuts time into periods, for audits, the live view and the drift gauges alike. All are in UTC."""

import math
from datetime import UTC, datetime
from typing import NamedTuple, Self

import numpy as np

from graphexp.common.times import SECONDS_PER_DAY, SECONDS_PER_HOUR, SECONDS_PER_MINUTE
from graphexp.engine.audit.blockwise import Column, blocks_of
from graphexp.engine.audit.grouping.dimensions import Codes
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats
from graphexp.errors import InputError

MOST_PERIODS = 1200
"""Three years of days. A report with so many still fits one gRPC message."""

_WEEK = 7 * SECONDS_PER_DAY
_FIRST_MONDAY = 4 * SECONDS_PER_DAY
_SHORT_LENGTHS = (
    *(1, 5, 15),
    *(SECONDS_PER_MINUTE, 5 * SECONDS_PER_MINUTE, 15 * SECONDS_PER_MINUTE),
    *(SECONDS_PER_HOUR, 3 * SECONDS_PER_HOUR, 6 * SECONDS_PER_HOUR, 12 * SECONDS_PER_HOUR),
)


class Periods(NamedTuple):
    """Spans of time that follow each other."""

    edges: Floats
    """When each starts, and then when the last ends, in Unix seconds."""
    pattern: str
    """How a start is written as a name."""

    @classmethod
    def of_length(cls, seconds: int, first: float, last: float) -> Self:
        """Returns those that cover these times. Whole weeks start on Monday."""
        origin = 0 if seconds % _WEEK else _FIRST_MONDAY
        numbers = np.arange((first - origin) // seconds, (last - origin) // seconds + 2)
        return cls(origin + seconds * numbers.astype(float), _pattern_for(seconds))

    @classmethod
    def of_calendar(cls, every: str, first: float, last: float) -> Self:
        """`every` is one of the `PERIOD_NAMES`. Raises if that makes too many."""
        if every == "month":
            start, end = np.floor([first, last]).astype("datetime64[s]").astype("datetime64[M]")
            periods = cls(np.arange(start, end + 2).astype("datetime64[s]").astype(float), "%Y-%m")
        else:
            periods = cls.of_length(_WEEK if every == "week" else SECONDS_PER_DAY, first, last)
        if periods.number > MOST_PERIODS:
            longer = "" if every == "month" else ", or longer periods"
            raise InputError(
                f"The reviews span {periods.number:,} {every}s, from {periods.name(0)} to "
                f"{periods.name(periods.number - 1)}, and an audit gives at most {MOST_PERIODS:,} "
                f"periods. Choose a shorter span with since and until{longer}."
            )
        return periods

    @property
    def number(self) -> int:
        return len(self.edges) - 1

    @property
    def seconds(self) -> float:
        """Their mean length."""
        return float(self.edges[-1] - self.edges[0]) / self.number

    def name(self, period: int) -> str:
        return datetime.fromtimestamp(self.edges[period], UTC).strftime(self.pattern)

    def codes_of(self, times: Column) -> Codes:
        """Returns the period of each of the times that they cover, and `number` for NaN."""

        def codes(some: Floats) -> Codes:
            return (self.edges.searchsorted(some, "right") - 1).astype(np.int16)

        return scratch.by_blocks(codes, times)


def round_length(least_seconds: float) -> int:
    """Returns the shortest round length of a period that is at least so long."""
    whole_days = SECONDS_PER_DAY * math.ceil(least_seconds / SECONDS_PER_DAY)
    return next((each for each in _SHORT_LENGTHS if each >= least_seconds), whole_days)


def span_of(*columns: Column) -> tuple[float, float] | None:
    """Returns the first and the last of some times; None if all are NaN."""
    first, last = math.inf, -math.inf
    for column in columns:
        for (times,) in blocks_of(column):
            first, last = np.fmin.reduce(times, initial=first), np.fmax.reduce(times, initial=last)
    return (float(first), float(last)) if first <= last else None


def _pattern_for(seconds: int) -> str:
    if seconds < SECONDS_PER_MINUTE:
        return "%H:%M:%S"
    if seconds < SECONDS_PER_HOUR:
        return "%H:%M"
    return "%m-%d %H:%M" if seconds < SECONDS_PER_DAY else "%Y-%m-%d"
