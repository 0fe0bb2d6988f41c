"""Spam priors from behaviour, after SpEagle (Rayana and Akoglu, KDD 2015).

Nothing here sees a label. Each feature becomes its empirical tail probability f among the nodes of
its kind, small when suspicious, and the prior is 1 - sqrt(mean f^2).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.model.arrays import Floats
from graphexp.engine.model.features import LOW_IS_SUSPICIOUS, Behaviour, features_of, ratio_or_nan

NEUTRAL_PRIOR = 0.5
"""The spam prior of a node that nothing is known about."""

# Behaviour is never proof, and a prior of 0 or 1 would overrule the graph.
LEAST_DOUBT = 1e-3


class ComputedPriors(NamedTuple):
    """The priors of one kind of node, with the features behind them."""

    spam: Floats
    """(nodes,): NaN where a node has no feature at all."""
    names: list[str]
    """The names of the features."""
    values: NDArray[np.float32]
    """(nodes, features)"""
    tails: NDArray[np.float32]
    """(nodes, features): the tail probability of each value."""


def compute_priors(behaviour: Behaviour, kind: str) -> ComputedPriors:
    """Compute the prior of every review, reviewer or product from the features that it has."""
    nodes = behaviour.node_count(kind)
    # Single precision halves the memory, and keeps rounding noise from breaking ties.
    features = {name: column.astype(np.float32) for name, column in features_of(behaviour, kind)}
    values, tails = np.empty((2, len(features), nodes), np.float32)
    sum_of_squares, known_features = np.zeros(nodes), np.zeros(nodes)
    for row, (name, column) in enumerate(features.items()):
        tail = tail_probabilities(-column if name in LOW_IS_SUSPICIOUS else column)
        values[row], tails[row] = column, tail
        sum_of_squares += np.fmax(tail, 0) ** 2  # `fmax` turns NaN into 0.
        known_features += ~np.isnan(tail)
    spam = 1 - np.sqrt(ratio_or_nan(sum_of_squares, known_features))
    spam = np.clip(spam, LEAST_DOUBT, 1 - LEAST_DOUBT)
    return ComputedPriors(spam, list(features), values.T, tails.T)


def tail_probabilities(values: NDArray[np.float32]) -> Floats:
    """Return, for each value, the share of the known values that are at least as high."""
    import polars as pl  # A worker needs this module's constants, and should start quickly.

    # Sorting the distinct values only is far cheaper: most features have a handful.
    column = pl.Series("value", values, nan_to_null=True).to_frame().lazy()
    counts = column.drop_nulls().group_by("value").len().sort("value", descending=True)
    shares = counts.select("value", tail=pl.col("len").cum_sum() / pl.col("len").sum())
    tails = column.join(shares, on="value", how="left", maintain_order="left").select("tail")
    return tails.collect().to_series().to_numpy()
