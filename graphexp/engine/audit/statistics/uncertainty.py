"""How uncertain a rate is, given that the reviews of one account, or of one product, are alike.

An account or a product is a *cluster*, and each of the two kinds is a *clustering*. A clustering
raises a rate's variance above that of independent reviews; the two rises add up (Cameron, Gelbach
and Miller's two-way variance). Clusters are dealt at random into a fixed number of *blocks*. With
few clusters a block is one of them; with millions, the cost stays that of counting each review.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import Column, Derived, blocks_of, sums_by_group
from graphexp.engine.audit.grouping.dimensions import one_group
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Floats, Indices

BLOCKS = 1024
"""A power of two, so that the top bits of a hash pick a block."""
Z_95 = 1.959964
"""The normal quantile of a two-sided 95% interval."""

_BLOCK_BITS = BLOCKS.bit_length() - 1
_LEAST_DEGREES_OF_FREEDOM = 2
_LEAST_MEANS = (0, 0.051, 0.355, 0.818)  # Poisson's one-sided bounds, given 0 to 3 events.
_LEAST_VARIANCE = 1e-12  # Any less is what rounding leaves of a rate of 0 or 1.
_LEAST_REMAINDER = 1e-6  # This keeps a block that holds everything from dividing by zero.


class Clusters:
    """The clusters that each target belongs to.

    Attributes:
        nodes: For each clustering, each target's cluster. Accounts come first.
        blocks: The same, as blocks.
    """

    def __init__(self, *nodes: Indices) -> None:
        self.nodes = nodes
        self.blocks = [scratch.by_blocks(_blocks_of, of_kind) for of_kind in nodes]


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
    def of_rate(cls, plain_trials: Floats, blocks: Floats, products: Floats) -> Self:
        """Describes rates from what each target adds to the totals without the event, and with it.

        Args:
            plain_trials: (...,): the number of labels of weight 1 that would tell it as well.
            blocks: (..., 2, clusterings, BLOCKS): the sums of that.
            products: (..., 2, 2): the sums of its products.
        """
        totals = blocks.sum(axis=(-3, -1), keepdims=True)
        shares, total = blocks / totals, totals[..., 0, 0, 0]
        rate = shares[..., 1, 0, :].sum(axis=-1)
        residuals = np.stack([-rate, 1 - rate], axis=-1)
        exposure = shares.sum(axis=-3)
        # A large block pulls the rate towards its own, which makes its residual too small.
        remainder = np.maximum(1 - exposure, _LEAST_REMAINDER)
        return cls(
            variance=np.einsum("...i,...ij,...j", residuals, products, residuals) / total**2,
            unit_variance=1 / plain_trials,
            influence=(shares * residuals[..., None, None]).sum(axis=-3) / np.sqrt(remainder),
            exposure=exposure - 1 / BLOCKS,
            own_exposure=products.sum(axis=(-2, -1)) / total**2,
            cluster_counts=1 / (exposure**2).sum(axis=-1),
        )

    @classmethod
    def of_influences(cls, influences: Floats, clusters: Clusters) -> Self:
        """Describes any one figure, from how far each target moves it."""
        of_one = cls.of_groups(influences, clusters, one_group(len(influences)), group_count=1)
        return cls(*(field[0] for field in of_one))

    @classmethod
    def of_groups(
        cls, influences: Column, clusters: Clusters, codes: Column, group_count: int
    ) -> Self:
        """Describes a figure of each group, from how far each target moves that of its own."""

        def by_block(weights: Column | None) -> Floats:
            places = (Derived(_place_of_block, codes, blocks) for blocks in clusters.blocks)
            sums = [sums_by_group(each, group_count * BLOCKS, weights) for each in places]
            return np.stack([each.reshape(group_count, BLOCKS) for each in sums], axis=1)

        sizes = sums_by_group(codes, group_count).clip(min=1)
        exposure = by_block(None) / sizes[:, None, None]
        return cls(
            variance=sums_by_group(codes, group_count, Derived(np.square, influences)),
            unit_variance=1 / sizes,
            influence=by_block(influences),
            exposure=exposure - 1 / BLOCKS,
            own_exposure=1 / sizes,
            cluster_counts=1 / (exposure**2).sum(axis=-1).clip(min=1 / BLOCKS),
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

    def design_effect(
        self, likeness: Likeness | None = None, clusterings: Sequence[int] | slice = slice(None)
    ) -> Floats:
        """Returns the number of targets that count as one independent target.

        Each clustering adds the larger of what these targets show, and what the whole population
        implies for clusters of their sizes. A few clusters can agree by chance, and at a rate of 0
        or 1 they show nothing at all.
        """
        varies = self.variance > _LEAST_VARIANCE * self.unit_variance
        variance = np.where(varies, self.variance, np.inf)
        observed = (self.influence**2).sum(axis=-1) / variance[..., None] - 1
        added = observed * widening_of_variance(self.cluster_counts)
        if likeness is not None:
            in_pairs = (self.exposure**2).sum(axis=-1) - self.own_exposure[..., None]
            implied = likeness.correlations * in_pairs / self.unit_variance[..., None]
            added = np.maximum(added, implied * widening_of_variance(likeness.cluster_counts))
        return 1 + added.clip(min=0)[..., clusterings].sum(axis=-1)


def likeness_of(
    events: Flags, weights: Floats | None, clusters: Clusters, rows: Indices
) -> Likeness:
    """Measures how alike the targets of one cluster are in having the event.

    As in Fleiss and Cuzick's estimate, a cluster weighs by its size and not by its pairs, so the
    result does not hang on whether a rare event befell the few largest. That size counts all the
    cluster's targets, since the number with a label can depend on the event.

    `events` and `weights` are those of the targets in `rows`.
    """
    correlations, cluster_counts = np.zeros(len(clusters.nodes)), np.ones(len(clusters.nodes))
    if events.all() or not events.any():
        return Likeness(correlations, cluster_counts)
    by_side = sums_by_group(events, 2, weights)
    rate = by_side[1] / by_side.sum()
    for clustering, nodes in enumerate(clusters.nodes):
        numbers = scratch.by_blocks(partial(np.subtract, nodes.max()), nodes)
        sizes = scratch.counts_of(numbers, int(numbers.max()) + 1)
        sums, squares = _sums_by_side(numbers, len(sizes), rows, events, weights)
        parts = [_pairs_within(*block, rate=rate) for block in blocks_of(sums, squares, sizes)]
        squared_totals, residual_pairs, weight_pairs = np.sum(parts, axis=0)
        cluster_counts[clustering] = by_side.sum() ** 2 / squared_totals
        if weight_pairs:
            correlations[clustering] = residual_pairs / weight_pairs / (rate * (1 - rate))
    return Likeness(correlations.clip(0, 1), cluster_counts)


def wilson_interval(rate: Floats, trials: Floats) -> tuple[Floats, Floats]:
    """Returns the 95% interval of a rate among independent trials."""
    shrinkage = Z_95**2 / trials
    centre = rate + shrinkage / 2
    radius = np.sqrt(shrinkage * rate * (1 - rate) + shrinkage**2 / 4)
    low, high = (centre - radius) / (1 + shrinkage), (centre + radius) / (1 + shrinkage)
    return np.where(rate == 0, 0, low), np.where(rate == 1, 1, high)


def sample_interval(share: Floats, trials: Floats) -> tuple[Floats, Floats]:
    """The same for a sample, with Brown, Cai and DasGupta's ends where a class has few labels.

    Otherwise one lucky find of rare spam would set the low end too high.
    """
    low, high = wilson_interval(share, trials)
    least, most = (
        np.interp(each * trials, range(len(_LEAST_MEANS)), _LEAST_MEANS, right=np.nan) / trials
        for each in (share, 1 - share)
    )
    return np.fmin(low, least), np.fmax(high, 1 - most)


def student_quantile(degrees_of_freedom: Floats) -> Floats:
    """Returns Student's counterpart of `Z_95`, by Wallace's approximation, which errs high."""
    normal = Z_95 * (8 * degrees_of_freedom + 3) / (8 * degrees_of_freedom + 1)
    return np.sqrt(degrees_of_freedom * np.expm1(normal**2 / degrees_of_freedom))


def widening_of_variance(cluster_counts: Floats) -> Floats:
    """Returns the factor on a variance that is itself estimated from this many clusters."""
    degrees_of_freedom = np.maximum(cluster_counts - 1, _LEAST_DEGREES_OF_FREEDOM)
    return (student_quantile(degrees_of_freedom) / Z_95) ** 2


def _place_of_block(groups: NDArray[Any], blocks: NDArray[Any]) -> NDArray[np.intp]:
    return groups.astype(np.intp) * BLOCKS + blocks


def _sums_by_side(
    numbers: Indices, cluster_count: int, rows: Indices, events: Flags, weights: Floats | None
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Returns the sums of the weights and of their squares, each as (clusters, without or with)."""
    sums = scratch.zeros(2 * cluster_count, np.int32 if weights is None else np.float64)
    squares = sums if weights is None else scratch.zeros(2 * cluster_count)
    for part in scratch.blocks(len(rows)):
        cells = 2 * numbers.take(rows[part]).astype(np.intp) + events[part]
        if weights is None:
            np.add.at(sums, cells, np.int32(1))
        else:
            np.add.at(sums, cells, weights[part])
            np.add.at(squares, cells, weights[part] ** 2)
    return sums.reshape(-1, 2), squares.reshape(-1, 2)


