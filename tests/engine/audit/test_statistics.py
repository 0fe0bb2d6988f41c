"""The audit's statistics hold their promises in seeded simulations."""

import numpy as np
import polars as pl
import pytest

from graphexp.engine.audit.grouping.dimensions import Dimension
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.slices.blind_spot import MissesByDegree
from graphexp.engine.audit.slices.search import find_slices
from graphexp.engine.audit.statistics import estimator
from graphexp.engine.audit.statistics.logistic import L2_PENALTY, fit_logistic, standardised
from graphexp.engine.audit.statistics.pairing import PairedRows
from graphexp.engine.audit.statistics.uncertainty import wilson_interval
from tests.engine.audit import simulation
from tests.engine.audit.simulation import outcomes_of, simulate


def miss_rate(missed, reviewers, products=None):
    """Returns the share of these spam reviews that is missed."""
    misses = Population(
        estimator.MISS_RATE, *outcomes_of(np.ones_like(missed), ~missed, reviewers, products)
    )
    return misses.share(misses.whole)


@pytest.mark.parametrize(
    "setting",
    [
        {"shared_fate": 0.0},
        {"shared_fate": 1.0},
        {"product_effect": 0.3, "product_count": 30},
        {"product_effect": 0.3, "product_count": 30, "labelled_share": 0.2},
    ],
    ids=str,
)
def test_where_no_slice_is_worse_at_most_one_run_in_twenty_finds_something(setting):
    runs_with_a_finding = 0
    comparison_counts = []
    for seed in range(60):
        run = simulate(seed, **setting)
        slices, comparisons = find_slices(run.populations, run.dimensions)
        comparison_counts.append(comparisons)
        if slices or MissesByDegree(run.spam, run.reviewer_degrees).blind_spot:
            runs_with_a_finding += 1
    print(f"{runs_with_a_finding} of 60 runs")
    assert min(comparison_counts) > 50
    assert runs_with_a_finding <= 3


@pytest.mark.parametrize("shared_fate", [0.0, 0.5])
def test_a_slice_with_more_misses_is_found_first(shared_fate):
    times_first = 0
    for seed in range(20):
        run = simulate(seed, shared_fate, extra_misses_in_city_d=0.3, reviewer_count=8000)
        slices, _ = find_slices(run.populations, run.dimensions)
        if slices and slices[0].message.error == "false_negative":
            conditions = [(each.column, each.value) for each in slices[0].message.conditions]
            if conditions == [("city", "d")]:
                times_first += 1
    print(f"found in {times_first} of 20 runs")
    assert times_first >= 19


def test_a_slice_that_needs_two_conditions_is_found():
    rng = np.random.default_rng(0)
    first, second = rng.integers(4, size=(2, 20_000)).astype(np.int32)
    # Neither column alone shows these extra misses.
    flagged = rng.random(20_000) > np.where(first == second, 0.7, 0.5)
    outcomes = outcomes_of(np.ones(20_000), flagged, reviewers=np.arange(20_000))
    dimensions = [Dimension("a", first, list("wxyz")), Dimension("b", second, list("wxyz"))]
    slices, _ = find_slices([Population(estimator.MISS_RATE, *outcomes)], dimensions)
    values = ["".join(each.value for each in found.message.conditions) for found in slices]
    assert sorted(values) == ["ww", "xx", "yy", "zz"]


@pytest.mark.parametrize("reviewer_count", [60, 5000])
def test_intervals_cover_the_true_rate_although_a_reviewers_reviews_agree(reviewer_count):
    rng = np.random.default_rng(0)
    covered = 0
    for run in range(200):
        reviewers = np.repeat(np.arange(reviewer_count), rng.integers(1, 20, reviewer_count))
        missed = (rng.random(reviewer_count) < 0.3)[reviewers]
        interval = miss_rate(missed, reviewers + run * reviewer_count).interval
        if interval.low <= 0.3 <= interval.high:
            covered += 1
    assert 180 <= covered <= 198


