"""The paper's logistic regressions of the detector's errors on the verification features.

Reviews with the same four features share a *pattern*. There are far fewer patterns than reviews,
so the regressions are fitted to counts per pattern.
"""

import math

import numpy as np

from graphexp.engine.audit.blockwise import Column, rows_where, selected
from graphexp.engine.audit.rates.pattern_counts import (
    ALL_OUTCOMES,
    FALSE_NEGATIVE,
    FALSE_POSITIVE,
    TRUE_NEGATIVE,
    TRUE_POSITIVE,
    Patterns,
)
from graphexp.engine.audit.targets.target_columns import VERIFICATION_FEATURES
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats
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
_PATTERNS_PER_BLOCK = 8192  # With all their features, these stay in the fastest large cache.

# Each regression's error and population by name, and then as the outcomes that they consist of.
_MODELS = (
    ("false_positive", "all", [FALSE_POSITIVE], ALL_OUTCOMES),
    ("false_negative", "all", [FALSE_NEGATIVE], ALL_OUTCOMES),
    ("misclassified", "all", [FALSE_POSITIVE, FALSE_NEGATIVE], ALL_OUTCOMES),
    ("false_positive", "genuine", [FALSE_POSITIVE], [FALSE_POSITIVE, TRUE_NEGATIVE]),
    ("false_negative", "spam", [FALSE_NEGATIVE], [FALSE_NEGATIVE, TRUE_POSITIVE]),
)


def fit_regressions(patterns: Patterns) -> list[pb.Regression]:
    """Fits each kind of error over all labelled reviews, and over those on which it can occur.

    A regression is left out if its error never or always occurs.
    """
    regressions, designs = [], {}
    for outcome, population, with_error, members in _MODELS:
        event_count, total = patterns.counts[with_error].sum(), patterns.counts[members].sum()
        if not 0 < event_count < total:
            continue
        if population not in designs:
            designs[population] = _Design(patterns.features, patterns.weight_of(members))
        design = designs[population]
        regression = pb.Regression(
            outcome=outcome, population=population, reviews=total, events=event_count
        )
        regression.intercept, *weights = design.fit(patterns.weight_of(with_error))
        for row, name in enumerate(VERIFICATION_FEATURES):
            regression.weights.add(feature=name, weight=weights[row], constant=design.constant[row])
        regressions.append(regression)
    return regressions


def fit_logistic(features: Floats, events: Floats, totals: Floats) -> list[float]:
    """Fits an L2-penalised logistic regression by Newton's method.

    Args:
        features: (features, patterns). They are standardised here, over the reviews.
        events: (patterns,): the number of reviews with the outcome.
        totals: (patterns,): the number of reviews.

    Returns:
        The intercept, which has no penalty, and then each feature's weight per standard deviation.
    """
    return _Design(features, totals).fit(events)


class _Design:
    """The patterns that occur in one population, with their features standardised.

    Each feature has a mean of 0 and a standard deviation of 1. A constant one is 0.
    """

    def __init__(self, features: Floats, totals: Column) -> None:
        self._occurring = rows_where(totals)
        self._totals = selected(totals, totals)
        self._total = self._totals.sum()
        self._matrix = scratch.zeros((1 + len(features), len(self._totals)))
        self._matrix[0] = 1
        self.constant: list[bool] = []
        for row, feature in zip(self._matrix[1:], features, strict=True):
            row[:] = scratch.by_blocks(feature.take, self._occurring)
            self.constant.append(bool(row.min() == row.max()))
            row -= np.einsum("j,j", row, self._totals) / self._total
            deviation = math.sqrt(np.einsum("j,j,j", row, row, self._totals) / self._total)
            row /= deviation if deviation > _LEAST_DEVIATION else math.inf

    def fit(self, events_by_pattern: Column) -> list[float]:
        """As `fit_logistic`."""
        events = scratch.by_blocks(
            lambda rows: events_by_pattern[rows].astype(float), self._occurring
        )
        # einsum avoids BLAS, whose threads keep spinning while workers need the cores.
        observed = np.einsum("ij,j", self._matrix, events)
        penalties = np.array([0.0] + [L2_PENALTY] * (len(self._matrix) - 1))
        weights = np.zeros(len(self._matrix))
        weights[0] = np.log(observed[0] / (self._total - observed[0]))
        for _ in range(_MOST_STEPS):
            expected, curvature = self._expectations(weights)
            gradient = observed - expected - penalties * weights
            step = np.linalg.solve(curvature + np.diag(penalties + _LEAST_CURVATURE), gradient)
            step_length = np.abs(step).max()
            weights += step / max(step_length / _LONGEST_STEP, 1)
            if step_length < _FINAL_STEP:
                break
        # Rounding keeps the report independent of the order of a machine's sums. Adding zero turns
        # -0.0 into 0.0.
        return (np.round(weights, _DECIMALS) + 0.0).tolist()

    def _expectations(self, weights: Floats) -> tuple[Floats, Floats]:
        """Returns each feature's sum over the events that the weights expect, and the curvature."""
        sums, curvature = np.zeros(len(weights)), np.zeros((len(weights), len(weights)))
        for part in scratch.blocks(len(self._totals), _PATTERNS_PER_BLOCK):
            matrix = self._matrix[:, part]
            log_odds = np.einsum("i,ij", weights, matrix).clip(
                -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS
            )
            probabilities = 1 / (1 + np.exp(-log_odds))
            expected = self._totals[part] * probabilities
            sums += np.einsum("ij,j", matrix, expected)
            variances = expected * (1 - probabilities)
            for row, feature in enumerate(matrix):  # The matrix is symmetric, so half will do.
                curvature[row, row:] += np.einsum("ij,j", matrix[row:], feature * variances)
        return sums, curvature + np.triu(curvature, 1).T
