"""The features of behaviour that spam priors are computed from. docs/input.md lists them.

Each feature has a value per node of one kind, and NaN where the data do not give one. They
are worked out by blocks, on scratch arrays.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.engine.graph.shape import REVIEW_NETWORK

Numbers = NDArray[np.int32]
Features = Iterator[tuple[str, Floats]]
"""Names and values. They are yielded one by one, so that few are in memory at full precision."""

REVIEW_FEATURES = (
    "rating_deviation",
    "extreme_rating",
    "thresholded_deviation",
    "early_time_frame",
    "sole_review",
)
LINKED_FEATURES = (
    "positive_share",
    "negative_share",
    "mean_rating_deviation",
    "rating_entropy",
    "most_reviews_in_a_day",
    "burstiness",
    "time_gap_entropy",
)
"""Those of a reviewer or a product."""
LOW_IS_SUSPICIOUS = ("rating_entropy", "time_gap_entropy")
"""For every other feature, a high value is suspicious."""
MIDDLE_RATING = 0.5

# The thresholds of Mukherjee et al. (KDD 2013), whose features SpEagle takes up.
BURST_DAYS = 28
EARLY_DAYS = 7 * 30
EARLY_THRESHOLD = 0.69
DEVIATION_THRESHOLD = 0.63

_EXTREME_SHARE = 0.1  # The share of the scale at either end: 1 and 5 stars, or 1 and 10 points.
_ROUNDING_MARGIN = 1e-9  # With this, a rating right at the edge of that share counts as extreme.
EXTREME_DISTANCE = MIDDLE_RATING - _EXTREME_SHARE - _ROUNDING_MARGIN
"""A rating that is farther than this from the middle is extreme."""
RATING_STEPS = 20  # This is fine enough to keep half stars and a scale of -10 to 10 apart.
LAST_GAP_BIN = 24  # The bins hold gaps of 0, 1, 2-3, 4-7, ... days.

_NODE_SHIFT = 32  # A node and a value are packed into one number, so that one sort orders both.
_VALUE_MASK = (1 << _NODE_SHIFT) - 1
_NO_PAIR = -1


class Behaviour(NamedTuple):
    """One entry per review. NaN marks a missing rating or day, and None a missing column."""

    reviewers: Numbers
    """The review's reviewer, numbered from 0 among the reviewers."""
    products: Numbers
    """The review's product, numbered from 0 among the products."""
    ratings: Floats | None
    """From 0, the bottom of the scale, to 1, its top."""
    days: Floats | None
    """Whole days since any fixed day."""

    def linked_nodes(self, kind: str) -> Numbers:
        """Return each review's reviewer, or each review's product."""
        return {"reviewer": self.reviewers, "product": self.products}[kind]

    def node_count(self, kind: str) -> int:
        if kind == REVIEW_NETWORK.scored_kind:
            return len(self.reviewers)
        return int(self.linked_nodes(kind).max()) + 1


class _Tally(NamedTuple):
    """The distinct pairs of a node and a whole value, sorted, and how often each occurs."""

    covered: slice
    """The consecutive nodes whose pairs these are."""
    nodes: Ints
    """Counted from the first of those."""
    values: Ints
    counts: Ints

    @property
    def node_count(self) -> int:
        return int(self.covered.stop - self.covered.start)


def features_of(behaviour: Behaviour, kind: str) -> Features:
    """Yield those features of the reviews, the reviewers or the products that the data allow."""
    if kind == REVIEW_NETWORK.scored_kind:
        yield from _review_features(behaviour)
        return
    if behaviour.ratings is not None:
        yield from _rating_features(behaviour, behaviour.ratings, kind)
    if behaviour.days is not None:
        yield from _time_features(behaviour, behaviour.days, kind)


def scale_ratings(ratings: Floats, low: float, high: float) -> Floats:
    """Put ratings that run from `low` to `high` on a scale from 0 to 1. NaN stays NaN."""
    if low == high:
        return np.where(np.isnan(ratings), np.nan, MIDDLE_RATING)
    # Halving first keeps the differences from overflowing. Rounding makes the middle of any scale
    # exactly one half.
    return ((ratings / 2 - low / 2) / (high / 2 - low / 2)).round(12)


