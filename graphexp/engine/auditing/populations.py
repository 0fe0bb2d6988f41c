"""Tests whether the detector errs more often on some reviews than on the rest.

The test is a one-sided likelihood-ratio test. Reviews by one reviewer tend to share their fate, so
the counts are first scaled down by a *design effect*: the number of reviews that count as one.
"""

import math

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.auditing.dimensions import Codes
from graphexp.engine.auditing.facts import ReviewFacts
from graphexp.engine.auditing.resampling import BLOCKS, BlockCounter
from graphexp.engine.model.arrays import Flags, Floats, Indices, Ints
from graphexp.engine.model.shape import GENUINE, SPAM

MIN_REVIEWS = 30
"""A rate of fewer reviews than this is too uncertain to compare with another."""
MIN_REVIEWERS = 10
"""A slice's reviews must come from at least this many reviewers."""

# Counts have the shape (..., VERDICT_KINDS, BLOCKS): first the right verdicts, then the wrong ones.
VERDICT_KINDS = 2
WRONG = 1

_CONTINUITY_CORRECTION = 0.5


class Population:
    """The reviews on which one kind of error can occur: the spam, or the genuine ones.

    Attributes:
        error: "false_negative" or "false_positive".
        rows: Where these reviews are among the audited ones.
        counts: (VERDICT_KINDS, BLOCKS): the counts of the whole population.
    """

    def __init__(self, facts: ReviewFacts, error: str) -> None:
        self.error = error
        if error == "false_negative":
            self.rows = np.flatnonzero(facts.labels == SPAM)
            wrong = ~facts.flagged.take(self.rows)
        else:
            self.rows = np.flatnonzero(facts.labels == GENUINE)
            wrong = facts.flagged.take(self.rows)
        reviewers = facts.reviewers.take(self.rows)
        self._counter = BlockCounter(wrong, VERDICT_KINDS, reviewers)
        (self.counts,) = self.count(np.zeros(len(wrong), np.int32), group_count=1)
        self._correlation = _correlation_within_reviewers(wrong, reviewers)

    def count(self, codes: Codes, group_count: int) -> Ints:
        """Returns counts by group. `codes` has the group of each review in `rows`."""
        return self._counter.count(codes, group_count)

    def p_values(self, slice_counts: Ints, parent_counts: Ints) -> Floats:
        """Tests each slice against the rest of its parent, a set of reviews that contains it.

        Args:
            slice_counts: (..., VERDICT_KINDS, BLOCKS).
            parent_counts: The same, or a shape that broadcasts to it.

        Returns:
            One p-value per slice, or NaN where there are too few reviews or reviewers to test.
        """
        rest_counts = parent_counts - slice_counts
        slice_errors, slice_total = _errors_and_total(slice_counts)
        rest_errors, rest_total = _errors_and_total(rest_counts)
        filled_blocks = np.count_nonzero(slice_counts.sum(axis=-2), axis=-1)
        enough_reviews = np.minimum(slice_total, rest_total) >= MIN_REVIEWS
        testable = enough_reviews & (filled_blocks >= MIN_REVIEWERS)
        with np.errstate(divide="ignore", invalid="ignore"):
            total = slice_total + rest_total
            pooled_rate = (slice_errors + rest_errors) / total
            # The smaller side adds more to the variance of the difference, so it weighs more.
            design_effect = (
                self._design_effect(slice_counts) * rest_total
                + self._design_effect(rest_counts) * slice_total
            ) / total
            slice_corrected = slice_errors - _CONTINUITY_CORRECTION
            rest_corrected = rest_errors + _CONTINUITY_CORRECTION
            deviance = _binomial_deviance(slice_corrected, slice_total, pooled_rate)
            deviance += _binomial_deviance(rest_corrected, rest_total, pooled_rate)
            errs_more = slice_corrected > slice_total * pooled_rate
            z = np.where(errs_more, np.sqrt(np.abs(deviance) / design_effect), -math.inf)
        normal_tail = np.vectorize(math.erfc)(z / math.sqrt(2)) / 2
        return np.where(testable, normal_tail, math.nan)

    def _design_effect(self, counts: Ints) -> Floats:
        """Returns the larger of the effect observed and the one that the reviewers' sizes imply."""
        block_sizes, block_errors = counts.sum(axis=-2), counts[..., WRONG, :]
        total = block_sizes.sum(axis=-1)
        rate = block_errors.sum(axis=-1) / total
        variance = np.square(block_errors - rate[..., None] * block_sizes).sum(axis=-1)
        observed = variance / (total * rate * (1 - rate))
        # Reviewers are dealt into blocks at random, so the variance of the blocks' sizes, times
        # their number, estimates the sum of the squares of the reviewers' review counts.
        reviews_per_reviewer = block_sizes.var(axis=-1) * BLOCKS / total
        implied = 1 + self._correlation * (reviews_per_reviewer - 1)
        return np.fmax(np.fmax(observed, implied), 1)


def _correlation_within_reviewers(wrong: Flags, reviewers: Indices) -> float:
    """Returns how alike two reviews by one reviewer are in being wrong, from 0 to 1."""
    if not 0 < wrong.sum() < len(wrong):
        return 0.0
    reviewers = reviewers - reviewers.min()
    residuals = wrong - wrong.mean()
    residual_sums, review_counts = np.bincount(reviewers, residuals), np.bincount(reviewers)
    pair_count = max(int((review_counts * (review_counts - 1)).sum()), 1)
    products_of_pairs = (residual_sums * residual_sums).sum() - (residuals * residuals).sum()
    covariance = products_of_pairs / pair_count
    return min(max(covariance / residuals.var(), 0.0), 1.0)


def _errors_and_total(counts: Ints) -> tuple[Ints, Ints]:
    return counts[..., WRONG, :].sum(axis=-1), counts.sum(axis=(-2, -1))


def _binomial_deviance(errors: NDArray[np.floating], total: Ints, rate: Floats) -> Floats:
    """Returns twice the log-likelihood ratio of the observed error rate against `rate`."""
    return _deviance_term(errors, total * rate) + _deviance_term(total - errors, total * (1 - rate))


def _deviance_term(observed: NDArray[np.floating], expected: Floats) -> Floats:
    return np.where(observed > 0, 2 * observed * np.log(observed / expected), 0)
