"""Fits an L2-penalised logistic regression to counts, by Newton's method."""

import math

import numpy as np

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats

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


def standardised(features: Floats, totals: Floats) -> Floats:
    """Returns a row of ones, and each feature with mean 0 and deviation 1. A constant one is 0.

    `features` is (features, patterns), and `totals` has the number of reviews with each pattern.
    """
    matrix, total = scratch.full((1 + len(features), len(totals)), 1.0), totals.sum()
    matrix[1:] = features
    for row in matrix[1:]:
        row -= np.einsum("j,j", row, totals) / total
        deviation = math.sqrt(np.einsum("j,j,j", row, row, totals) / total)
        row /= deviation if deviation > _LEAST_DEVIATION else math.inf
    return matrix


def fit_logistic(matrix: Floats, events: Floats, totals: Floats) -> list[float]:
    """Returns the intercept, which has no penalty, and each feature's weight per deviation.

    Args:
        matrix: The `standardised` features.
        events: (patterns,): the number of reviews with the outcome.
        totals: (patterns,): the number of reviews.
    """
    # einsum avoids BLAS, whose threads keep spinning while workers need the cores.
    observed = np.einsum("ij,j", matrix, events)
    penalties = np.array([0.0] + [L2_PENALTY] * (len(matrix) - 1))
    weights = np.zeros(len(matrix))
    weights[0] = np.log(observed[0] / (totals.sum() - observed[0]))
    for _ in range(_MOST_STEPS):
        expected, curvature = _expectations(matrix, totals, weights)
        gradient = observed - expected - penalties * weights
        step = np.linalg.solve(curvature + np.diag(penalties + _LEAST_CURVATURE), gradient)
        step_length = np.abs(step).max()
        weights += step / max(step_length / _LONGEST_STEP, 1)
        if step_length < _FINAL_STEP:
            break
    # Rounding keeps the report independent of the order of a machine's sums. Adding zero turns
    # -0.0 into 0.0.
    return (np.round(weights, _DECIMALS) + 0.0).tolist()


def _expectations(matrix: Floats, totals: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Returns each feature's sum over the events that the weights expect, and the curvature."""
    sums, curvature = np.zeros(len(weights)), np.zeros((len(weights), len(weights)))
    for part in scratch.blocks(len(totals), _PATTERNS_PER_BLOCK):
        features = matrix[:, part]
        log_odds = np.einsum("i,ij", weights, features).clip(min=-_LARGEST_LOG_ODDS)
        probabilities = 1 / (1 + np.exp(-log_odds))
        expected = totals[part] * probabilities
        sums += np.einsum("ij,j", features, expected)
        variances = expected * (1 - probabilities)
        for row, feature in enumerate(features):  # The matrix is symmetric, so half will do.
            curvature[row, row:] += np.einsum("ij,j", features[row:], feature * variances)
    return sums, curvature + np.triu(curvature, 1).T