def _pairs_within(
    sums: NDArray[Any], squares: NDArray[Any], sizes: NDArray[np.int32], *, rate: float
) -> tuple[float, float, float]:
    """Returns three sums over some clusters, given their `_sums_by_side`.

    The first is of their squared weights. The others are of the products of all pairs within a
    cluster, over its size: those of the targets' residuals, and those of their weights.
    """
    squared_totals = np.add(sums[:, 0], sums[:, 1], dtype=float) ** 2
    weight_pairs = squared_totals - squares[:, 0] - squares[:, 1]
    shared = np.flatnonzero(weight_pairs > _LEAST_REMAINDER * squared_totals)
    sums, squares, sizes = (each.take(shared, axis=0) for each in (sums, squares, sizes))
    residuals = sums[:, 1] * (1 - rate) - sums[:, 0] * rate
    residual_pairs = residuals**2 - squares[:, 1] * (1 - rate) ** 2 - squares[:, 0] * rate**2
    return (
        squared_totals.sum(),
        (residual_pairs / sizes).sum(),
        (weight_pairs[shared] / sizes).sum(),
    )


def _blocks_of(nodes: Indices) -> NDArray[np.int16]:
    """Returns each node's block, from a multiply-and-shift hash of its number."""
    hashed = (nodes + np.uint32(1)) * np.uint32(0x9E3779B1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        hashed ^= hashed >> np.uint32(15)
        hashed *= np.uint32(multiplier)
    return (hashed >> np.uint32(32 - _BLOCK_BITS)).astype(np.int16)
