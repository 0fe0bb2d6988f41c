import math
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from statistics import mean
from types import SimpleNamespace

import numpy as np
import pytest

from graphexp.engine.detector.priors import Evidence, computed_priors
from graphexp.engine.detector.steps import tail_steps
from graphexp.engine.features.behaviour import Behaviour
from graphexp.engine.graph.shape import REVIEW_KINDS, node_ranges

COUNT = 400
LOW_IS_SUSPICIOUS = ("rating_entropy", "time_gap_entropy")


@pytest.fixture(scope="module")
def behaviour():
    rng = np.random.default_rng(0)
    reviewers = np.unique(rng.zipf(1.3, COUNT) % 150, return_inverse=True)[1].astype(np.int32)
    products = rng.integers(12, size=COUNT).astype(np.int32)
    ratings = rng.choice(5, COUNT, p=[0.1, 0.05, 0.05, 0.2, 0.6]) / 4
    days = rng.integers(200, size=COUNT).astype(float)
    return Behaviour({"reviewer": reviewers, "product": products}, ratings, days)


def compute_priors(behaviour, kind):
    counts = {each: behaviour.node_count(each) for each in REVIEW_KINDS}
    none_given = {each: np.full(count, np.nan) for each, count in counts.items()}
    spam, (names, values, tails) = computed_priors(Evidence(behaviour, none_given, {}))
    nodes, names = node_ranges(counts)[kind], names.get(kind, [])
    values, tails = (each[nodes, : len(names)] for each in (values, tails))
    return SimpleNamespace(spam=spam[nodes], names=names, values=values, tails=tails)


def entropy(items):
    return sum(n / len(items) * math.log2(len(items) / n) for n in Counter(items).values())


def plain_features(behaviour, kind):
    (reviewers, products), ratings, days = (
        behaviour.linked.values(),
        behaviour.ratings,
        behaviour.days,
    )
    deviation = [abs(ratings[i] - ratings[products == products[i]].mean()) for i in range(COUNT)]
    if kind == "review":
        for i in range(COUNT):
            yield {
                "rating_deviation": deviation[i],
                "extreme_rating": ratings[i] in (0, 1),
                "thresholded_deviation": deviation[i] > 0.63,
                "early_time_frame": 1 - (days[i] - days[products == products[i]].min()) / 210
                > 0.69,
                "sole_review": (reviewers == reviewers[i]).sum() == 1,
            }
        return
    groups = reviewers if kind == "reviewer" else products
    for node in range(groups.max() + 1):
        own = np.flatnonzero(groups == node)
        gaps = [int(b - a).bit_length() for a, b in pairwise(sorted(days[own]))]
        yield {
            "positive_share": (ratings[own] >= 0.75).mean(),
            "negative_share": (ratings[own] <= 0.25).mean(),
            "mean_rating_deviation": mean(deviation[i] for i in own),
            "rating_entropy": entropy(ratings[own]),
            "most_reviews_in_a_day": max(Counter(days[own]).values()),
            "time_gap_entropy": entropy(gaps),
        } | ({"burstiness": max(0, 1 - np.ptp(days[own]) / 28)} if kind == "reviewer" else {})


@pytest.mark.parametrize("kind", ["review", "reviewer", "product"])
def test_features_and_priors_equal_a_plain_computation(behaviour, kind):
    computed, plain = compute_priors(behaviour, kind), list(plain_features(behaviour, kind))
    assert set(computed.names) == set(plain[0])
    values = np.array([[node[name] for name in computed.names] for node in plain], np.float32)
    np.testing.assert_allclose(computed.values, values, atol=1e-6)
    signed = values * [-1 if name in LOW_IS_SUSPICIOUS else 1 for name in computed.names]
    tails = (signed[None] >= signed[:, None]).mean(axis=1)
    np.testing.assert_allclose(computed.tails, tails, atol=1e-6)
    np.testing.assert_allclose(computed.spam, np.maximum(1 - np.sqrt((tails**2).mean(1)), 1e-3))


def test_ties_share_a_tail_and_missing_values_have_none():
    values = np.array([1, 3, np.nan, 3, 2], np.float32)
    tails = tail_steps(values, 1).scores_of(values)
    np.testing.assert_array_equal(tails, [1, 0.5, np.nan, 0.5, 0.75])


def test_only_the_features_that_the_columns_allow_are_used(behaviour):
    undated, bare = replace(behaviour, days=None), replace(behaviour, days=None, ratings=None)
    assert "burstiness" not in compute_priors(undated, "reviewer").names
    assert compute_priors(bare, "review").names == ["sole_review"]
    assert np.isnan(compute_priors(bare, "product").spam).all()


def test_a_reviewer_without_ratings_is_judged_by_dates_alone(behaviour):
    ratings = np.where(behaviour.linked["reviewer"] == 0, np.nan, behaviour.ratings)
    priors = compute_priors(replace(behaviour, ratings=ratings), "reviewer")
    assert np.isnan(priors.values[0]).tolist() == [True] * 4 + [False] * 3
    assert 0 < priors.spam[0] < 1
