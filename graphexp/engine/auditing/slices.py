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

from graphexp.engine.auditing.dimensions import OTHER_GROUP, Dimension
from graphexp.engine.auditing.populations import VERDICT_KINDS, WRONG, Population
from graphexp.engine.auditing.resampling import BLOCKS, share_with_interval
from graphexp.engine.model.arrays import Floats, Ints
from graphexp.v1 import audit_pb2 as pb

FALSE_DISCOVERY_RATE = 0.05
MOST_REPORTED_SLICES = 20
_MOST_PAIRED_COLUMNS = 8  # Pairs grow with the square of the columns, so only the first are paired.
_BLIND_SPOT_MAX_P = 0.01
# With enough reviews any gap is significant, so a blind spot must also be large enough to matter.
_BLIND_SPOT_MIN_GAP = 0.05


class Candidate(NamedTuple):
    """A slice that has been tested, with its p-value before the correction."""

    p_value: float
    population: Population
    conditions: list[pb.Condition]
    counts: Ints
    """(VERDICT_KINDS, BLOCKS)"""


def find_slices(
    populations: Sequence[Population], dimensions: Sequence[Dimension]
) -> tuple[list[pb.Slice], int]:
    """Returns the slices that stand out, clearest first, and the number of comparisons made."""
    comparisons = 0
    promising = []
    for population in populations:
        for candidate in candidate_slices(population, dimensions):
            comparisons += 1
            # The correction only raises a p-value, so no other candidate can be a discovery.
            if candidate.p_value <= FALSE_DISCOVERY_RATE:
                # The counts are a view, which would keep those of all its neighbours in memory.
                promising.append(candidate._replace(counts=candidate.counts.copy()))
    promising.sort(key=_clearest_first)
    adjusted = adjust_p_values([candidate.p_value for candidate in promising], comparisons)
    discoveries = [
        _slice_message(candidate, adjusted_p)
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
        dimension = dimension._replace(codes=dimension.codes.take(population.rows))
        counts = population.count(dimension.codes, len(dimension.names))
        p_values = population.p_values(counts, population.counts)
        if not np.isnan(p_values).all():
            testable.append(dimension)
            yield from _candidates_in_table(population, [dimension], counts, p_values)
    for first, second in combinations(testable[:_MOST_PAIRED_COLUMNS], 2):
        table_shape = len(first.names), len(second.names)
        pair_codes = first.codes * len(second.names) + second.codes
        counts = population.count(pair_codes, math.prod(table_shape))
        counts = counts.reshape(*table_shape, VERDICT_KINDS, BLOCKS)
        within_second = population.p_values(counts, counts.sum(axis=0, keepdims=True))
        within_first = population.p_values(counts, counts.sum(axis=1, keepdims=True))
        p_values = np.maximum(within_second, within_first)
        yield from _candidates_in_table(population, [first, second], counts, p_values)


def find_blind_spot(spam: Population, reviewer_degrees: Dimension) -> pb.Slice | None:
    """Finds the reviewer degree from which on spam is most clearly missed more often, if any."""
    counts = spam.count(reviewer_degrees.codes.take(spam.rows), len(reviewer_degrees.names))
    # A cut takes one degree group and all those above it. The first group's would take everything.
    counts_by_cut = np.cumsum(counts[::-1], axis=0)[::-1][1:]
    least_degrees = [degrees.least for degrees in reviewer_degrees.degree_ranges[1:]]
    p_values = np.nan_to_num(spam.p_values(counts_by_cut, spam.counts), nan=1)
    adjusted = p_values * len(counts_by_cut)  # This is Bonferroni's correction.
    for cut in np.argsort(adjusted, kind="stable"):
        if adjusted[cut] > _BLIND_SPOT_MAX_P:
            break
        condition = pb.Condition(column=reviewer_degrees.column, value=f"{least_degrees[cut]}+")
        candidate = Candidate(p_values[cut], spam, [condition], counts_by_cut[cut])
        blind_spot = _slice_message(candidate, adjusted[cut])
        if blind_spot.inside.rate - blind_spot.outside.rate >= _BLIND_SPOT_MIN_GAP:
            return blind_spot
    return None


def _candidates_in_table(
    population: Population, axes: Sequence[Dimension], counts: Ints, p_values: Floats
) -> Iterator[Candidate]:
    """Yields the tested cells of a table that has one axis per dimension in `axes`."""
    for cell in map(tuple, np.argwhere(~np.isnan(p_values))):
        conditions = [
            pb.Condition(column=dimension.column, value=dimension.names[code])
            for dimension, code in zip(axes, cell, strict=True)
        ]
        if all(condition.value != OTHER_GROUP for condition in conditions):
            yield Candidate(float(p_values[cell]), population, conditions, counts[cell])


def _clearest_first(candidate: Candidate) -> tuple[float, int, int]:
    """Among equal p-values, fewer conditions come first, and then more errors."""
    return candidate.p_value, len(candidate.conditions), -candidate.counts[WRONG].sum()


def _slice_message(candidate: Candidate, adjusted_p: float) -> pb.Slice:
    inside = candidate.counts
    outside = candidate.population.counts - inside
    return pb.Slice(
        conditions=candidate.conditions,
        error=candidate.population.error,
        inside=share_with_interval(inside[WRONG], inside.sum(axis=0)),
        outside=share_with_interval(outside[WRONG], outside.sum(axis=0)),
        # Rounding keeps the report independent of the last digit of a machine's logarithm.
        adjusted_p=float(f"{adjusted_p:.4g}"),
    )
