"""The paper's logistic regressions of the detector's errors on the verification features.

Reviews with the same four features share a *pattern*. There are far fewer patterns than reviews,
so the regressions are fitted to counts per pattern.
"""

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.auditing.facts import NO_CLASS, VERIFICATION_FEATURES, ReviewFacts
from graphexp.engine.model.arrays import Floats, Ints
from graphexp.engine.model.shape import SPAM
from graphexp.v1 import audit_pb2 as pb

L2_PENALTY = 1.0
"""The factor on half the sum of the squared weights. It keeps the weights finite where a feature
separates the outcomes entirely, as the reviewer's degree can among spam."""

_MOST_STEPS = 200
_LONGEST_STEP = 2.0  # A full Newton step can overshoot where the outcomes are nearly separated.
_FINAL_STEP = 1e-5  # The error that is left after a step is about the square of its length.
_LARGEST_LOG_ODDS = 500  # Much more would overflow in exp.
_LEAST_CURVATURE = 1e-12  # This keeps the equations solvable, as the intercept has no penalty.
_LEAST_DEVIATION = 1e-9  # A feature that varies less is constant.
_DECIMALS = 5

# To count the patterns in one sort, each review is packed into 64 bits. From the lowest bit up,
# they hold its verdict, its label, and then its pattern.
_FLAGGED_BIT = 0
_SPAM_BIT = 1
_PRODUCT_IN_TREE_BIT = 2
_REVIEWER_IN_TREE_BIT = 3
_PRODUCT_DEGREE_SHIFT = 4
_DEGREE_BITS = 30
_REVIEWER_DEGREE_SHIFT = _PRODUCT_DEGREE_SHIFT + _DEGREE_BITS
_OUTCOME_BITS = 2

# The lowest two bits are the review's outcome.
_TRUE_NEGATIVE, _FALSE_POSITIVE, _FALSE_NEGATIVE, _TRUE_POSITIVE = _ALL = list(range(4))
# Each regression's error and population by name, and then as the outcomes that they consist of.
_MODELS = (
    ("false_positive", "all", [_FALSE_POSITIVE], _ALL),
    ("false_negative", "all", [_FALSE_NEGATIVE], _ALL),
    ("misclassified", "all", [_FALSE_POSITIVE, _FALSE_NEGATIVE], _ALL),
    ("false_positive", "genuine", [_FALSE_POSITIVE], [_FALSE_POSITIVE, _TRUE_NEGATIVE]),
    ("false_negative", "spam", [_FALSE_NEGATIVE], [_FALSE_NEGATIVE, _TRUE_POSITIVE]),
)

_Keys = NDArray[np.integer]


def fit_regressions(facts: ReviewFacts, weights: Floats | None) -> list[pb.Regression]:
    """Fits each kind of error over all labelled reviews, and over those on which it can occur.

    A regression is left out if its error never or always occurs. `weights` are those of the
    reviews' labels, or None if each counts once.
    """
    features, counts, weighted_counts = _count_patterns(facts, weights)
    regressions = []
    for outcome, population, with_error, members in _MODELS:
        event_count, total = counts[with_error].sum(), counts[members].sum()
        if 0 < event_count < total:
            regression = pb.Regression(
                outcome=outcome, population=population, reviews=total, events=event_count
            )
            events, totals = (weighted_counts[rows].sum(axis=0) for rows in (with_error, members))
            _fit(regression, features, events, totals)
            regressions.append(regression)
    return regressions


def _fit(regression: pb.Regression, features: Floats, events: Floats, totals: Floats) -> None:
    occurring = np.flatnonzero(totals)
    features = features.take(occurring, axis=1)
    regression.intercept, *weights = fit_logistic(features, events[occurring], totals[occurring])
    are_constant = (np.ptp(features, axis=1) == 0).tolist()
    for name, weight, constant in zip(VERIFICATION_FEATURES, weights, are_constant, strict=True):
        regression.weights.add(feature=name, weight=weight, constant=constant)