@pytest.mark.parametrize(
    "setting",
    [
        {"product_effect": 0.3},
        {"product_effect": 0.3, "product_count": 20},
        {"shared_fate": 0.5},
        {"labelled_share": 0.1},
        {"labelled_share": 0.01},
        {"labelled_share": 0.1, "sampling": "by account", "shared_fate": 0.5},
        {"labelled_share": 0.05, "sampling": "with weights"},
        {"labelled_share": 0.1, "product_effect": 0.3, "shared_fate": 0.5},
    ],
    ids=str,
)
def test_intervals_cover_the_truth_with_selective_labels_and_product_effects(setting):
    truths = [simulation.MISS_RATE, simulation.FALSE_FLAG_RATE, simulation.PRECISION]
    runs, covered = 200, np.zeros(3)
    for seed in range(runs):
        run = simulate(seed, **setting)
        populations = [*run.populations, Population(estimator.PRECISION, *run.outcomes)]
        intervals = [each.share(each.whole).interval for each in populations]
        covered += [
            one.low <= truth <= one.high for one, truth in zip(intervals, truths, strict=True)
        ]
    print(f"misses, false flags and precision are covered in {covered / runs} of the runs")
    assert covered.min() >= 0.92 * runs


def test_an_interval_that_ignored_the_products_would_cover_far_less_often():
    covered = 0
    for seed in range(100):
        misses = simulate(seed, product_effect=0.3).spam
        share = misses.share(misses.whole)
        low, high = wilson_interval(share.rate, share.total)
        covered += low <= simulation.MISS_RATE <= high
    assert covered < 60


def test_independent_reviews_get_hardly_more_than_wilsons_interval():
    rng = np.random.default_rng(0)
    share = miss_rate(rng.random(5000) < 0.3, rng.integers(2000, size=5000), np.arange(5000) % 300)
    low, high = wilson_interval(share.rate, share.total)
    assert 1 <= (share.interval.high - share.interval.low) / (high - low) < 1.15


def test_a_unanimous_group_is_only_as_certain_as_its_reviewers_allow():
    reviewers = np.repeat(np.arange(403), [100] * 3 + [5] * 400)
    missed, in_group = (reviewers < 3) | (reviewers % 2 == 0), reviewers < 3
    misses = Population(estimator.MISS_RATE, *outcomes_of(np.ones_like(missed), ~missed, reviewers))
    _, of_three, of_none = misses.tally(in_group.astype(np.int32), group_count=3)
    assert misses.share(of_three).rate == 1
    assert misses.share(of_three).interval.low <= wilson_interval(1, trials=3)[0]
    assert not misses.share(of_none).HasField("rate")


@pytest.mark.parametrize("gain", [0.0, 0.08])
def test_a_paired_comparison_finds_a_gain_that_products_hide_and_none_where_there_is_none(gain):
    """Both detectors find the same products hard, and each has its own luck with every product."""
    rng = np.random.default_rng(0)
    products = rng.integers(60, size=3000)
    ids = {"review_id": np.arange(3000), "reviewer_id": np.arange(3000), "product_id": products}
    reviews, everything = pl.DataFrame(ids).with_columns(label=pl.lit("spam")), pl.lit(True)
    clear = 0
    for _ in range(100):
        hardness = rng.uniform(0.2, 0.8, 60)
        before, after = (
            reviews.with_columns(
                flagged=rng.random(3000) > (hardness + rng.normal(-lift, 0.06, 60))[products]
            )
            for lift in (0, gain)
        )
        clear += PairedRows(before, after).clearly_differ("false_negative", (everything,) * 2)
    assert clear >= 95 if gain else clear <= 8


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
    scaled = centred / by_review.std(axis=1, keepdims=True)

    def objective(coefficients):
        intercept, weights = coefficients[0], coefficients[1:]
        log_odds = intercept + weights @ scaled
        log_likelihood = (events * log_odds - totals * np.logaddexp(0, log_odds)).sum()
        return log_likelihood - L2_PENALTY * weights @ weights / 2

    best = np.array(fit_logistic(standardised(features, totals), events, totals))
    for step in 1e-3 * np.vstack([np.eye(3), -np.eye(3)]):
        assert objective(best) > objective(best + step)
