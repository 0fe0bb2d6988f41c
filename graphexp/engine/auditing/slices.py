"""Looks for slices of the reviews on which the detector errs unusually often.

Each slice is compared with the rest by a one-sided likelihood-ratio test, on counts that are scaled
down for reviews sharing accounts. A slice with two conditions must stand out within each of them.
Benjamini and Yekutieli's procedure, which allows for overlapping slices, bounds false discoveries.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from graphexp.engine.auditing.dimensions import OTHER, Codes, Dimension
from graphexp.engine.auditing.facts import Facts
from graphexp.engine.auditing.resampling import BLOCKS, blocks_of, share, tally
from graphexp.engine.model.arrays import Floats, Ints
from graphexp.v1 import audit_pb2 as pb

MIN_REVIEWS = 30
MIN_ACCOUNTS = 10
FALSE_DISCOVERY_RATE = 0.05
MOST_REPORTED = 20
_MOST_PAIRED = 8  # Pairs grow with the square of the columns, so only the first are crossed.
_BLIND_SPOT_LEVEL = 0.01
_BLIND_SPOT_GAP = 0.05  # With enough reviews any gap is significant; a blind spot must also matter.


class Candidate(NamedTuple):
    p: float
    population: "Population"
    conditions: list[pb.Condition]
    counts: Ints
    """(2, BLOCKS): right and wrong."""

    def describe(self, adjusted_p: float) -> pb.Slice:
        outside = self.population.counts - self.counts
        return pb.Slice(
            conditions=self.conditions,
            error=self.population.error,
            inside=share(self.counts[1], self.counts.sum(axis=0)),
            outside=share(outside[1], outside.sum(axis=0)),
            adjusted_p=adjusted_p,
        )


class Population:
    """The reviews on which one kind of error can occur: the spam, or the genuine ones."""

    def __init__(self, facts: Facts, error: str) -> None:
        self.error = error
        self.rows = np.flatnonzero(facts.labels == (error == "false_negative"))
        wrong = facts.flagged.take(self.rows) == (error == "false_positive")
        accounts = facts.reviewers.take(self.rows)
        self._cells = wrong * np.int32(BLOCKS) + blocks_of(accounts)
        self.counts = self.count(np.zeros(len(wrong), np.int32), 1)[0]
        self._correlation = 0.0
        if 0 < wrong.sum() < len(wrong):
            accounts -= accounts.min()
            residuals = wrong - wrong.mean()
            sums, sizes = np.bincount(accounts, residuals), np.bincount(accounts)
            pairs = max(int((sizes * (sizes - 1)).sum()), 1)
            covariance = ((sums * sums).sum() - (residuals * residuals).sum()) / pairs
            self._correlation = min(max(covariance / residuals.var(), 0.0), 1.0)

    def count(self, codes: Codes, groups: int) -> Ints:
        return tally(codes, groups, self._cells, 2)

    def p_values(self, inside: Ints, within: Ints) -> Floats:
        """For slices (..., 2, BLOCKS), each against the rest of `within`. NaN: too few to test."""
        sides = inside, within - inside
        wrong = [side[..., 1, :].sum(axis=-1) for side in sides]
        totals = [side.sum(axis=(-2, -1)) for side in sides]
        enough = (np.minimum(*totals) >= MIN_REVIEWS) & (
            np.count_nonzero(inside.sum(axis=-2), axis=-1) >= MIN_ACCOUNTS
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            rate = (wrong[0] + wrong[1]) / (totals[0] + totals[1])
            effects = [self._design_effect(side) for side in sides]
            effect = (effects[0] * totals[1] + effects[1] * totals[0]) / (totals[0] + totals[1])
            moved = wrong[0] - 0.5, wrong[1] + 0.5  # The correction for continuity.
            ratio = sum(
                _deviance(k, n * rate) + _deviance(n - k, n * (1 - rate))
                for k, n in zip(moved, totals, strict=True)
            )
            z = np.where(moved[0] > totals[0] * rate, np.sqrt(np.abs(ratio) / effect), -math.inf)
        return np.where(enough, np.vectorize(math.erfc)(z / math.sqrt(2)) / 2, math.nan)

    def _design_effect(self, counts: Ints) -> Floats:
        """How many reviews count as one: as observed, or as the accounts' sizes imply if more."""
        sizes, wrong = counts.sum(axis=-2), counts[..., 1, :]
        total = sizes.sum(axis=-1)
        rate = wrong.sum(axis=-1) / total
        spread = np.square(wrong - rate[..., None] * sizes).sum(axis=-1) / (
            total * rate * (1 - rate)
        )
        # Blocks are dealt at random, so their sizes vary as much as the accounts' squares sum to.
        implied = 1 + self._correlation * (sizes.var(axis=-1) * BLOCKS / total - 1)
        return np.fmax(np.fmax(spread, implied), 1)


