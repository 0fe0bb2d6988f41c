"""The audit's statistics hold their promises in seeded simulations."""

import numpy as np
import pytest

from graphexp.engine.auditing.dimensions import Dimension
from graphexp.engine.auditing.populations import Population
from graphexp.engine.auditing.regression import L2_PENALTY, fit_logistic
from graphexp.engine.auditing.resampling import BLOCKS, blocks_of, share_with_interval
from graphexp.engine.auditing.slices import find_blind_spot, find_slices
from tests.engine.auditing.simulation import partial_facts, simulate


@pytest.mark.parametrize("shared_fate", [0.0, 0.5, 1.0])
def test_where_no_slice_is_worse_at_most_one_run_in_twenty_finds_something(shared_fate):
    runs_with_a_finding = 0
    comparison_counts = []
    for seed in range(100):
        run = simulate(seed, shared_fate)
        slices, comparisons = find_slices(run.populations, run.dimensions)
        comparison_counts.append(comparisons)
        if slices or find_blind_spot(run.spam, run.reviewer_degrees):
            runs_with_a_finding += 1
    print(
        f"{runs_with_a_finding} of 100 runs, with {comparison_counts[0]} comparisons in the first"
    )
    assert min(comparison_counts) > 50
    assert runs_with_a_finding <= 5


@pytest.mark.parametrize("shared_fate", [0.0, 0.5])
def test_a_slice_with_more_misses_is_found_first(shared_fate):
    times_first = 0
    for seed in range(20):
        run = simulate(seed, shared_fate, extra_misses_in_city_d=0.3, reviewer_count=8000)
        slices, _ = find_slices(run.populations, run.dimensions)
        if slices and slices[0].error == "false_negative":
            conditions = [(each.column, each.value) for each in slices[0].conditions]
            if conditions == [("city", "d")]:
                times_first += 1
    print(f"found in {times_first} of 20 runs")
    assert times_first >= 19


def test_a_slice_that_needs_two_conditions_is_found():
    rng = np.random.default_rng(0)
    first, second = rng.integers(4, size=(2, 20_000)).astype(np.int32)
    # Neither column alone shows these extra misses.
    flagged = rng.random(20_000) > np.where(first == second, 0.7, 0.5)
    facts = partial_facts(
        reviewers=np.arange(20_000, dtype=np.uint32), labels=np.ones(20_000), flagged=flagged
    )
    dimensions = [Dimension("a", first, list("wxyz")), Dimension("b", second, list("wxyz"))]
    slices, _ = find_slices([Population(facts, "false_negative")], dimensions)
    values = ["".join(condition.value for condition in found.conditions) for found in slices]
    assert sorted(values) == ["ww", "xx", "yy", "zz"]


@pytest.mark.parametrize("reviewer_count", [60, 5000])
def test_intervals_cover_the_true_rate_although_a_reviewers_reviews_agree(reviewer_count):
    rng = np.random.default_rng(0)
    covered = 0
    for run in range(200):
        blocks = blocks_of(np.arange(reviewer_count, dtype=np.uint32) + run * reviewer_count)
        review_counts = rng.integers(1, 20, reviewer_count)
        error_counts = np.where(rng.random(reviewer_count) < 0.3, review_counts, 0)
        interval = share_with_interval(
            np.bincount(blocks, error_counts, BLOCKS), np.bincount(blocks, review_counts, BLOCKS)
        ).interval
        if interval.low <= 0.3 <= interval.high:
            covered += 1
    assert 180 <= covered <= 198


def test_a_unanimous_group_is_only_as_certain_as_its_reviewers_allow():
    totals = np.zeros(BLOCKS, np.int64)
    totals[:3] = 100
    assert share_with_interval(totals, totals).interval.low == pytest.approx(0.4385, abs=1e-4)
    assert not share_with_interval(0 * totals, 0 * totals).HasField("rate")


@pytest.mark.parametrize("separated", [False, True])
def test_the_regression_maximises_the_penalised_likelihood(separated):
    rng = np.random.default_rng(0)
    features, totals = rng.normal(3, 2, (2, 400)), rng.integers(1, 9, 400)
    if separated:
        events = np.where(features[0] > 4, totals, 0)
    else:
        events = rng.binomial(totals, 1 / (1 + np.exp(features[1] - 3)))
    by_review = np.repeat(features, totals, axis=1)
    centred = features - by_review.mean(axis=1, keepdims=True)
    standardised = centred / by_review.std(axis=1, keepdims=True)

    def objective(coefficients):
        intercept, weights = coefficients[0], coefficients[1:]
        log_odds = intercept + weights @ standardised
        log_likelihood = (events * log_odds - totals * np.logaddexp(0, log_odds)).sum()
        return log_likelihood - L2_PENALTY * weights @ weights / 2

    best = np.array(fit_logistic(features, events, totals))
    for step in 1e-3 * np.vstack([np.eye(3), -np.eye(3)]):
        assert objective(best) > objective(best + step)
