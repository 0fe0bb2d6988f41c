"""The features of behaviour that spam priors are computed from. docs/input.md lists them.

Each feature has a value per node of one kind, and NaN where the data do not give one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.model.arrays import Floats, Ints
from graphexp.engine.model.shape import REVIEW_NETWORK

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

    nodes: Ints
    values: Ints
    counts: Ints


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
        deviations = _deviations(ratings, products)
        yield "rating_deviation", deviations
        yield "extreme_rating", _is_above(np.abs(ratings - MIDDLE_RATING), EXTREME_DISTANCE)
        yield "thresholded_deviation", _is_above(deviations, DEVIATION_THRESHOLD)
    if days is not None:
        first_days = np.full(behaviour.node_count("product"), np.inf)
        np.fmin.at(first_days, products, days)
        earliness = 1 - (days - first_days[products]) / EARLY_DAYS
        yield "early_time_frame", _is_above(earliness, EARLY_THRESHOLD)
    wrote_once = np.bincount(reviewers) == 1
    yield "sole_review", wrote_once[reviewers].astype(np.float64)


def _rating_features(behaviour: Behaviour, ratings: Floats, kind: str) -> Features:
    """Yield what the ratings say about each reviewer, or about each product."""
    nodes = behaviour.linked_nodes(kind)
    yield "positive_share", _mean_per_node(_is_above(ratings, MIDDLE_RATING), nodes)
    yield "negative_share", _mean_per_node(_is_above(-ratings, -MIDDLE_RATING), nodes)
    yield "mean_rating_deviation", _mean_per_node(_deviations(ratings, behaviour.products), nodes)
    rated = ~np.isnan(ratings)
    steps = np.rint(ratings[rated] * RATING_STEPS).astype(np.int64)
    yield "rating_entropy", _entropy_per_node(nodes[rated], steps, behaviour.node_count(kind))


def _time_features(behaviour: Behaviour, days: Floats, kind: str) -> Features:
    """Yield what the dates say about each reviewer, or about each product."""
    node_count = behaviour.node_count(kind)
    dated = ~np.isnan(days)
    active_days = _tally(behaviour.linked_nodes(kind)[dated], (days - np.nanmin(days))[dated])
    most_in_a_day = np.full(node_count, np.nan)
    np.fmax.at(most_in_a_day, active_days.nodes, active_days.counts.astype(np.float64))
    yield "most_reviews_in_a_day", most_in_a_day
    undated = np.isnan(most_in_a_day)

    # A gap is the number of days from one of a node's active days to its next.
    same_node = active_days.nodes[1:] == active_days.nodes[:-1]
    gap_nodes, gaps = active_days.nodes[1:][same_node], np.diff(active_days.values)[same_node]
    if kind == "reviewer":
        first_to_last = np.bincount(gap_nodes, gaps, node_count)
        burstiness = np.maximum(1 - first_to_last / BURST_DAYS, 0)
        yield "burstiness", np.where(undated, np.nan, burstiness)

    # A gap's bin is its number of binary digits. Each further review on one day is a gap of 0.
    _, gap_bins = np.frexp(gaps)
    same_day_nodes = np.repeat(active_days.nodes, active_days.counts - 1)
    bins = np.append(np.minimum(gap_bins, LAST_GAP_BIN), np.zeros(len(same_day_nodes), int))
    entropies = _entropy_per_node(np.append(gap_nodes, same_day_nodes), bins, node_count)
    # A node with a single review has no gaps. Its entropy is 0, as if all its gaps were equal.
    yield "time_gap_entropy", np.where(undated, np.nan, np.nan_to_num(entropies))


def _deviations(ratings: Floats, products: Numbers) -> Floats:
    """Return each rating's distance from its product's mean, rounded so that equal ones tie."""
    deviations: Floats = np.abs(ratings - _mean_per_node(ratings, products)[products])
    return deviations.round(9)


def _is_above(values: Floats, threshold: float) -> Floats:
    """Return 1 for a value above the threshold, 0 for any other, and NaN for a missing one."""
    return np.where(np.isnan(values), np.nan, values > threshold)


def _mean_per_node(values: Floats, nodes: Numbers) -> Floats:
    """Average each node's known values. None is negative, so `fmax` only turns NaN into 0."""
    sums = np.bincount(nodes, np.fmax(values, 0))
    return ratio_or_nan(sums, np.bincount(nodes, ~np.isnan(values)))


def _tally(nodes: NDArray[np.integer], values: NDArray[np.number]) -> _Tally:
    import polars as pl  # Opening a snapshot needs this module's names, and should start quickly.

    # A pair is packed into one number, with the node in the upper half, so that one sort does it.
    pairs = pl.Series(nodes.astype(np.int64) << 32 | values.astype(np.int64)).sort().to_numpy()
    starts = np.flatnonzero(np.diff(pairs, prepend=-1))
    distinct = pairs[starts]
    return _Tally(distinct >> 32, distinct & 0xFFFFFFFF, np.diff(starts, append=len(pairs)))


def _entropy_per_node(nodes: NDArray[np.integer], bins: Ints, node_count: int) -> Floats:
    """Return the entropy of each node's bins, in bits; NaN for a node that has none."""
    tally = _tally(nodes, bins)
    totals = np.bincount(tally.nodes, tally.counts, node_count)
    bits = tally.counts * np.log2(totals[tally.nodes] / tally.counts)
    return ratio_or_nan(np.bincount(tally.nodes, bits, node_count), totals)