def ratio_or_nan(sums: NDArray[np.number], counts: NDArray[np.number]) -> Floats:
    """Divide each sum by its count, giving NaN where the count is 0."""
    ratios: Floats = np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0)
    return ratios


def _review_features(behaviour: Behaviour) -> Features:
    reviewers, products, ratings, days = behaviour
    if ratings is not None:
        deviations = _deviations(behaviour, ratings)
        yield "rating_deviation", deviations
        yield "extreme_rating", scratch.by_blocks(_is_extreme, ratings)
        is_far = scratch.by_blocks(lambda some: _is_above(some, DEVIATION_THRESHOLD), deviations)
        yield "thresholded_deviation", is_far
    if days is not None:
        first_days = scratch.full(behaviour.node_count("product"), np.inf)
        for rows in scratch.blocks(len(days)):
            np.fmin.at(first_days, products[rows], days[rows])

        def is_early(days: Floats, products: Numbers) -> Floats:
            return _is_above(1 - (days - first_days[products]) / EARLY_DAYS, EARLY_THRESHOLD)

        yield "early_time_frame", scratch.by_blocks(is_early, days, products)
    counts = scratch.counts_of(reviewers, behaviour.node_count("reviewer"))
    wrote_once = scratch.by_blocks(lambda some: some == 1, counts)
    yield "sole_review", scratch.by_blocks(lambda some: wrote_once[some] * 1.0, reviewers)


def _rating_features(behaviour: Behaviour, ratings: Floats, kind: str) -> Features:
    """Yield what the ratings say about each reviewer, or about each product."""
    nodes, node_count = behaviour.linked_nodes(kind), behaviour.node_count(kind)
    rated = _sum_per_node(nodes, node_count, lambda rows: ~np.isnan(ratings[rows]) * 1.0)
    deviations = _deviations(behaviour, ratings)
    summands: dict[str, Callable[[slice], Floats]] = {
        "positive_share": lambda rows: _is_above(ratings[rows], MIDDLE_RATING),
        "negative_share": lambda rows: _is_above(-ratings[rows], -MIDDLE_RATING),
        "mean_rating_deviation": lambda rows: deviations[rows],
    }
    for name, values_of in summands.items():
        sums = _sum_per_node(nodes, node_count, values_of)
        yield name, scratch.by_blocks(ratio_or_nan, sums, rated)
    entropies = scratch.full(node_count, np.nan)
    for steps in _tallies(nodes, lambda rows: np.rint(ratings[rows] * RATING_STEPS)):
        entropies[steps.covered] = _entropy_per_node(steps)
    yield "rating_entropy", entropies


def _time_features(behaviour: Behaviour, days: Floats, kind: str) -> Features:
    """Yield what the dates say about each reviewer, or about each product."""
    most_in_a_day, burstiness, entropies = (
        scratch.full(behaviour.node_count(kind), np.nan) for _ in range(3)
    )
    first_day = np.fmin.reduce(days)
    for active in _tallies(behaviour.linked_nodes(kind), lambda rows: days[rows] - first_day):
        np.fmax.at(most_in_a_day[active.covered], active.nodes, active.counts.astype(np.float64))
        undated = np.isnan(most_in_a_day[active.covered])

        # A gap is the number of days from one of a node's active days to its next.
        same_node = active.nodes[1:] == active.nodes[:-1]
        gap_nodes, gaps = active.nodes[1:][same_node], np.diff(active.values)[same_node]
        first_to_last = np.bincount(gap_nodes, gaps, active.node_count)
        is_bursty = np.maximum(1 - first_to_last / BURST_DAYS, 0)
        burstiness[active.covered] = np.where(undated, np.nan, is_bursty)

        # A node with a single review has no gaps. Its entropy is 0, as if all its gaps were equal.
        of_gaps = np.nan_to_num(_entropy_per_node(_tally_of_gaps(active, gap_nodes, gaps)))
        entropies[active.covered] = np.where(undated, np.nan, of_gaps)
    yield "most_reviews_in_a_day", most_in_a_day
    if kind == "reviewer":
        yield "burstiness", burstiness
    yield "time_gap_entropy", entropies


