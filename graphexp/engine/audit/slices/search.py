"""Looks for slices of the reviews on which the detector errs unusually often.

Each slice is tested against the rest of its population. A slice with two conditions must stand out
within each of them. Benjamini and Yekutieli's procedure, which allows for overlapping slices,
bounds the share of false discoveries.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from graphexp.common.terms import OTHER_GROUP
from graphexp.engine.audit.blockwise import Derived
from graphexp.engine.audit.grouping.dimensions import Dimension, paired
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.slices.contrasts import excess_errors, p_values
from graphexp.engine.graph.arrays import Floats
from graphexp.v1 import audit_pb2 as pb

FALSE_DISCOVERY_RATE = 0.05
MOST_REPORTED_SLICES = 20
_MOST_PAIRED_COLUMNS = 8  # Pairs grow with the square of the columns, so only the first are paired.


class Condition(NamedTuple):
    """Some consecutive groups of one dimension."""

    dimension: Dimension
    codes: range

    def members(self) -> Derived:
        start, stop = self.codes.start, self.codes.stop
        return Derived(lambda codes: (codes >= start) & (codes < stop), self.dimension.codes)

    def to_proto(self) -> pb.Condition:
        first, last, dimension = self.codes[0], self.codes[-1], self.dimension
        value = dimension.names[first]
        if first < last:
            (least, _), (_, greatest) = (
                dimension.degree_ranges[first],
                dimension.degree_ranges[last],
            )
            value = f"{least}+" if last == len(dimension.names) - 1 else f"{least}-{greatest}"
        return pb.Condition(column=dimension.column, value=value)


class Candidate(NamedTuple):
    """A slice that has been tested, with its p-value before the correction."""

    p_value: float
    population: Population
    conditions: list[Condition]
    tally: Floats
    errors: float = 0
    """Among equal p-values, the slice with more comes first."""


class Discovery(NamedTuple):
    """A slice that stands out."""

    message: pb.Slice
    candidate: Candidate

    def members(self) -> Derived:
        """Returns whether each of the audit's targets meets the conditions, whatever its label."""
        first, *others = (condition.members() for condition in self.candidate.conditions)
        for other in others:
            first = Derived(np.logical_and, first, other)
        return first


def find_slices(
    populations: Sequence[Population], dimensions: Sequence[Dimension]
) -> tuple[list[Discovery], int]:
    """Returns the slices that stand out, clearest first, and the number of comparisons made."""
    comparisons = 0
    promising = []
    for population in populations:
        for candidate in candidate_slices(population, dimensions):
            comparisons += 1
            # The correction only raises a p-value, so no other candidate can be a discovery.
            if candidate.p_value <= FALSE_DISCOVERY_RATE:
                # The tally is a view, which would keep those of all its neighbours in memory.
                promising.append(candidate._replace(tally=candidate.tally.copy()))
    promising.sort(key=lambda each: (each.p_value, len(each.conditions), -each.errors))
    adjusted = adjust_p_values([candidate.p_value for candidate in promising], comparisons)
    discoveries = [
        discovery_of(candidate, adjusted_p)
        for candidate, adjusted_p in zip(promising[:MOST_REPORTED_SLICES], adjusted, strict=False)
        if adjusted_p <= FALSE_DISCOVERY_RATE
    ]
    return discoveries, comparisons


def adjust_p_values(ascending: Sequence[float], comparisons: int) -> Floats:
    """Corrects p-values for the number of comparisons, by Benjamini and Yekutieli's procedure.

    Args:
        ascending: All the p-values up to some level, smallest first.
        comparisons: The number of all p-values, those above the level included.

    Returns:
        The adjusted p-values. Those up to the level are exact. The others may be too high.
    """
    harmonic_sum = sum(1 / rank for rank in range(1, comparisons + 1))
    ranks = np.arange(1, len(ascending) + 1)
    scaled = np.array(ascending) * (comparisons * harmonic_sum) / ranks
    least_from_here_on = np.minimum.accumulate(scaled[::-1])[::-1]
    return np.minimum(least_from_here_on, 1)


def candidate_slices(
    population: Population, dimensions: Sequence[Dimension]
) -> Iterator[Candidate]:
    """Tests each group of each dimension, and then each pair of groups from two dimensions."""
    testable = []
    for dimension in dimensions:
        tested = population.grouped_by([dimension.column])
        tallies = tested.tally(dimension.codes, len(dimension.names))
        p = p_values(tested, tallies, tested.whole)
        if not np.isnan(p).all():
            testable.append(dimension)
            yield from _candidates_in_table(tested, [dimension], tallies, p)
    for first, second in combinations(testable[:_MOST_PAIRED_COLUMNS], 2):
        tested = population.grouped_by([first.column, second.column])
        table_shape = len(first.names), len(second.names)
        pair_codes = paired(first.codes, second.codes, len(second.names))
        tallies = tested.tally(pair_codes, math.prod(table_shape)).reshape(*table_shape, -1)
        of_first, of_second = (tallies.sum(axis=axis, keepdims=True) for axis in (1, 0))
        p = p_values(tested, tallies, of_first, of_second)
        yield from _candidates_in_table(tested, [first, second], tallies, p)


def _candidates_in_table(
    population: Population, axes: Sequence[Dimension], tallies: Floats, p: Floats
) -> Iterator[Candidate]:
    """Yields the tested cells of a table that has one axis per dimension in `axes`."""
    estimate = population.estimate(tallies)
    errors = estimate.size * estimate.rate
    for cell in map(tuple, np.argwhere(~np.isnan(p))):
        groups = list(zip(axes, cell, strict=True))
        if all(dimension.names[code] != OTHER_GROUP for dimension, code in groups):
            conditions = [Condition(dimension, range(code, code + 1)) for dimension, code in groups]
            yield Candidate(float(p[cell]), population, conditions, tallies[cell], errors[cell])


def discovery_of(candidate: Candidate, adjusted_p: float) -> Discovery:
    population, tally = candidate.population, candidate.tally
    inside, outside = population.shares(np.stack([tally, population.whole - tally]))
    message = pb.Slice(
        conditions=[condition.to_proto() for condition in candidate.conditions],
        error=population.name,
        inside=inside,
        outside=outside,
        # Rounding keeps the report independent of the last digit of a machine's logarithm.
        adjusted_p=float(f"{adjusted_p:.4g}"),
        excess_errors=round(float(excess_errors(population, tally, population.whole)), 1),
    )
    return Discovery(message, candidate)
