"""How uncertain a rate is, given that the reviews of one account, or of one product, are alike.

An account or a product is a *cluster*, and each of the two kinds is a *clustering*. A clustering
raises a rate's variance above that of independent reviews; the two rises add up (Cameron, Gelbach
and Miller's two-way variance). Clusters are dealt at random into a fixed number of *blocks*. With
few clusters a block is one of them; with millions, the cost stays that of counting each review.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.model.arrays import Flags, Floats, Indices, Ints

BLOCKS = 1024
"""A power of two, so that the top bits of a hash pick a block."""
Z_95 = 1.959964
"""The normal quantile of a two-sided 95% interval."""

_BLOCK_BITS = BLOCKS.bit_length() - 1
_LEAST_DEGREES_OF_FREEDOM = 2
_LEAST_REMAINDER = 1e-6  # This keeps a block that holds everything from dividing by zero.


class Clusters:
    """The clusters that each target belongs to.

    Attributes:
        nodes: For each clustering, each target's cluster. Accounts come first.
        blocks: The same, as blocks.
    """

    def __init__(self, *nodes: Indices) -> None:
        self.nodes = nodes
        self.blocks = [_blocks_of(of_kind) for of_kind in nodes]

    @cached_property
    def numbers_and_sizes(self) -> list[tuple[Ints, Ints]]:
        """For each clustering: each target's cluster, numbered from 0, and the clusters' sizes."""
        numbered = [(of_kind - of_kind.min()).astype(np.int64) for of_kind in self.nodes]
        return [(numbers, np.bincount(numbers)) for numbers in numbered]


class Likeness(NamedTuple):
    """What a whole population shows of each clustering. Both arrays are (clusterings,)."""

    correlations: Floats
    """Between two targets of one cluster, from 0 to 1."""
    cluster_counts: Floats


class Spread(NamedTuple):
    """How some rates, or differences of rates, depend on each block. Leading axes are shared."""

    variance: Floats
    """What it would be if all targets were independent."""
    unit_variance: Floats
    """The same, if a single target's variance were 1. Unlike that, it is never 0."""
    influence: Floats
    """(..., clusterings, BLOCKS): how far each block moves the rate."""
    exposure: Floats
    """(..., clusterings, BLOCKS): each block's share of the denominator, less an even share."""
    own_exposure: Floats
    """The sum of the squares of the single targets' shares."""
    cluster_counts: Floats
    """(..., clusterings): the number of equal clusters that would weigh as these do."""

    @classmethod
    def of_rate(cls, rate: Floats, plain_trials: Floats, blocks: Floats, squares: Floats) -> Self:
        """Describes rates from the weights of their targets: first without the event, then with.

        Args:
            rate: (...,)
            plain_trials: (...,): the number of labels of weight 1 that would tell it as well.
            blocks: (..., 2, clusterings, BLOCKS): the sums of the weights.
            squares: (..., 2): the sums of their squares.
        """
        totals = blocks.sum(axis=(-3, -1), keepdims=True)
        shares, total = blocks / totals, totals[..., 0, 0, 0]
        residuals = np.stack([-rate, 1 - rate], axis=-1)
        exposure = shares.sum(axis=-3)
        # A large block pulls the rate towards its own, which makes its residual too small.
        remainder = np.maximum(1 - exposure, _LEAST_REMAINDER)
        return cls(
            variance=(residuals**2 * squares).sum(axis=-1) / total**2,
            unit_variance=1 / plain_trials,
            influence=(shares * residuals[..., None, None]).sum(axis=-3) / np.sqrt(remainder),
            exposure=exposure - 1 / BLOCKS,
            own_exposure=squares.sum(axis=-1) / total**2,
            cluster_counts=1 / (exposure**2).sum(axis=-1),
        )

    def less(self, other: "Spread") -> "Spread":
        """Describes the difference of two rates. A cluster that is in both moves it little."""
        return Spread(
            variance=self.variance + other.variance,
            unit_variance=self.unit_variance + other.unit_variance,
            influence=self.influence - other.influence,
            exposure=self.exposure - other.exposure,
            own_exposure=self.own_exposure + other.own_exposure,
            cluster_counts=np.minimum(self.cluster_counts, other.cluster_counts),
        )

    def design_effect(self, likeness: Likeness, clusterings: Sequence[int]) -> Floats:
        """Returns the number of targets that count as one independent target.

        Each clustering adds the larger of what these targets show, and what the whole population
        implies for clusters of their sizes. A few clusters can agree by chance, and at a rate of 0
        or 1 they show nothing at all.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            observed = (self.influence**2).sum(axis=-1) / self.variance[..., None] - 1
        observed = np.nan_to_num(observed, posinf=0) * widening_of_variance(self.cluster_counts)
        in_pairs = (self.exposure**2).sum(axis=-1) - self.own_exposure[..., None]
        implied = likeness.correlations * in_pairs / self.unit_variance[..., None]
        implied *= widening_of_variance(likeness.cluster_counts)
        return 1 + np.maximum(observed, implied).clip(min=0)[..., clusterings].sum(axis=-1)


def likeness_of(events: Flags, weights: Floats | None, clusters: Clusters, rows: Ints) -> Likeness:
    """Measures how alike the targets of one cluster are in having the event.

    As in Fleiss and Cuzick's estimate, a cluster weighs by its size and not by its pairs, so the
    result does not hang on whether a rare event befell the few largest. That size counts all the
    cluster's targets, since the number with a label can depend on the event.

    `events` and `weights` are those of the targets in `rows`.
    """
    weights = np.ones(len(events)) if weights is None else weights
    correlations, cluster_counts = np.zeros(len(clusters.nodes)), np.ones(len(clusters.nodes))
    if events.all() or not events.any():
        return Likeness(correlations, cluster_counts)
    rate = weights.sum(where=events) / weights.sum()
    residuals = weights * (events - rate)
    for clustering, (all_numbers, sizes) in enumerate(clusters.numbers_and_sizes):
        numbers = all_numbers.take(rows)
        totals, weight_pairs = _sums_and_pairs(numbers, weights)
        _, residual_pairs = _sums_and_pairs(numbers, residuals)
        cluster_counts[clustering] = totals.sum() ** 2 / (totals**2).sum()
        shared = np.flatnonzero(weight_pairs > _LEAST_REMAINDER * totals**2)
        if len(shared):
            covariance = (residual_pairs[shared] / sizes[shared]).sum()
            covariance /= (weight_pairs[shared] / sizes[shared]).sum()
            correlations[clustering] = covariance / (rate * (1 - rate))
    return Likeness(correlations.clip(0, 1), cluster_counts)


def wilson_interval(rate: float, trials: float) -> tuple[float, float]:
    """Returns the 95% interval of a rate among independent trials."""
    shrinkage = Z_95**2 / trials
    centre = rate + shrinkage / 2
    radius = math.sqrt(shrinkage * rate * (1 - rate) + shrinkage**2 / 4)
    low, high = (centre - radius) / (1 + shrinkage), (centre + radius) / (1 + shrinkage)
    return (0.0 if rate == 0 else low), (1.0 if rate == 1 else high)


def student_quantile(degrees_of_freedom: Floats) -> Floats:
    """Returns Student's counterpart of `Z_95`, by Wallace's approximation, which errs high."""
    normal = Z_95 * (8 * degrees_of_freedom + 3) / (8 * degrees_of_freedom + 1)
    return np.sqrt(degrees_of_freedom * np.expm1(normal**2 / degrees_of_freedom))


def widening_of_variance(cluster_counts: Floats) -> Floats:
    """Returns the factor on a variance that is itself estimated from this many clusters."""
    degrees_of_freedom = np.maximum(cluster_counts - 1, _LEAST_DEGREES_OF_FREEDOM)
    return (student_quantile(degrees_of_freedom) / Z_95) ** 2


def _sums_and_pairs(clusters: Ints, values: Floats) -> tuple[Floats, Floats]:
    """Returns for each cluster the sum of its values, and that of the products of their pairs."""
    sums = np.bincount(clusters, values).astype(float, copy=False)
    return sums, sums**2 - np.bincount(clusters, values**2)


def _blocks_of(nodes: Indices) -> NDArray[np.int32]:
    """Returns each node's block, from a multiply-and-shift hash of its number."""
    hashed = (nodes + np.uint32(1)) * np.uint32(0x9E3779B1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        hashed ^= hashed >> np.uint32(15)
        hashed *= np.uint32(multiplier)
    return (hashed >> np.uint32(32 - _BLOCK_BITS)).view(np.int32)
