"""Seeded simulations, in which the reviews of an account share their fate to a chosen degree."""

import numpy as np
import pytest

from graphexp.engine.auditing.dimensions import REVIEWER_DEGREES, Dimension, by_degree
from graphexp.engine.auditing.facts import Facts
from graphexp.engine.auditing.regression import PENALTY, fit
from graphexp.engine.auditing.resampling import BLOCKS, blocks_of, share
from graphexp.engine.auditing.slices import Population, find_blind_spot, find_slices


def simulate(seed, together, planted=0.0, accounts=2500):
    rng = np.random.default_rng(seed)
    sizes = np.minimum(rng.zipf(2.2, accounts), 60)
    owner = np.repeat(np.arange(accounts), sizes).astype(np.uint32)

    def draw(share_of_accounts):
        by_account = (rng.random(accounts) < share_of_accounts)[owner]
        return np.where(by_account, rng.random(accounts)[owner], rng.random(len(owner)))

    city, rating = (draw(0.9) * 8).astype(np.int32), (draw(0.3) * 5).astype(np.int32)
    spam = draw(together) < 0.4
    wrong = draw(together) < np.where(spam, 0.6 + planted * (city == 3), 0.08)
    fields = {"reviewers": owner, "labels": spam.astype(np.int16), "flagged": spam != wrong}
    facts = Facts(**dict.fromkeys(Facts._fields) | fields)
    dimensions = [
        by_degree("reviewer_degree", sizes[owner], REVIEWER_DEGREES),
        Dimension("city", city, list("abcdefgh")),
        Dimension("rating", rating, list("12345")),
    ]
    return [Population(facts, error) for error in ("false_negative", "false_positive")], dimensions


@pytest.mark.parametrize("together", [0.0, 0.5, 1.0])
def test_where_nothing_is_planted_at_most_one_run_in_twenty_finds_something(together):
    runs = [simulate(seed, together) for seed in range(100)]
    searches = [find_slices(*run) for run in runs]
    false = [
        bool(found or find_blind_spot(run[0][0], run[1][0]))
        for (found, _), run in zip(searches, runs, strict=True)
    ]
    print(f"{sum(false)} of 100 runs, with {searches[0][1]} comparisons in the first")
    assert min(tested for _, tested in searches) > 50
    assert sum(false) <= 5


@pytest.mark.parametrize("together", [0.0, 0.5])
def test_a_planted_blind_spot_is_found_first(together):
    searches = (
        find_slices(*simulate(seed, together, planted=0.3, accounts=8000))[0] for seed in range(20)
    )
    firsts = [
        [(found[0].error, c.column, c.value) for c in found[0].conditions]
        for found in searches
        if found
    ]
    print(f"found in {firsts.count([('false_negative', 'city', 'd')])} of 20 runs")
    assert firsts.count([("false_negative", "city", "d")]) >= 19


def test_a_blind_spot_that_needs_two_conditions_is_found():
    rng = np.random.default_rng(0)
    first, second = rng.integers(4, size=(2, 20_000)).astype(np.int32)
    flagged = rng.random(20_000) > np.where(first == second, 0.7, 0.5)  # Invisible in either alone.
    fields = {
        "reviewers": np.arange(20_000, dtype=np.uint32),
        "labels": np.ones(20_000),
        "flagged": flagged,
    }
    spam = Population(Facts(**dict.fromkeys(Facts._fields) | fields), "false_negative")
    found, _ = find_slices(
        [spam], [Dimension("a", first, list("wxyz")), Dimension("b", second, list("wxyz"))]
    )
    assert sorted("".join(c.value for c in s.conditions) for s in found) == ["ww", "xx", "yy", "zz"]


@pytest.mark.parametrize("accounts", [60, 5000])
def test_intervals_cover_the_true_rate_although_an_accounts_reviews_agree(accounts):
    rng, covered = np.random.default_rng(0), 0
    for run in range(200):
        blocks, sizes = (
            blocks_of(np.arange(accounts, dtype=np.uint32) + run * accounts),
            rng.integers(1, 20, accounts),
        )
        counts = (
            np.bincount(blocks, part, BLOCKS)
            for part in (sizes * (rng.random(accounts) < 0.3), sizes)
        )
        interval = share(*counts).interval
        covered += interval.low <= 0.3 <= interval.high
    assert 180 <= covered <= 198


def test_a_unanimous_group_is_only_as_certain_as_its_accounts_allow():
    totals = np.zeros(BLOCKS, np.int64)
    totals[:3] = 100
    assert share(totals, totals).interval.low == pytest.approx(0.4385, abs=1e-4)
    assert not share(0 * totals, 0 * totals).HasField("rate")


@pytest.mark.parametrize("separated", [False, True])
def test_the_regression_maximises_the_penalised_likelihood(separated):
    rng = np.random.default_rng(0)
    features, totals = rng.normal(3, 2, (2, 400)), rng.integers(1, 9, 400)
    events = (
        totals * (features[0] > 4)
        if separated
        else rng.binomial(totals, 1 / (1 + np.exp(features[1] - 3)))
    )
    each = np.repeat(features, totals, axis=1)
    standard = (features - each.mean(axis=1, keepdims=True)) / each.std(axis=1, keepdims=True)

    def objective(weights):
        z = weights[0] + weights[1:] @ standard
        return (events * z - totals * np.logaddexp(0, z)).sum() - PENALTY * weights[1:] @ weights[
            1:
        ] / 2

    best = np.array(fit(features, events, totals))
    assert all(
        objective(best) > objective(best + step) for step in 1e-3 * np.r_[np.eye(3), -np.eye(3)]
    )
