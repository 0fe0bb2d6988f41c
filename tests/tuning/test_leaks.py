"""Columns that give the label away, and columns that only tell much."""

import numpy as np
import polars as pl
import pytest

from graphexp.tuning.leaks import describe_leak

_RNG = np.random.default_rng(0)
IS_SPAM, NOISE, CHANCE = _RNG.random(3000) < 0.15, _RNG.normal(size=3000), _RNG.random(3000)
LEAKS = {
    "the label": IS_SPAM,
    "the label with a few errors": IS_SPAM ^ (CHANCE < 0.02),
    "the row of a sorted file": np.argsort(np.argsort(IS_SPAM)),
    "one status among others": np.where(IS_SPAM & (CHANCE < 0.3), 2, _RNG.choice([0, 1, 3], 3000)),
    "the time of a removal": np.where(IS_SPAM & (CHANCE < 0.5), NOISE, np.nan),
    "votes for what was shown": np.where(IS_SPAM, 0, _RNG.poisson(0.5, 3000)),
}
HONEST = {
    "noise": NOISE,
    "a strong signal": NOISE + 1.2 * IS_SPAM,
    "a constant": np.ones(3000),
    "nothing": np.full(3000, np.nan),
    "a rare sure sign": IS_SPAM & (CHANCE < 0.03),
}


@pytest.mark.parametrize("name", LEAKS | HONEST)
def test_only_a_leak_is_called_one(name):
    values = (LEAKS | HONEST)[name].astype(np.float32)
    assert bool(describe_leak(values, IS_SPAM)) == (name in LEAKS)


def test_the_votes_on_yelps_hotel_reviews_leak_and_the_stars_do_not(shared_data):
    table = pl.read_csv(shared_data / "raw" / "yelpchi_hotels.txt", separator=" ", has_header=False)
    label, *columns = table.get_columns()[4:]
    is_spam = (label == "Y").to_numpy()
    leaks = [describe_leak(column.cast(pl.Float32).to_numpy(), is_spam) for column in columns]
    assert list(map(bool, leaks)) == [True, True, True, False]
