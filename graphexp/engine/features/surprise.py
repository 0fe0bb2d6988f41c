"""How unlikely a count is. Each function takes numbers or arrays, and numba can compile it."""

from typing import Any

import numpy as np

LEAST_PAST_DAYS = 28
"""A product with less of a past has no usual rate yet."""
PAST_DAYS = 365
HIGHEST_CHANCE = 0.9
"""An estimated chance is kept to this, so that its odds are finite."""

_DRIFT_DAYS = 56  # Over this many days, a rate may double without meaning anything.
_LEAST_TESTS = 100_000  # Else every small graph could have a campaign by chance.
_TINY = 1e-9


def binomial_surprise(inside: Any, outside: Any, odds: Any) -> Any:
    """Return -log10 of the chance that so many events or more fall inside, at these odds for each.

    It is Stirling's formula for the first term, times a geometric series that bounds the others.
    So it errs low, and it is 0 for no more than the expected number.
    """
    expected = (inside + outside) * odds / (1 + odds)
    divergence = _deviance(inside, expected) + _deviance(outside, inside + outside - expected)
    spread = 2 * np.pi * inside * outside / (inside + outside + _TINY)
    rest = np.maximum(1 - odds * outside / (inside + 1), _TINY)
    refinement = np.maximum(np.log(np.maximum(spread, 1.0)) / 2 + np.log(rest), 0.0)
    return (inside > expected) * (divergence + refinement) / np.log(10)


def excess_surprise(inside: Any, outside: Any, others_inside: Any, others_outside: Any) -> Any:
    """The same for one kind of event lying inside more often than others do, by a G-test."""
    share = (inside + others_inside) / (inside + outside + others_inside + others_outside + _TINY)
    own, others = inside + outside, others_inside + others_outside
    divergence = _deviance(inside, own * share) + _deviance(outside, own * (1 - share))
    divergence += _deviance(others_inside, others * share)
    divergence += _deviance(others_outside, others * (1 - share))
    return (inside > own * share) * divergence / np.log(10)


def burst_surprise(inside: Any, before: Any, days: Any, past_days: Any, lift: Any = 1.0) -> Any:
    """The same for a product's reviews in some days, against those of its past.

    `lift` is the multiple of its usual rate that is to be expected of those days.
    """
    return binomial_surprise(inside, before, lift * allowed_drift(days) * days / past_days)


def surprise_by_chance(tests: int) -> float:
    """Return the surprise that chance reaches about once in so many tests."""
    return float(np.log10(max(tests, _LEAST_TESTS)))


def allowed_drift(days: Any) -> Any:
    """Return the multiple of its usual value that a rate may have for so long."""
    return 1 + days / _DRIFT_DAYS


def _deviance(count: Any, expected: Any) -> Any:
    return count * np.log(np.maximum(count, _TINY) / np.maximum(expected, _TINY))