def _count_patterns(facts: ReviewFacts, weights: Floats | None) -> tuple[Floats, Ints, Floats]:
    """Finds the patterns of the labelled reviews.

    Returns:
        The features, of shape (features, patterns), with the degrees as logarithms. Then the counts
        by outcome: (4, patterns). Then the same by weight, scaled to the number of labels.
    """
    labelled = facts.labels != NO_CLASS
    packed = _packed(facts)[labelled]
    keys, key_counts = np.unique(packed, return_counts=True)
    key_weights = key_counts
    if weights is not None:
        scaled = weights[labelled] / weights[labelled].mean()
        key_weights = np.bincount(np.searchsorted(keys, packed), scaled)
    patterns, pattern_of_key = np.unique(keys >> _OUTCOME_BITS, return_inverse=True)
    shape = (2**_OUTCOME_BITS, len(patterns))
    counts, weighted_counts = np.zeros(shape, np.int64), np.zeros(shape)
    cells = _read_bits(keys, _FLAGGED_BIT, _OUTCOME_BITS), pattern_of_key
    counts[cells], weighted_counts[cells] = key_counts, key_weights
    pattern_keys = patterns << _OUTCOME_BITS
    features = [
        _read_bits(pattern_keys, _REVIEWER_IN_TREE_BIT, 1),
        _read_bits(pattern_keys, _PRODUCT_IN_TREE_BIT, 1),
        np.log(_read_bits(pattern_keys, _REVIEWER_DEGREE_SHIFT, _DEGREE_BITS)),
        np.log(_read_bits(pattern_keys, _PRODUCT_DEGREE_SHIFT, _DEGREE_BITS)),
    ]
    return np.array(features, np.float64), counts, weighted_counts


def _packed(facts: ReviewFacts) -> _Keys:
    # The four single bits are gathered in bytes first, which is faster than in 64 bits.
    low_bits = facts.flagged * np.uint8(1 << _FLAGGED_BIT)
    low_bits += (facts.labels == SPAM) * np.uint8(1 << _SPAM_BIT)
    low_bits += facts.product_in_tree * np.uint8(1 << _PRODUCT_IN_TREE_BIT)
    low_bits += facts.reviewer_in_tree * np.uint8(1 << _REVIEWER_IN_TREE_BIT)
    keys = facts.reviewer_degree.astype(np.uint64) << _REVIEWER_DEGREE_SHIFT
    keys |= facts.product_degree.astype(np.uint64) << _PRODUCT_DEGREE_SHIFT
    keys |= low_bits
    return keys


def _read_bits(keys: _Keys, lowest_bit: int, bit_count: int) -> _Keys:
    return (keys >> lowest_bit) & (2**bit_count - 1)


def fit_logistic(features: Floats, events: Floats, totals: Floats) -> list[float]:
    """Fits an L2-penalised logistic regression by Newton's method.

    Args:
        features: (features, patterns). They are standardised here, over the reviews.
        events: (patterns,): the number of reviews with the outcome.
        totals: (patterns,): the number of reviews.

    Returns:
        The intercept, which has no penalty, and then each feature's weight per standard deviation.
    """
    design = np.vstack([np.ones(len(totals)), _standardised(features, totals)])
    penalties = np.array([0.0] + [L2_PENALTY] * len(features))
    weights = np.zeros(len(design))
    weights[0] = np.log(events.sum() / (totals.sum() - events.sum()))
    for _ in range(_MOST_STEPS):
        log_odds = np.einsum("i,ij", weights, design)
        probabilities = 1 / (1 + np.exp(-np.clip(log_odds, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)))
        expected = totals * probabilities
        curvature = np.einsum("ij,kj", design * (expected * (1 - probabilities)), design)
        gradient = np.einsum("ij,j", design, events - expected) - penalties * weights
        step = np.linalg.solve(curvature + np.diag(penalties + _LEAST_CURVATURE), gradient)
        step_length = np.abs(step).max()
        weights += step / max(step_length / _LONGEST_STEP, 1)
        if step_length < _FINAL_STEP:
            break
    # Rounding keeps the report independent of the order of a machine's sums. Adding zero turns
    # -0.0 into 0.0.
    return (np.round(weights, _DECIMALS) + 0.0).tolist()


def _standardised(features: Floats, totals: Floats) -> Floats:
    """Gives each feature a mean of 0 and a standard deviation of 1. A constant one becomes 0."""
    centred = features - np.average(features, axis=1, weights=totals)[:, None]
    deviations = np.sqrt(np.average(centred**2, axis=1, weights=totals))[:, None]
    return centred / np.where(deviations > _LEAST_DEVIATION, deviations, np.inf)
