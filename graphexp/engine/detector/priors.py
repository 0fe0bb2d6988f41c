"""Spam priors from behaviour, after SpEagle (Rayana and Akoglu, KDD 2015).

Nothing here sees a label. Each feature becomes its empirical tail probability f among the nodes of
its kind, small when suspicious, and the prior is 1 - sqrt(mean f^2).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.features.behaviour import (
    LINKED_FEATURES,
    LOW_IS_SUSPICIOUS,
    REVIEW_FEATURES,
    Behaviour,
    features_of,
    ratio_or_nan,
)
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats

NEUTRAL_PRIOR = 0.5
"""The spam prior of a node that nothing is known about."""

# Behaviour is never proof, and a prior of 0 or 1 would overrule the graph.
LEAST_DOUBT = 1e-3

_MOST_FEATURES = max(len(REVIEW_FEATURES), len(LINKED_FEATURES))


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
    nodes, names = behaviour.node_count(kind), []
    # Single precision halves the memory, and keeps rounding noise from breaking ties.
    values, tails = (scratch.zeros((_MOST_FEATURES, nodes), np.float32) for _ in range(2))
    sum_of_squares, known_features = scratch.zeros(nodes), scratch.zeros(nodes, np.uint8)
    for row, (name, column) in enumerate(features_of(behaviour, kind)):
        names.append(name)
        values[row] = column
        tail_of = tail_probabilities(values[row], is_low_suspicious=name in LOW_IS_SUSPICIOUS)
        for block in scratch.blocks(nodes):
            tails[row, block] = tail = tail_of(values[row, block])
            sum_of_squares[block] += np.fmax(tail, 0) ** 2  # `fmax` turns NaN into 0.
            known_features[block] += ~np.isnan(tail)
    spam = scratch.by_blocks(_prior_from_tails, sum_of_squares, known_features)
    return ComputedPriors(spam, names, values[: len(names)].T, tails[: len(names)].T)


def _prior_from_tails(sum_of_squares: Floats, known_features: NDArray[np.uint8]) -> Floats:
    spam = 1 - np.sqrt(ratio_or_nan(sum_of_squares, known_features))
    return np.clip(spam, LEAST_DOUBT, 1 - LEAST_DOUBT)


def tail_probabilities(
    values: NDArray[np.float32], *, is_low_suspicious: bool = False
) -> Callable[[NDArray[np.float32]], Floats]:
    """Return what tells, for some of the values, the share of the known ones that are as high.

    With `is_low_suspicious`, it tells the share that are as low.
    """
    sign = np.float32(-1 if is_low_suspicious else 1)
    ascending = scratch.by_blocks(lambda some: sign * some, values)
    ascending.sort()
    known = ascending[: np.searchsorted(ascending, np.float32(np.nan))]
    # Searching the distinct values only is far cheaper: most features have a handful.
    last_places = scratch.indices_where(np.not_equal, known[:-1], known[1:])
    lower_values = scratch.take(known, last_places)
    below = scratch.concatenate([np.full(1, -1), last_places])
    share_of_one = 1 / max(len(known), 1)
    tails = scratch.by_blocks(lambda last: (len(known) - 1 - last) * share_of_one, below)

    def tail_of(some: NDArray[np.float32]) -> Floats:
        return np.where(np.isnan(some), np.nan, tails[np.searchsorted(lower_values, sign * some)])

    return tail_of
