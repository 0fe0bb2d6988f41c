"""Lays out ratings over time: a lane of bars for each rating. Positions are in percent.

A sum over months would hide a burst in a long history. So once a bar stands for more than a day,
its height is the most reviews that came within `BURST_DAYS`, from any of its days on.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

from graphexp.common.rating_words import date_text, is_of_stars
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.snapshot.review_lists import (
    Choice,
    ListedReview,
    RatingCount,
    RatingsOverTime,
)

BURST_DAYS = 3

_MOST_BARS = 100  # On a phone, each is still 3 pixels wide.
_FEWEST_DAYS = 30
# The lanes share a scale within these bounds. A single review must not look like a burst, and a
# few one-star reviews must not vanish beside hundreds with five.
_LEAST_AXIS_END, _MOST_SHARED_AXIS_END = 8, 24
_MOST_WHOLE_LANES = 11
_RANGE_LANES = 5
_TICKS = 4


class Bar(NamedTuple):
    x: float
    height: float
    """In percent of its lane."""
    reviews: int
    choice: Choice
    """That of the reviews which it counts."""


class Lane(NamedTuple):
    name: str
    reviews: int
    choice: Choice
    bars: list[Bar]
    highlights: list[Bar]
    """The same for the highlighted reviews alone."""

    @property
    def peak(self) -> Bar | None:
        return max(self.bars, key=lambda bar: bar.reviews, default=None)


class RatingChart(NamedTuple):
    lanes: list[Lane]
    """The highest rating comes first."""
    bar_width: float
    days_per_count: int
    ticks: list[tuple[float, str]]
    """The first and the last are the ends of the axis."""


class _Days(NamedTuple):
    """The axis of time."""

    first: int
    per_bar: int
    bars: int

    @property
    def per_count(self) -> int:
        return 1 if self.per_bar == 1 else BURST_DAYS


def rating_chart(
    ratings: RatingsOverTime, highlighted: Iterable[ListedReview] = ()
) -> RatingChart | None:
    """None if no review has a time. The `highlighted` reviews are among those that are counted."""
    counts = ratings.counts
    if not counts:
        return None
    length = max(counts[-1].day - counts[0].day + 1, _FEWEST_DAYS)
    per_bar = math.ceil(length / _MOST_BARS)
    days = _Days(counts[-1].day + 1 - length, per_bar, math.ceil(length / per_bar))
    marked = [
        RatingCount(int(each.time // SECONDS_PER_DAY), each.rating, 1)
        for each in highlighted
        if each.time is not None
    ]
    by_lane = {choice: _within(counts, choice) for choice in _lane_names(ratings)}
    highest = max(count for own in by_lane.values() for count, _day in _peaks(own, days).values())
    axis_end = min(max(highest, _LEAST_AXIS_END), _MOST_SHARED_AXIS_END)
    lanes = [
        _lane(name, choice, by_lane[choice], _within(marked, choice), days, axis_end)
        for choice, name in _lane_names(ratings).items()
    ]
    shares = (tick / (_TICKS - 1) for tick in range(_TICKS))
    ticks = [
        (100 * share, date_text((days.first + round(share * (length - 1))) * SECONDS_PER_DAY))
        for share in shares
    ]
    return RatingChart(lanes, 100 / days.bars, days.per_count, ticks)


def _lane_names(ratings: RatingsOverTime) -> dict[Choice, str]:
    """There is a lane for each whole rating of a short scale, or else for each fifth of it."""
    given = sorted({each.rating for each in ratings.counts if each.rating is not None})
    if ratings.scale is None or not given:
        return {Choice(): "all"}
    lowest, highest = min(ratings.scale[0], given[0]), max(ratings.scale[1], given[-1])
    star = " ★" if is_of_stars(ratings.scale) else ""
    are_whole = all(float(each).is_integer() for each in (lowest, highest, *given))
    if are_whole and highest - lowest < _MOST_WHOLE_LANES:
        values = range(int(highest), int(lowest) - 1, -1)
        return {Choice(least=each, most=each): f"{each}{star}" for each in values}
    step = (highest - lowest) / _RANGE_LANES
    edges = [lowest + step * lane for lane in range(1, _RANGE_LANES)]
    by_lane: dict[int, list[float]] = {}
    for rating in given:
        by_lane.setdefault(bisect_right(edges, rating), []).append(rating)
    return {
        Choice(least=own[0], most=own[-1]): _range_name(own[0], own[-1]) + star
        for own in reversed(by_lane.values())
    }


def _range_name(least: float, most: float) -> str:
    return f"{least:.3g}" if least == most else f"{least:.3g} to {most:.3g}"


def _within(counts: Sequence[RatingCount], choice: Choice) -> Counter[int]:
    """Return the reviews of each day that have the chosen ratings."""
    least, most = choice.least, choice.most
    by_day: Counter[int] = Counter()
    for day, rating, reviews in counts:
        if least is None or most is None or (rating is not None and least <= rating <= most):
            by_day[day] += reviews
    return by_day


def _lane(
    name: str,
    choice: Choice,
    by_day: Counter[int],
    marked: Counter[int],
    days: _Days,
    shared_end: int,
) -> Lane:
    peaks, marked_peaks = _peaks(by_day, days), _peaks(marked, days)
    axis_end = max([shared_end, *(count for count, _day in peaks.values())])

    def bars_of(found: dict[int, tuple[int, int]]) -> list[Bar]:
        return [
            Bar(
                x=100 * place / days.bars,
                height=100 * count / axis_end,
                reviews=count,
                choice=choice._replace(since=day, until=day + days.per_count),
            )
            for place, (count, day) in found.items()
        ]

    return Lane(name, by_day.total(), choice, bars_of(peaks), bars_of(marked_peaks))


def _peaks(by_day: Counter[int], days: _Days) -> dict[int, tuple[int, int]]:
    """Return for each bar's place its highest count, and the first of the days that make it."""
    in_order = sorted(by_day)
    totals = [0, *accumulate(by_day[day] for day in in_order)]
    peaks: dict[int, tuple[int, int]] = {}
    for start, day in enumerate(in_order):
        count = totals[bisect_left(in_order, day + days.per_count)] - totals[start]
        place = (day - days.first) // days.per_bar
        if count > peaks.get(place, (0, 0))[0]:
            peaks[place] = count, day
    return peaks
