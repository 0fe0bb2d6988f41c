"""Finds where a rate or a gap has really moved.

A *split* sets some periods against those just before them. Its difference is weighed against the
two intervals, which allow for clusters and weights, and against the ordinary variation between
periods. The clearest split that passes is a drift, and the search goes on to either side of it.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from graphexp.common.shares import direction_of
from graphexp.common.timeline_words import GAP, LEAST_BASELINE
from graphexp.engine.audit.periods.series import Levels, Series, sums_between
from graphexp.engine.audit.statistics.estimator import PRECISION
from graphexp.engine.audit.statistics.uncertainty import Z_95
from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.v1 import audit_pb2 as pb

# Over all periods together. Each starts several splits, and is looked at as its window moves on, so
# a month's false alarms are a few times this.
_FALSE_ALARMS = 0.01
_LONG_BASELINE = 12
_LENGTHS = np.array([1, 2, 3, 4, 6, *2 ** np.arange(3, 12)])
_LEAST_PERIODS_OF_SLOPE = 8

# These are in units of a *scale*, sqrt(rate * (1 - rate)). That is a half at 50%, and for a gap.
_LEAST_CHANGE = 0.1
_LEAST_VARIATION = 0.025  # A few periods can agree by chance.
_LEAST_VARIATION_OF_PRECISION = 0.05  # It also follows the amount of spam.
_LEAST_SCALE = 0.05


class _Split(NamedTuple):
    """The baseline is from `start` up to `at`, and the change from there up to `end`."""

    start: int
    at: int
    end: int
    standard_errors: float


def find_drifts(series: Series, provisional: Sequence[str], looks: float) -> list[pb.Drift]:
    """Returns them in the order of time. A provisional period is on neither side of any.

    Args:
        series: The figure in each period.
        provisional: Why each period is provisional, or an empty string.
        looks: The number of chances that a false alarm gets, in this series and the others.
    """
    periods = np.flatnonzero((np.array(provisional) == "") & (series.sizes > 0))
    if len(periods) <= LEAST_BASELINE:
        return []
    search = _Search(series.only(periods), len(periods), looks)
    splits = search.splits_within(0, len(periods))
    next_starts = [*(split.at for split in splits), len(periods)][1:]
    return [search.describe(*each, periods) for each in zip(splits, next_starts, strict=True)]


class _Search:
    def __init__(self, series: Series, period_count: int, looks: float) -> None:
        self._series = series
        self._least_standard_errors = NormalDist().inv_cdf(1 - _FALSE_ALARMS / (2 * looks))
        is_precision = series.name == PRECISION.name
        self._least_variation = _LEAST_VARIATION_OF_PRECISION if is_precision else _LEAST_VARIATION
        numbers = np.arange(period_count)
        singles = series.levels(numbers, numbers + 1, "within periods")
        self._values = singles.value
        self._variances = ((singles.down + singles.up) / (2 * Z_95)) ** 2

    def splits_within(self, first: int, end: int) -> list[_Split]:
        if (split := self._clearest(first, end)) is None:
            return []
        return [*self.splits_within(first, split.at), split, *self.splits_within(split.at, end)]

    def _clearest(self, first: int, end: int) -> _Split | None:
        if end - first <= LEAST_BASELINE:
            return None
        places = np.arange(first + LEAST_BASELINE, end)[:, None]
        pairs = np.broadcast_arrays(places, np.minimum(places + _LENGTHS, end))
        ats, ends = np.unique(np.reshape(pairs, (2, -1)), axis=1)
        lengths = ends - ats
        starts = np.maximum(ats - np.maximum(2 * lengths, _LONG_BASELINE), first)
        splits = np.stack([starts, ats, ends])
        before = self._series.levels(starts, ats, "within periods")
        after = self._series.levels(ats, ends, "within periods")
        rough = self._standard_errors(splits, before, after)
        while rough.max() >= self._least_standard_errors:
            best = splits[:, rough.argmax()]
            both = np.array(self._series.levels(best[:2], best[1:], "between runs"))
            (exact,) = self._standard_errors(
                best[:, None], Levels(*both[:, :1]), Levels(*both[:, 1:])
            )
            if exact >= self._least_standard_errors:
                return _Split._make([*best.tolist(), float(exact)])
            rough[lengths >= lengths[rough.argmax()]] = 0  # Clusters that last explain those.
        return None

    def _standard_errors(self, splits: Ints, before: Levels, after: Levels) -> Floats:
        """Returns how clear each split's change is; 0 if it is too small, or cannot count."""
        starts, ats, ends = splits
        change, middle = after.value - before.value, (before.value + after.value) / 2
        if self._series.name == GAP:
            middle = np.full_like(middle, 0.5)
        scale = np.maximum(np.sqrt(middle * (1 - middle)), _LEAST_SCALE)
        if_rising, if_falling = np.hypot(before.up, after.down), np.hypot(before.down, after.up)
        by_chance = (np.where(change > 0, if_rising, if_falling) / Z_95) ** 2
        variation = np.fmax(
            self._variation(starts, ats, ends), (self._least_variation * scale) ** 2
        )
        ordinary = variation * (1 / (ats - starts) + 1 / (ends - ats))
        counts = np.logical_and(before.has_enough_labels, after.has_enough_labels)
        counts &= abs(change) >= _LEAST_CHANGE * scale
        return np.nan_to_num(np.where(counts, abs(change) / np.sqrt(by_chance + ordinary), 0))

    def _variation(self, starts: Ints, ats: Ints, ends: Ints) -> Floats:
        """Returns the variance between each split's periods beyond chance; NaN if it is not known.

        It is taken from the steps between neighbours, but for the step at the split.
        """
        by_chance = self._variances[1:] + self._variances[:-1]
        weights = 1 / (by_chance + _LEAST_VARIATION**2) ** 2
        excess = (np.diff(self._values) ** 2 - by_chance) / 2
        steps = np.nan_to_num(np.stack([weights * excess, weights], axis=-1))
        sums = sums_between(steps, starts, ats - 1) + sums_between(steps, ats, ends - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return sums[:, 0] / sums[:, 1]

    def describe(self, split: _Split, next_start: int, periods: Ints) -> pb.Drift:
        """`periods` has the index in the timeline of each of the series' own."""
        runs = [(split.start, split.at), (split.at, split.end)]
        if split.end < next_start:
            runs.append((split.end, next_start))
        starts, ends = np.transpose(runs)
        levels = self._series.levels(starts, ends, "within runs")
        before, after, *later = (
            pb.Level(
                first=periods[start],
                last=periods[end - 1],
                value=value,
                interval=pb.Interval(low=value - down, high=value + up),
            )
            for (start, end), value, down, up, is_told in zip(runs, *levels, strict=True)
            if is_told and not np.isnan(value)
        )
        direction = direction_of(self._series.name, after.value - before.value)
        if self._series.name == GAP:
            direction = "wider" if abs(after.value) > abs(before.value) else "narrower"
        return pb.Drift(
            rate=self._series.name,
            before=before,
            after=after,
            later=later[0] if later else None,
            direction=direction,
            standard_errors=round(split.standard_errors, 1),
            gradual=self._is_gradual(split),
        )

    def _is_gradual(self, split: _Split) -> bool:
        places = np.arange(split.start, split.end)
        places = places[~np.isnan(self._values[places])]
        if len(places) < _LEAST_PERIODS_OF_SLOPE or not places[0] < split.at <= places[-1]:
            return False
        weights = 1 / np.sqrt(self._variances[places] + _LEAST_VARIATION**2 / 4)
        slope, step = (
            np.polyfit(shape, self._values[places], deg=1, w=weights, full=True)[1]
            for shape in (places, 1.0 * (places >= split.at))
        )
        return bool(slope < step)