def _tally_of_gaps(active_days: _Tally, gap_nodes: Ints, gaps: Ints) -> _Tally:
    """A gap's bin is its number of binary digits. Each further review on one day is a gap of 0."""
    _, bins = np.frexp(gaps)
    is_busy = active_days.counts > 1
    pairs = np.append(
        gap_nodes << _NODE_SHIFT | np.minimum(bins, LAST_GAP_BIN),
        active_days.nodes[is_busy] << _NODE_SHIFT,
    )
    repeats = np.append(np.ones(len(gaps)), active_days.counts[is_busy] - 1)
    distinct, places = np.unique(pairs, return_inverse=True)
    counts = np.bincount(places, repeats).astype(np.int64)
    return _Tally(active_days.covered, distinct >> _NODE_SHIFT, distinct & _VALUE_MASK, counts)


def _deviations(behaviour: Behaviour, ratings: Floats) -> Floats:
    """Return each rating's distance from its product's mean, rounded so that equal ones tie."""
    products, count = behaviour.products, behaviour.node_count("product")
    means = scratch.by_blocks(
        ratio_or_nan,
        _sum_per_node(products, count, lambda rows: ratings[rows]),
        _sum_per_node(products, count, lambda rows: ~np.isnan(ratings[rows]) * 1.0),
    )
    return scratch.from_blocks(
        len(ratings), lambda rows: np.abs(ratings[rows] - means[products[rows]]).round(9)
    )


def _is_extreme(ratings: Floats) -> Floats:
    return _is_above(np.abs(ratings - MIDDLE_RATING), EXTREME_DISTANCE)


def _is_above(values: Floats, threshold: float) -> Floats:
    """Return 1 for a value above the threshold, 0 for any other, and NaN for a missing one."""
    return np.where(np.isnan(values), np.nan, values > threshold)


def _sum_per_node(nodes: Numbers, node_count: int, values_of: Callable[[slice], Floats]) -> Floats:
    """Add up each node's known values. None is negative, so `fmax` only turns NaN into 0."""
    sums = scratch.zeros(node_count)
    for rows in scratch.blocks(len(nodes)):
        np.add.at(sums, nodes[rows], np.fmax(values_of(rows), 0))
    return sums


def _tallies(nodes: Numbers, values_of: Callable[[slice], Floats]) -> Iterator[_Tally]:
    """Tally the reviews' known values, which are whole and not negative, some nodes at a time."""

    def packed(rows: slice) -> Ints:
        values = values_of(rows)
        pairs = nodes[rows].astype(np.int64) << _NODE_SHIFT | np.fmax(values, 0).astype(np.int64)
        return np.where(np.isnan(values), _NO_PAIR, pairs)

    pairs = scratch.from_blocks(len(nodes), packed)
    pairs.sort()
    remaining = pairs[np.searchsorted(pairs, _NO_PAIR, side="right") :]
    while len(remaining):
        first_node = int(remaining[0] >> _NODE_SHIFT)
        end_node = int(remaining[: scratch.BLOCK][-1] >> _NODE_SHIFT) + 1
        part, remaining = np.split(remaining, [np.searchsorted(remaining, end_node << _NODE_SHIFT)])
        starts = np.append(0, 1 + scratch.indices_where(np.not_equal, part[:-1], part[1:]))
        distinct, counts = part[starts], np.diff(starts, append=len(part))
        within = (distinct >> _NODE_SHIFT) - first_node
        yield _Tally(slice(first_node, end_node), within, distinct & _VALUE_MASK, counts)


def _entropy_per_node(tally: _Tally) -> Floats:
    """Return the entropy of each node's values, in bits; NaN for a node that has none."""
    totals = np.bincount(tally.nodes, tally.counts, tally.node_count)
    bits = tally.counts * np.log2(totals[tally.nodes] / tally.counts)
    return ratio_or_nan(np.bincount(tally.nodes, bits, tally.node_count), totals)
