"""The paper's logistic regressions of the detector's errors on the verification features.

Reviews with the same four features share a *pattern*. There are far fewer patterns than reviews,
so the regressions are fitted to counts per pattern.
"""

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import (
    Derived,
    blocks_of,
    in_ascending_order,
    selected,
    sums_by_group,
)
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.statistics.logistic import fit_logistic, standardised
from graphexp.engine.audit.targets.tree_sums import (
    PRODUCT_IN_TREE,
    REVIEWER_IN_TREE,
    VERIFICATION_FEATURES,
)
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Bytes, Floats, Indices
from graphexp.engine.graph.shape import SPAM
from graphexp.v1 import audit_pb2 as pb

# To find the patterns in one sort, each is packed into 64 bits. From the lowest bit up, they hold
# the review's `TreeSums.links`, its product's degree and its reviewer's.
_PRODUCT_SHIFT, _REVIEWER_SHIFT = 2, 33
_Patterns = NDArray[np.integer]

_TRUE_NEGATIVE, _FALSE_POSITIVE, _FALSE_NEGATIVE, _TRUE_POSITIVE = _OUTCOMES = list(range(4))
# Each regression's error and population by name, and then as the outcomes that they consist of.
_MODELS = (
    ("false_positive", "all", [_FALSE_POSITIVE], _OUTCOMES),
    ("false_negative", "all", [_FALSE_NEGATIVE], _OUTCOMES),
    ("misclassified", "all", [_FALSE_POSITIVE, _FALSE_NEGATIVE], _OUTCOMES),
    ("false_positive", "genuine", [_FALSE_POSITIVE], [_FALSE_POSITIVE, _TRUE_NEGATIVE]),
    ("false_negative", "spam", [_FALSE_NEGATIVE], [_FALSE_NEGATIVE, _TRUE_POSITIVE]),
)


def fit_regressions(
    labelling: Labelling, links: Bytes, reviewer_degrees: Indices, product_degrees: Indices
) -> list[pb.Regression]:
    """Fits each kind of error over all labelled reviews, and over those on which it can occur.

    A regression is left out if its error never or always occurs among the labels with a weight.
    """
    outcomes = Derived(
        lambda labels, flagged: 2 * (labels == SPAM) + flagged, labelling.labels, labelling.flagged
    )
    counts = sums_by_group(outcomes, len(_OUTCOMES), labelling.labelled).astype(np.int64)
    patterns = Derived(_packed, links, reviewer_degrees, product_degrees)
    features, weights = _sums_by_pattern(patterns, outcomes, labelling.weights)
    if not weights.any():
        return []
    weights *= counts.sum() / weights.sum()
    has_weight = weights.sum(axis=0) > 0

    def weight_of(some_outcomes: list[int]) -> Floats:
        return scratch.by_blocks(lambda rows: rows[:, some_outcomes].sum(axis=1), weights)

    regressions = []
    for error, population, with_error, members in _MODELS:
        events, reviews = counts[with_error].sum(), counts[members].sum()
        if not 0 < has_weight[with_error].sum() < has_weight[members].sum():
            continue
        fit = pb.Regression(outcome=error, population=population, reviews=reviews, events=events)
        totals = weight_of(members)
        matrix = standardised(features, totals)
        fit.intercept, *slopes = fit_logistic(matrix, weight_of(with_error), totals)
        for name, slope, values in zip(VERIFICATION_FEATURES, slopes, matrix[1:], strict=True):
            fit.weights.add(feature=name, weight=slope, constant=not values.any())
        regressions.append(fit)
    return regressions


def _sums_by_pattern(
    patterns: Derived, outcomes: Derived, weights: Floats
) -> tuple[Floats, Floats]:
    """Returns the (features, patterns) that occur, and their weights as (patterns, outcomes)."""
    ascending = in_ascending_order(patterns)
    is_new = Derived(np.not_equal, ascending[1:], ascending[:-1])
    distinct = scratch.concatenate([ascending[:1], selected(ascending[1:], is_new)])
    sums = scratch.zeros(len(distinct) * len(_OUTCOMES))
    for pattern, outcome, weight in blocks_of(patterns, outcomes, weights):
        order = pattern.argsort()  # A search for ascending patterns stays within the caches.
        cells = distinct.searchsorted(pattern[order]) * len(_OUTCOMES) + outcome[order]
        np.add.at(sums, cells, weight[order].astype(float))
    return scratch.by_blocks(_features_of, distinct).T, sums.reshape(len(distinct), -1)


def _packed(links: Bytes, reviewer_degrees: Indices, product_degrees: Indices) -> _Patterns:
    of_reviewers = reviewer_degrees.astype(np.uint64) << _REVIEWER_SHIFT
    return of_reviewers | product_degrees.astype(np.uint64) << _PRODUCT_SHIFT | links


def _features_of(patterns: _Patterns) -> Floats:
    """Returns (patterns, features), with the degrees as logarithms."""
    in_tree = [(patterns & bit) != 0 for bit in (REVIEWER_IN_TREE, PRODUCT_IN_TREE)]
    degrees = [patterns >> _REVIEWER_SHIFT, (patterns % 2**_REVIEWER_SHIFT) >> _PRODUCT_SHIFT]
    return np.column_stack([*in_tree, *np.log(degrees)])
