"""Compiles the definitions into routines, each of which works out all the features of one node."""

import math
from collections.abc import Callable, Iterable
from inspect import getmembers, isfunction
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from graphexp.engine.features import definitions, surprise
from graphexp.engine.features.definitions import FEATURES, PAST_FEATURES
from graphexp.engine.features.feature import BINS, Feature, LinkedFacts, PastFacts, ReviewFacts
from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.engine.jit import allocating, as_int64, inline, routine

PLACES = {name: place for place, name in enumerate(FEATURES)}
"""Where each feature is in `FeatureBuffers.values`."""
FEATURE_COUNT = len(FEATURES)
PAST_PLACES = {name: place for place, name in enumerate(PAST_FEATURES)}
"""Where each feature is in the values of `evaluate_past`."""

_Evaluation = Callable[[Any, tuple[bool, bool, bool], Floats], None]
"""It takes the facts; whether they meet `NOTHING`, `RATINGS` and `DAYS`; and the values to fill."""


class FeatureBuffers(NamedTuple):
    """Scratch space for the features of one node."""

    ratings: Floats
    """This and the next three take an entry for each of a linked node's reviews, NaN if unknown."""
    product_means: Floats
    days: Floats
    accounts: Floats
    bins: Ints
    values: Floats
    """The results. Only those of the node's own kind mean anything."""


def new_feature_buffers(most_reviews: int) -> FeatureBuffers:
    ratings, product_means, days, accounts = np.zeros((4, most_reviews))
    bins, values = np.zeros(BINS, np.int64), np.zeros(FEATURE_COUNT)
    return FeatureBuffers(ratings, product_means, days, accounts, bins, values)


@inline
def _evaluate_none(facts: Any, meets: tuple[bool, bool, bool], values: Floats) -> None:
    pass


def _followed_by(evaluate_earlier: _Evaluation, feature: Feature) -> _Evaluation:
    compute, needs = allocating(feature.compute), feature.needs
    place = (PLACES | PAST_PLACES)[feature.name]

    def evaluate(facts: Any, meets: tuple[bool, bool, bool], values: Floats) -> None:
        evaluate_earlier(facts, meets, values)
        values[place] = compute(facts) if meets[needs] else math.nan

    evaluate.__qualname__ = f"evaluate_up_to_{feature.name}"  # Machine code is linked by name.
    return inline(evaluate)


def _evaluation(features: Iterable[Feature]) -> _Evaluation:
    """A kernel cannot loop over functions, so each feature's evaluation calls the one before."""
    evaluate: _Evaluation = _evaluate_none
    for feature in features:
        evaluate = _followed_by(evaluate, feature)
    return evaluate


# The service reads the definitions too, and must not import numba. So they are compiled from here.
for _helper in dict(
    getmembers(surprise, isfunction) + getmembers(definitions, isfunction)
).values():
    register_jitable(error_model="numpy", _nrt=True)(_helper)
_evaluate_review = _evaluation(each for each in FEATURES.values() if "review" in each.kinds)
_evaluate_linked = _evaluation(each for each in FEATURES.values() if "review" not in each.kinds)
_evaluate_past = _evaluation(PAST_FEATURES.values())


@routine
def evaluate_past(facts: PastFacts, values: Floats) -> None:
    _evaluate_past(facts, (True, True, True), values)


@routine
def evaluate_review(buffers: FeatureBuffers, facts: ReviewFacts) -> None:
    meets = True, not math.isnan(facts.rating), not math.isnan(facts.day)
    _evaluate_review(facts, meets, buffers.values)


@routine
def evaluate_linked(buffers: FeatureBuffers, review_count: int, is_further_link: bool) -> None:
    """The node's reviews must be in the buffers."""
    ratings, means, days = buffers.ratings, buffers.product_means, buffers.days
    rated = dated = as_int64(0)
    for index in range(review_count):
        if not math.isnan(ratings[index]):
            ratings[rated], means[rated] = ratings[index], means[index]
            rated += 1
        if not math.isnan(days[index]):
            days[dated] = days[index]
            dated += 1
    if dated > 1:
        _sort(days[:dated])
    accounts = _count_different(buffers.accounts[:review_count]) if is_further_link else 0
    facts = LinkedFacts(
        review_count, ratings[:rated], means[:rated], days[:dated], buffers.bins, accounts
    )
    _evaluate_linked(facts, (True, rated > 0, dated > 0), buffers.values)


@inline
def _count_different(values: Floats) -> int:
    _sort(values)
    count = 0
    for index in range(len(values)):
        count += index == 0 or values[index] != values[index - 1]
    return count


@allocating
def _sort(values: Floats) -> None:
    values.sort()
