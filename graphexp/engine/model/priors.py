"""Spam priors from behaviour, after SpEagle (Rayana and Akoglu, KDD 2015).

Nothing here sees a label. Each feature becomes its empirical tail probability f among the nodes of
its kind, small when suspicious, and the prior is 1 - sqrt(mean f^2).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Groups = NDArray[np.int32]
Features = Iterator[tuple[str, Floats]]

NEUTRAL_PRIOR = 0.5
LOW_IS_SUSPICIOUS = ("rating_entropy", "time_gap_entropy")

# The thresholds of Mukherjee et al. (KDD 2013), whose features SpEagle takes up.
_BURST_DAYS = 28
_EARLY_DAYS = 7 * 30
_EARLY_THRESHOLD = 0.69
_DEVIATION_THRESHOLD = 0.63
_EXTREME_SHARE = 0.1  # Of the scale, at either end: 1 and 5 stars, or 1 and 10 points.
_RATING_STEPS = 20  # Fine enough to keep half stars and a scale of -10 to 10 apart.
_GAP_BINS = 24  # Gaps of 0, 1, 2-3, 4-7, ... days.
_CERTAINTY = 1e-3  # Behaviour is never proof, and a prior of 0 or 1 would overrule the graph.


class Behaviour(NamedTuple):
    """One entry per review. NaN marks a missing rating or day."""

    reviewers: Groups
    products: Groups
    ratings: Floats | None
    """From 0, the bottom of the scale, to 1, its top."""
    days: Floats | None
    """Whole days since any fixed day."""


class ComputedPriors(NamedTuple):
    """The priors of one kind of node, with the features behind them."""

    spam: Floats
    """(nodes,): NaN where a node has no feature at all."""
    names: list[str]
    values: NDArray[np.float32]
    """(nodes, features)"""
    tails: NDArray[np.float32]
    """(nodes, features)"""


def compute_priors(behaviour: Behaviour, kind: str) -> ComputedPriors:
    """The priors of every review, reviewer or product, from the features that the data allow."""
    if kind == "review":
        nodes, features = len(behaviour.reviewers), _review_features(behaviour)
    else:
        groups = behaviour.reviewers if kind == "reviewer" else behaviour.products
        nodes, features = int(groups.max()) + 1, _account_features(behaviour, groups, kind)
    # Single precision also keeps rounding noise from breaking ties.
    columns = {name: column.astype(np.float32) for name, column in features}
    values, tails = np.empty((2, len(columns), nodes), np.float32)
    squares, known = np.zeros(nodes), np.zeros(nodes)
    for at, (name, column) in enumerate(columns.items()):
        tail = tail_probabilities(-column if name in LOW_IS_SUSPICIOUS else column)
        values[at], tails[at] = column, tail
        squares += np.fmax(tail, 0) ** 2
        known += ~np.isnan(tail)
    spam = np.clip(1 - np.sqrt(_ratio(squares, known)), _CERTAINTY, 1 - _CERTAINTY)
    return ComputedPriors(spam, list(columns), values.T, tails.T)


def tail_probabilities(values: NDArray[np.float32]) -> Floats:
    """For each value, the share of the known values that are at least as high."""
    # Sorting the distinct values only is far cheaper: most features have a handful.
    column = pl.Series("value", values, nan_to_null=True).to_frame().lazy()
    counts = column.drop_nulls().group_by("value").len().sort("value", descending=True)
    shares = counts.select("value", tail=pl.col("len").cum_sum() / pl.col("len").sum())
    tails = column.join(shares, on="value", how="left", maintain_order="left").select("tail")
    return tails.collect().to_series().to_numpy()


def _review_features(behaviour: Behaviour) -> Features:
    reviewers, products, ratings, days = behaviour
    if ratings is not None:
        deviations = _deviations(ratings, products)
        yield "rating_deviation", deviations
        yield "extreme_rating", _above(np.abs(ratings - 0.5), 0.5 - _EXTREME_SHARE - 1e-9)
        yield "thresholded_deviation", _above(deviations, _DEVIATION_THRESHOLD)
    if days is not None:
        first = np.full(products.max() + 1, np.inf)
        np.fmin.at(first, products, days)
        yield (
            "early_time_frame",
            _above(1 - (days - first[products]) / _EARLY_DAYS, _EARLY_THRESHOLD),
        )
    yield "sole_review", (np.bincount(reviewers) == 1)[reviewers].astype(np.float64)


def _account_features(behaviour: Behaviour, groups: Groups, kind: str) -> Features:
    _, products, ratings, days = behaviour
    nodes = int(groups.max()) + 1
    if ratings is not None:
        yield "positive_share", _means(_above(ratings, 0.5), groups)
        yield "negative_share", _means(_above(-ratings, -0.5), groups)
        yield "mean_rating_deviation", _means(_deviations(ratings, products), groups)
        rated = ~np.isnan(ratings)
        steps = np.rint(ratings[rated] * _RATING_STEPS).astype(np.int64)
        yield "rating_entropy", _entropies(groups[rated], steps, nodes)
    if days is not None:
        dated = ~np.isnan(days)
        owners, active, reviews = _tally(groups[dated], (days - np.nanmin(days))[dated])
        most = np.full(nodes, np.nan)
        np.fmax.at(most, owners, reviews.astype(np.float64))
        yield "most_reviews_in_a_day", most

        follows = owners[1:] == owners[:-1]
        later, gaps = owners[1:][follows], np.diff(active)[follows]
        if kind == "reviewer":
            span = np.bincount(later, gaps, nodes)
            yield (
                "burstiness",
                np.where(np.isnan(most), np.nan, np.maximum(1 - span / _BURST_DAYS, 0)),
            )
        same_day = np.repeat(owners, reviews - 1)
        bins = np.append(np.minimum(np.frexp(gaps)[1], _GAP_BINS), np.zeros(len(same_day), int))
        entropies = _entropies(np.append(later, same_day), bins, nodes)
        # A lone review has no gaps, and so the entropy of no variety at all.
        yield "time_gap_entropy", np.where(np.isnan(most), np.nan, np.nan_to_num(entropies))


def _deviations(ratings: Floats, products: Groups) -> Floats:
    deviations: Floats = np.abs(ratings - _means(ratings, products)[products])
    return deviations.round(9)


def _above(values: Floats, threshold: float) -> Floats:
    return np.where(np.isnan(values), np.nan, values > threshold)


def _means(values: Floats, groups: Groups) -> Floats:
    """Per group, over the known values, which are never negative."""
    return _ratio(np.bincount(groups, np.fmax(values, 0)), np.bincount(groups, ~np.isnan(values)))


def _ratio(sums: NDArray[np.number], counts: NDArray[np.number]) -> Floats:
    ratios: Floats = np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0)
    return ratios


def _tally(
    groups: NDArray[np.integer], values: NDArray[np.number]
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
    """Each distinct (group, whole value), in order, with its count."""
    keys = pl.Series(groups.astype(np.int64) << 32 | values.astype(np.int64)).sort().to_numpy()
    first = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[first] >> 32, keys[first] & 0xFFFFFFFF, np.diff(first, append=len(keys))


def _entropies(groups: NDArray[np.integer], bins: NDArray[np.int64], nodes: int) -> Floats:
    """In bits; NaN for a node with no entry."""
    owners, _, counts = _tally(groups, bins)
    totals = np.bincount(owners, counts, nodes)
    return _ratio(np.bincount(owners, counts * np.log2(totals[owners] / counts), nodes), totals)
