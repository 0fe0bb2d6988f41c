"""Every feature, defined once for builds, events, explanations and `tune`.

A definition is a function of `ReviewFacts` or of `LinkedFacts`, under `@feature`, or of
`PastFacts`, under `@past_feature`. numba compiles all the functions here. They run for every event,
so plain loops serve better than temporary arrays. Snapshots and detector files store the names.
docs/input.md and docs/tune.md describe the features.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from graphexp.engine.features.feature import (
    DAYS,
    FURTHER_LINKS,
    HIGH,
    LOW,
    RATINGS,
    WEEKS_COMPARED,
    Decided,
    Feature,
    LinkedFacts,
    PastFacts,
    ReviewFacts,
    Tally,
)
from graphexp.engine.features.surprise import (
    LEAST_PAST_DAYS,
    PAST_DAYS,
    burst_surprise,
)
from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.engine.graph.shape import REQUIRED_LINKS, REVIEW_KINDS

FEATURES: dict[str, Feature] = {}
"""By name, in the order of their definitions."""
PAST_FEATURES: dict[str, Feature] = {}
"""The same for a review's features of the days before it. Only a learned prior has them."""

MIDDLE_RATING = 0.5
# The thresholds of Mukherjee et al. (KDD 2013), whose features SpEagle takes up.
_BURST_DAYS = 28
_EARLY_DAYS = 7 * 30
_EARLY_THRESHOLD = 0.69
_DEVIATION_THRESHOLD = 0.63

_EXTREME_SHARE = 0.1  # The share of the scale at either end: 1 and 5 stars, or 1 and 10 points.
_ROUNDING_MARGIN = 1e-9  # With this, a rating right at the edge of that share counts as extreme.
_DEVIATION_STEPS = 1e9  # Rounded to these, equal deviations tie.
_RATING_STEPS = 20  # This is fine enough to keep half stars and a scale of -10 to 10 apart.
_LAST_GAP_BIN = 24  # The bins hold gaps of 0, 1, 2-3, 4-7, ... days.
_LEAST_OF_A_BURST = 3  # A lower surprise is chance, which a fit would only mistake for a pattern.
_DOUBT_OF_EXCESS = 2  # The precision of a normal prior around 0, so that one decision says little.


def feature(**traits: Any) -> Callable[[Callable[[Any], float]], Feature]:
    """Make a function a `Feature` with these fields."""

    def define(compute: Callable[[Any], float]) -> Feature:
        FEATURES[compute.__name__] = Feature(compute=compute, **traits)
        return FEATURES[compute.__name__]

    return define


def past_feature(compute: Callable[[PastFacts], float]) -> Feature:
    PAST_FEATURES[compute.__name__] = Feature(compute=compute, kinds=("review",))
    return PAST_FEATURES[compute.__name__]


def features_of(kind: str) -> list[Feature]:
    """Return the features that one kind of node has."""
    listed_as = kind if kind in REVIEW_KINDS else FURTHER_LINKS
    return [each for each in FEATURES.values() if listed_as in each.kinds]


@feature(kinds=("review",), needs=RATINGS, suspicious=HIGH)
def rating_deviation(review: ReviewFacts) -> float:
    return _deviation(review.rating, review.product_mean)


@feature(kinds=("review",), needs=RATINGS, suspicious=HIGH, is_learnable=False)
def extreme_rating(review: ReviewFacts) -> float:
    return is_extreme(review.rating)


@feature(kinds=("review",), needs=RATINGS, suspicious=HIGH, is_learnable=False)
def thresholded_deviation(review: ReviewFacts) -> float:
    return _deviation(review.rating, review.product_mean) > _DEVIATION_THRESHOLD


@feature(kinds=("review",), needs=DAYS, suspicious=HIGH)
def early_time_frame(review: ReviewFacts) -> float:
    return 1 - (review.day - review.product_first_day) / _EARLY_DAYS > _EARLY_THRESHOLD


@feature(kinds=("review",), suspicious=HIGH, followed_up_to=2)
def sole_review(review: ReviewFacts) -> float:
    return review.account_reviews == 1


@feature(kinds=("review",), needs=RATINGS)
def rating(review: ReviewFacts) -> float:
    return review.rating


@feature(kinds=("review",), needs=DAYS)
def hindsight(review: ReviewFacts) -> float:
    """The review's day, by which a detector tells those that are older than itself."""
    return review.day


@feature(kinds=REQUIRED_LINKS, needs=RATINGS, suspicious=HIGH, least_reviews=2)
def positive_share(node: LinkedFacts) -> float:
    count = 0
    for value in node.ratings:
        count += value > MIDDLE_RATING
    return count / len(node.ratings)


@feature(kinds=REQUIRED_LINKS, needs=RATINGS, suspicious=HIGH, least_reviews=2)
def negative_share(node: LinkedFacts) -> float:
    count = 0
    for value in node.ratings:
        count += value < MIDDLE_RATING
    return count / len(node.ratings)


@feature(kinds=REQUIRED_LINKS, needs=RATINGS, suspicious=HIGH, least_reviews=2)
def mean_rating_deviation(node: LinkedFacts) -> float:
    total = 0.0
    for index in range(len(node.ratings)):
        total += _deviation(node.ratings[index], node.product_means[index])
    return total / len(node.ratings)


@feature(kinds=REQUIRED_LINKS, needs=RATINGS, suspicious=LOW, least_reviews=2)
def rating_entropy(node: LinkedFacts) -> float:
    node.bins[:] = 0
    for value in node.ratings:
        node.bins[int(np.rint(value * _RATING_STEPS))] += 1
    return _entropy(node.bins, len(node.ratings))


