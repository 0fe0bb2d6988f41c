"""Compiles the definitions into two routines, which work out all the features of one node."""

import math
from collections.abc import Callable
from inspect import getmembers, isfunction
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from graphexp.engine.features import definitions
from graphexp.engine.features.definitions import FEATURES
from graphexp.engine.features.feature import BINS, Feature, LinkedFacts, ReviewFacts
from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.engine.jit import allocating, as_int64, inline, routine

PLACES = {name: place for place, name in enumerate(FEATURES)}
"""Where each feature is in `FeatureBuffers.values`."""
FEATURE_COUNT = len(FEATURES)

_Evaluation = Callable[[Any, tuple[bool, bool, bool], Floats], None]
"""It takes the facts; whether they meet `NOTHING`, `RATINGS` and `DAYS`; and the values to fill."""


class FeatureBuffers(NamedTuple):
    """Scratch space for the features of one node."""

    ratings: Floats
    """This and the next two take an entry for each of a linked node's reviews, NaN if unknown."""
    product_means: Floats
    days: Floats
    bins: Ints
    values: Floats
    """The results. Only those of the node's own kind mean anything."""


def new_feature_buffers(most_reviews: int) -> FeatureBuffers:
    ratings, product_means, days = np.zeros((3, most_reviews))
    bins, values = np.zeros(BINS, np.int64), np.zeros(FEATURE_COUNT)
    return FeatureBuffers(ratings, product_means, days, bins, values)


@inline
def _evaluate_none(facts: Any, meets: tuple[bool, bool, bool], values: Floats) -> None:
    pass


def _followed_by(evaluate_earlier: _Evaluation, feature: Feature) -> _Evaluation:
    compute, needs, place = allocating(feature.compute), feature.needs, PLACES[feature.name]

    def evaluate(facts: Any, meets: tuple[bool, bool, bool], values: Floats) -> None:
        evaluate_earlier(facts, meets, values)
        values[place] = compute(facts) if meets[needs] else math.nan

    evaluate.__qualname__ = f"evaluate_up_to_{feature.name}"  # Machine code is linked by name.
    return inline(evaluate)


def _evaluation(*, of_reviews: bool) -> _Evaluation:
    """A kernel cannot loop over functions, so each feature's evaluation calls the one before."""
    evaluate: _Evaluation = _evaluate_none
    for feature in FEATURES.values():
        if ("review" in feature.kinds) == of_reviews:
            evaluate = _followed_by(evaluate, feature)
    return evaluate


# The service reads the definitions too, and must not import numba. So they are compiled from here.
for _, _helper in getmembers(definitions, isfunction):
    register_jitable(error_model="numpy", _nrt=True)(_helper)
_evaluate_review, _evaluate_linked = _evaluation(of_reviews=True), _evaluation(of_reviews=False)


@routine
def evaluate_review(buffers: FeatureBuffers, facts: ReviewFacts) -> None:
    meets = True, not math.isnan(facts.rating), not math.isnan(facts.day)
    _evaluate_review(facts, meets, buffers.values)


@routine
def evaluate_linked(buffers: FeatureBuffers, review_count: int) -> None:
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
    facts = LinkedFacts(review_count, ratings[:rated], means[:rated], days[:dated], buffers.bins)
    _evaluate_linked(facts, (True, rated > 0, dated > 0), buffers.values)


@allocating
def _sort(values: Floats) -> None:
    values.sort()