def _deviance(observed: Floats, expected: Floats) -> Floats:
    return np.where(observed > 0, 2 * observed * np.log(observed / expected), 0)


def find_slices(
    populations: Sequence[Population], dimensions: Sequence[Dimension]
) -> tuple[list[pb.Slice], int]:
    """The discoveries, clearest first, and the number of comparisons made."""
    tested, promising = 0, []
    for population in populations:
        for candidate in _candidates(population, dimensions):
            tested += 1
            if candidate.p <= FALSE_DISCOVERY_RATE:
                promising.append(candidate._replace(counts=candidate.counts.copy()))
    promising.sort(key=lambda c: (c.p, len(c.conditions), -c.counts[1].sum()))
    penalty = tested * sum(1 / rank for rank in range(1, tested + 1))
    scaled = np.array([c.p * penalty / rank for rank, c in enumerate(promising, start=1)])
    adjusted = np.minimum.accumulate(scaled[::-1])[::-1]
    found = zip(promising[:MOST_REPORTED], adjusted, strict=False)
    return [c.describe(_rounded(p)) for c, p in found if p <= FALSE_DISCOVERY_RATE], tested


def _candidates(population: Population, dimensions: Sequence[Dimension]) -> Iterator[Candidate]:
    def tested(chosen: Sequence[Dimension], counts: Ints, p: Floats) -> Iterator[Candidate]:
        for cell in map(tuple, np.argwhere(~np.isnan(p))):
            conditions = [
                pb.Condition(column=d.column, value=d.names[code])
                for d, code in zip(chosen, cell, strict=True)
            ]
            if all(condition.value != OTHER for condition in conditions):
                yield Candidate(float(p[cell]), population, conditions, counts[cell])

    varied = []
    for dimension in dimensions:
        dimension = dimension._replace(codes=dimension.codes.take(population.rows))
        counts = population.count(dimension.codes, len(dimension.names))
        p = population.p_values(counts, population.counts)
        if not np.isnan(p).all():
            varied.append(dimension)
            yield from tested([dimension], counts, p)
    for first, second in combinations(varied[:_MOST_PAIRED], 2):
        shape = len(first.names), len(second.names)
        counts = population.count(first.codes * shape[1] + second.codes, math.prod(shape))
        counts = counts.reshape(*shape, 2, BLOCKS)
        within_each = (
            population.p_values(counts, counts.sum(axis, keepdims=True)) for axis in (0, 1)
        )
        yield from tested([first, second], counts, np.maximum(*within_each))


def find_blind_spot(spam: Population, degrees: Dimension) -> pb.Slice | None:
    """The clearest case of "from this many reviews on, an account's spam is missed more often"."""
    counts = spam.count(degrees.codes.take(spam.rows), len(degrees.names))
    from_each = np.cumsum(counts[::-1], axis=0)[::-1][1:]
    adjusted = np.nan_to_num(spam.p_values(from_each, spam.counts), nan=1) * len(from_each)
    for cut in np.argsort(adjusted, kind="stable"):
        if adjusted[cut] <= _BLIND_SPOT_LEVEL:
            condition = pb.Condition(column=degrees.column, value=f"{degrees.bounds[cut + 1][0]}+")
            found = Candidate(0, spam, [condition], from_each[cut]).describe(
                _rounded(adjusted[cut])
            )
            if found.inside.rate - found.outside.rate >= _BLIND_SPOT_GAP:
                return found
    return None


def _rounded(p: float) -> float:
    """So that a report does not depend on the last digit of a machine's logarithm."""
    return float(f"{p:.4g}")
