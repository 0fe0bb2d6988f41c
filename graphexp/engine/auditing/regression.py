"""The paper's logistic regressions of the detector's errors on the verification features."""

import numpy as np

from graphexp.engine.auditing.facts import FEATURES, Facts
from graphexp.engine.model.arrays import Floats, Ints
from graphexp.v1 import audit_pb2 as pb

PENALTY = 1.0
"""On half the squared weights. Among spam the degree can separate the outcomes entirely."""
_LONGEST_STEP = 2.0  # A full Newton step can overshoot where the outcomes are nearly separated.


def regressions(facts: Facts) -> list[pb.Regression]:
    """Pooled and given the true label. One whose outcome never or always occurs is left out."""
    features, (passed, false_alarm, missed, caught) = _patterns(facts)
    genuine, spam = passed + false_alarm, missed + caught
    fits = (
        ("false_positive", "all", false_alarm, genuine + spam),
        ("false_negative", "all", missed, genuine + spam),
        ("misclassified", "all", false_alarm + missed, genuine + spam),
        ("false_positive", "genuine", false_alarm, genuine),
        ("false_negative", "spam", missed, spam),
    )
    results = []
    for outcome, population, events, totals in fits:
        if 0 < events.sum() < totals.sum():
            used = np.flatnonzero(totals)
            own = features.take(used, axis=1)
            intercept, *weights = fit(own, events[used], totals[used])
            named = zip(FEATURES, weights, (np.ptp(own, axis=1) == 0).tolist(), strict=True)
            results.append(
                pb.Regression(
                    outcome=outcome,
                    population=population,
                    reviews=int(totals.sum()),
                    events=int(events.sum()),
                    intercept=intercept,
                    weights=[pb.Weight(feature=n, weight=w, constant=c) for n, w, c in named],
                )
            )
    return results


def _patterns(facts: Facts) -> tuple[Floats, Ints]:
    """The distinct feature vectors (features, patterns), and each outcome's count at each."""
    keys = (
        facts.reviewer_degree.astype(np.uint64) << 34 | facts.product_degree.astype(np.uint64) << 4
    )
    low = facts.reviewer_in_tree * np.uint8(8) + facts.product_in_tree * np.uint8(4) + facts.flagged
    keys |= low + (facts.labels == 1) * np.uint8(2)
    keys, counts = np.unique(keys[facts.labels >= 0], return_counts=True)
    patterns, which = np.unique(keys >> 2, return_inverse=True)
    outcomes = np.zeros((4, len(patterns)), np.int64)
    outcomes[keys & 3, which] = counts
    degrees = np.log(patterns >> 32), np.log(patterns >> 2 & (1 << 30) - 1)
    return np.array([patterns >> 1 & 1, patterns & 1, *degrees], np.float64), outcomes


def fit(features: Floats, events: Ints, totals: Ints) -> list[float]:
    """The intercept and the weights of the standardised features, by Newton's method."""
    centred = features - np.average(features, axis=1, weights=totals)[:, None]
    spread = np.sqrt(np.average(centred**2, axis=1, weights=totals))[:, None]
    design = np.vstack([np.ones(len(totals)), centred / np.where(spread > 1e-9, spread, np.inf)])
    penalty = np.array([0.0] + [PENALTY] * len(features))
    weights = np.zeros(len(design))
    weights[0] = np.log(events.sum() / (totals.sum() - events.sum()))
    for _ in range(200):
        p = 1 / (1 + np.exp(-np.clip(np.einsum("i,ij", weights, design), -500, 500)))
        expected = totals * p
        curvature = np.einsum("ij,kj", design * (expected * (1 - p)), design)
        gradient = np.einsum("ij,j", design, events - expected) - penalty * weights
        step = np.linalg.solve(curvature + np.diag(penalty + 1e-12), gradient)
        length = np.abs(step).max()
        weights += step / max(length / _LONGEST_STEP, 1)
        if length < 1e-5:  # The error after this step is about its square.
            break
    # Rounded, so that the report does not depend on the order of a machine's sums.
    return (np.round(weights, 5) + 0.0).tolist()
