"""A rate or a gap in each period, in a form that gives it for any *run* of periods together."""

from collections.abc import Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from graphexp.common.timeline_words import GAP
from graphexp.engine.audit.blockwise import Column, Derived
from graphexp.engine.audit.grouping.dimensions import Codes
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.statistics import estimator
from graphexp.engine.audit.statistics.estimator import KEYS, Cells, Rate
from graphexp.engine.graph.arrays import Flags, Floats, Ints

_TALLIES_AT_ONCE = 256  # Each takes 33 kB.

Clustering = Literal["within periods", "within runs", "between runs"]
"""Which clusters the intervals allow for.

The first is quick. The others also see the clusters that span periods, and read all the targets.
The last is for the difference of two runs, which a cluster that is in both moves little.
"""


class Levels(NamedTuple):
    """A figure over each of some runs."""

    value: Floats
    """NaN where it cannot be told."""
    down: Floats
    """How far its 95% interval reaches below it."""
    up: Floats
    has_enough_labels: Flags


class RateSeries(NamedTuple):
    rate: Rate
    population: Population
    codes: Column
    """Each target's."""
    period_codes: Ints
    """(periods, any): the codes of the targets that are in each period's rate."""
    sums: Floats
    """(periods, 3 * KEYS): the `quick_tally` of each."""
    design_effects: Floats

    def only(self, periods: Ints) -> "RateSeries":
        return self._replace(
            period_codes=self.period_codes[periods],
            sums=self.sums[periods],
            design_effects=self.design_effects[periods],
        )

    @property
    def name(self) -> str:
        return self.rate.name

    @property
    def sizes(self) -> Floats:
        """The number of reviews that each period's rate is about."""
        return self.rate.sides_of(cells_of(self.sums).totals).sum(axis=-1)

    def levels(self, starts: Ints, ends: Ints, clustering: Clustering) -> Levels:
        """Pools the labels of the periods from each start up to each end."""
        cells = cells_of(sums_between(self.sums, starts, ends))
        with np.errstate(divide="ignore", invalid="ignore"):
            effects = self._design_effects(starts, ends, clustering)
            found = estimator.estimate(self.rate, cells)
            low, high = estimator.interval(self.rate, cells, found, effects)
            return Levels(found.rate, found.rate - low, high - found.rate, found.has_enough_labels)

    def _design_effects(self, starts: Ints, ends: Ints, clustering: Clustering) -> Floats:
        if clustering == "within periods":
            sums = sums_between(self.sizes * self.design_effects, starts, ends)
            return sums / sums_between(self.sizes, starts, ends)
        population, runs = self.population, np.full(np.iinfo(np.int16).max, len(starts))
        for run, (start, end) in enumerate(zip(starts, ends, strict=True)):
            runs[self.period_codes[start:end]] = run
        tallies = population.tally(Derived(runs.take, self.codes), len(starts) + 1)[:-1]
        if clustering == "within runs":
            return design_effects_of(population, tallies)
        found = population.estimate(tallies)
        first, second = (population.spread(tallies, found, np.arange(2) == run) for run in (0, 1))
        return population.design_effect(second.less(first))


class GapSeries(NamedTuple):
    """The miss rate of one group less that of the others."""

    group: RateSeries
    others: RateSeries

    def only(self, periods: Ints) -> "GapSeries":
        return GapSeries(self.group.only(periods), self.others.only(periods))

    @property
    def name(self) -> str:
        return GAP

    @property
    def sizes(self) -> Floats:
        return self.group.sizes + self.others.sizes

    def levels(self, starts: Ints, ends: Ints, clustering: Clustering) -> Levels:
        """The interval is Newcombe's."""
        group, others = (each.levels(starts, ends, clustering) for each in self)
        return Levels(
            value=group.value - others.value,
            down=np.hypot(group.down, others.up),
            up=np.hypot(group.up, others.down),
            has_enough_labels=group.has_enough_labels & others.has_enough_labels,
        )


Series = RateSeries | GapSeries


def sums_between(values: Floats, starts: Ints, ends: Ints) -> Floats:
    """Adds up the rows from each start up to each end."""
    totals = np.concatenate([np.zeros((1, *values.shape[1:])), values.cumsum(axis=0)])
    return totals[ends] - totals[starts]


def cells_of(sums: Floats) -> Cells:
    return Cells.of_sums(sums.reshape(len(sums), 3, KEYS))


def tallies_by_period(
    population: Population, codes: Column, period_count: int, group_count: int = 1
) -> Iterator[Floats]:
    """Yields (periods, groups, tally), some periods at a time.

    A code is the period times `group_count`, plus the group. Those of later periods are left out.
    """
    step = _TALLIES_AT_ONCE // group_count * group_count
    for start in range(0, period_count * group_count, step):
        count = min(step, period_count * group_count - start)
        within = Derived(partial(_counted_from, start=start, count=count), codes)
        tallies = population.tally(within, count + 1)[:count]
        yield tallies.reshape(count // group_count, group_count, -1)


def design_effects_of(population: Population, tallies: Floats) -> Floats:
    """A rate that cannot be told alone has one too, since its labels count when they are pooled."""
    found, effects = population.estimate(tallies), np.ones(tallies.shape[:-1])
    if (is_filled := found.size > 0).any():
        with np.errstate(divide="ignore", invalid="ignore"):
            effects[is_filled] = population.design_effect(
                population.spread(tallies, found, is_filled)
            )
    return effects


def _counted_from(codes: Codes, *, start: int, count: int) -> Codes:
    """The codes outside these make up one further group."""
    return np.where((start <= codes) & (codes < start + count), codes - start, count)
