"""Lays out ratings over time: a lane of bars for each rating. Positions are in percent.

A sum over months would hide a burst in a long history. So once a bar stands for more than a day,
its height is the most reviews that came within `BURST_DAYS`, from any of its days on.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from graphexp.common.rating_words import date_text, is_of_stars
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.graph.arrays import Floats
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
    names, counted, marks = _lane_names(ratings), _as_columns(counts), _as_columns(marked)
    by_day = {choice: _by_day(counted, choice, days) for choice in names}
    highest = {choice: _in_periods(own, days).max() for choice, own in by_day.items()}
    shared_end = min(max(_LEAST_AXIS_END, *highest.values()), _MOST_SHARED_AXIS_END)
    lanes = []
    for choice, name in names.items():
        bars_of = partial(_bars, choice, days, max(shared_end, highest[choice]))
        own, highlights = by_day[choice], bars_of(_by_day(marks, choice, days))
        lanes.append(Lane(name, int(own.sum()), choice, bars_of(own), highlights))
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


def _as_columns(counts: Sequence[RatingCount]) -> Floats:
    """Return the days, the ratings with NaN for none, and the numbers of reviews."""
    return np.array(list(zip(*counts, strict=True)), float).reshape(len(RatingCount._fields), -1)


def _by_day(columns: Floats, choice: Choice, days: _Days) -> Floats:
    """Return for each day of the axis the number of reviews that have the chosen ratings."""
    length, (numbers, ratings, reviews) = days.bars * days.per_bar, columns
    places = numbers.astype(np.int64) - days.first
    is_chosen = (places >= 0) & (places < length)
    if choice.least is not None and choice.most is not None:
        is_chosen &= (choice.least <= ratings) & (ratings <= choice.most)
    return np.bincount(places[is_chosen], reviews[is_chosen], length).astype(float)


def _in_periods(by_day: Floats, days: _Days) -> Floats:
    """Return the reviews of the period that starts on each day, or 0 if that day has none."""
    sums = np.convolve(by_day, np.ones(days.per_count))[days.per_count - 1 :]
    return np.where(by_day > 0, sums, 0)


def _bars(choice: Choice, days: _Days, axis_end: float, by_day: Floats) -> list[Bar]:
    by_bar, bars = _in_periods(by_day, days).reshape(days.bars, days.per_bar), []
    for place, best in enumerate(by_bar.argmax(axis=1).tolist()):
        if count := int(by_bar[place, best]):
            day = days.first + place * days.per_bar + best
            period = choice._replace(since=day, until=day + days.per_count)
            bars.append(Bar(100 * place / days.bars, 100 * count / float(axis_end), count, period))
    return bars