@feature(kinds=REQUIRED_LINKS, needs=DAYS, suspicious=HIGH, least_reviews=2)
def most_reviews_in_a_day(node: LinkedFacts) -> float:
    on_this_day = most = 1
    for index in range(1, len(node.days)):
        on_this_day = on_this_day + 1 if node.days[index] == node.days[index - 1] else 1
        most = max(most, on_this_day)
    return most


@feature(kinds=("reviewer",), needs=DAYS, suspicious=HIGH, least_reviews=2)
def burstiness(node: LinkedFacts) -> float:
    return max(1 - (node.days[-1] - node.days[0]) / _BURST_DAYS, 0.0)


@feature(kinds=REQUIRED_LINKS, needs=DAYS, suspicious=LOW, least_reviews=3)
def time_gap_entropy(node: LinkedFacts) -> float:
    """A node with a single review has no gaps. Its entropy is 0, as if all its gaps were equal."""
    node.bins[:] = 0
    for index in range(1, len(node.days)):
        _, binary_digits = math.frexp(node.days[index] - node.days[index - 1])
        node.bins[min(binary_digits, _LAST_GAP_BIN)] += 1
    return _entropy(node.bins, max(len(node.days) - 1, 1))


@feature(kinds=(*REQUIRED_LINKS, FURTHER_LINKS))
def review_count(node: LinkedFacts) -> float:
    return node.reviews


@feature(kinds=("reviewer", FURTHER_LINKS), needs=DAYS, least_reviews=2)
def days_active(node: LinkedFacts) -> float:
    return node.days[-1] - node.days[0]


@feature(kinds=(FURTHER_LINKS,))
def account_count(node: LinkedFacts) -> float:
    return node.accounts


@past_feature
def rating_above_mean(past: PastFacts) -> float:
    return past.rating - past.product_mean


@past_feature
def product_mean_rating(past: PastFacts) -> float:
    return past.product_mean


@past_feature
def product_age(past: PastFacts) -> float:
    return past.product_age


@past_feature
def product_earlier_reviews(past: PastFacts) -> float:
    return past.ever.reviews


@past_feature
def product_recent_reviews(past: PastFacts) -> float:
    return past.half_year.reviews


@past_feature
def product_surge(past: PastFacts) -> float:
    """Its last week against its usual one. The halves keep a quiet product near 1."""
    usual_week = (past.half_year.reviews - past.week.reviews) / WEEKS_COMPARED
    return (past.week.reviews + 0.5) / (usual_week + 0.5)


@past_feature
def product_newcomer_share(past: PastFacts) -> float:
    return _newcomer_share(past.ever)


@past_feature
def product_recent_newcomer_share(past: PastFacts) -> float:
    return _newcomer_share(past.half_year)


@past_feature
def burst_so_far(past: PastFacts) -> float:
    """The surprise of the burst of first reviews that it goes on with, or 0 if it is in none."""
    greatest = 0.0
    for days, inside, before in past.bursts:
        past_days = min(past.product_age - days, PAST_DAYS)
        if inside and past_days >= LEAST_PAST_DAYS:
            greatest = max(greatest, burst_surprise(inside + 1, before, days + 1, past_days))
    return greatest if greatest >= _LEAST_OF_A_BURST else 0.0


@past_feature
def product_spam_ever(past: PastFacts) -> float:
    return _excess_of_spam(past.decided_ever)


@past_feature
def product_spam_in_half_year(past: PastFacts) -> float:
    return _excess_of_spam(past.decided_in_half_year)


@past_feature
def product_spam_in_month(past: PastFacts) -> float:
    return _excess_of_spam(past.decided_in_month)


@past_feature
def account_cleared(past: PastFacts) -> float:
    return past.account_cleared


def scale_ratings(ratings: Floats, low: float, high: float) -> Floats:
    """Put ratings that run from `low` to `high` on a scale from 0 to 1. NaN stays NaN."""
    if low == high:
        return np.where(np.isnan(ratings), np.nan, MIDDLE_RATING)
    # Halving first keeps the differences from overflowing. Rounding makes the middle of any scale
    # exactly one half.
    return ((ratings / 2 - low / 2) / (high / 2 - low / 2)).round(12)


def is_extreme(rating: Any) -> Any:
    """Whether a rating from 0 to 1 is at either end of its scale; or each of many."""
    return abs(rating - MIDDLE_RATING) > MIDDLE_RATING - _EXTREME_SHARE - _ROUNDING_MARGIN


def _newcomer_share(tally: Tally) -> float:
    return (tally.newcomers + 0.5) / (tally.reviews + 1)


def _excess_of_spam(decided: Decided) -> float:
    """Estimate the log of the odds ratio of spam, between one product's decisions and everyone's.

    The plain share of spam would jump whenever moderators change which reviews they look at.
    """
    usual = (decided.all_spam + 0.5) / (decided.all_spam + decided.all_genuine + 1)
    count = decided.spam + decided.genuine
    return (decided.spam - usual * count) / (usual * (1 - usual) * count + _DOUBT_OF_EXCESS)


def _deviation(value: float, mean: float) -> float:
    return np.rint(abs(value - mean) * _DEVIATION_STEPS) / _DEVIATION_STEPS


def _entropy(counts: Ints, total: int) -> float:
    """In bits."""
    bits = 0.0
    for count in counts:
        if count:
            bits += count * math.log2(total / count)
    return bits / total
