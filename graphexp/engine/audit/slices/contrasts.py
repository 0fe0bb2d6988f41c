"""Tests whether the detector errs more often on some targets than on the rest.

The test is a one-sided likelihood-ratio test, on counts that are scaled down by the design effect.
"""

import math

import numpy as np

from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.statistics.estimator import Estimate
from graphexp.engine.graph.arrays import Flags, Floats

_CONTINUITY_CORRECTION = 0.5
_LEAST_PROMISING_Z = 1.6  # Any less gives a p-value above 0.05, whatever the design effect.


def p_values(population: Population, slices: Floats, *parents: Floats) -> Floats:
    """Tests each slice against the rest of its parent, a set of targets that contains it.

    Args:
        population: The population that the tallies are of.
        slices: Tallies, with at least one leading axis.
        parents: Tallies of the same shape, or of one that broadcasts to it. With several, a slice
            must stand out within each, so it gets the largest of its p-values.

    Returns:
        One p-value per slice, or NaN where there are too few labels or accounts to test. One above
        0.05 may be too low, since the design effect is not worked out where it cannot matter.
    """
    inside = population.estimate(slices)
    is_comparable = population.is_comparable(slices, inside)
    if not is_comparable.any():
        return np.full(is_comparable.shape, np.nan)
    by_parent = [
        _p_values_within(population, slices, inside, is_comparable, each) for each in parents
    ]
    return np.max(by_parent, axis=0)


def _p_values_within(
    population: Population, slices: Floats, inside: Estimate, is_comparable: Flags, parents: Floats
) -> Floats:
    """`inside` and `is_comparable` are those of the slices."""
    rests = parents - slices
    outside = population.estimate(rests)
    total, rest_total = inside.trials.sum(axis=-1), outside.trials.sum(axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Both sides are put in terms of the slice's own labels, whose weights may differ.
        errors = inside.among_trials(inside.rate) * total - _CONTINUITY_CORRECTION
        rest_errors = inside.among_trials(outside.rate) * rest_total + _CONTINUITY_CORRECTION
        pooled_rate = (errors + rest_errors) / (total + rest_total)
        deviance = _binomial_deviance(errors, total, pooled_rate)
        deviance += _binomial_deviance(rest_errors, rest_total, pooled_rate)
        z = np.where(errors > total * pooled_rate, np.sqrt(np.abs(deviance)), -math.inf)
    testable = is_comparable & population.is_comparable(rests, outside)
    promising = testable & (z > _LEAST_PROMISING_Z)
    if promising.any():
        of_slices = population.spread(slices, inside, promising)
        of_rests = population.spread(rests, outside, promising)
        z[promising] /= np.sqrt(population.design_effect(of_slices.less(of_rests)))
    normal_tail = np.vectorize(math.erfc)(np.where(testable, z, 0) / math.sqrt(2)) / 2
    return np.where(testable, normal_tail, np.nan)


def excess_errors(population: Population, slices: Floats, parents: Floats) -> Floats:
    """Returns each slice's errors, less those that it would have at the rate of the rest.

    The arguments are those of `p_values`. Where either rate is undefined, the result is 0.
    """
    both = population.estimate(np.stack([slices, parents - slices]))
    return np.nan_to_num(both.size[0] * (both.rate[0] - both.rate[1]))


def _binomial_deviance(errors: Floats, total: Floats, rate: Floats) -> Floats:
    """Returns twice the log-likelihood ratio of the observed error rate against `rate`."""
    return _deviance_term(errors, total * rate) + _deviance_term(total - errors, total * (1 - rate))


def _deviance_term(observed: Floats, expected: Floats) -> Floats:
    return np.where(observed > 0, 2 * observed * np.log(observed / expected), 0)
