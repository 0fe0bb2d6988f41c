"""Seeded review networks with the heavy-tailed degrees of Yelp's."""

import math

import numpy as np
import polars as pl

from graphexp.datasets.review_tables import ReviewTables
from graphexp.engine.graph.arrays import Flags, Ints
from graphexp.engine.graph.shape import GENUINE, REVIEW_CLASSES, SPAM
from graphexp.errors import InputError

# Spreads of the log-normal activity. At YelpZip's size, about two reviewers in three then write
# once, the busiest writes hundreds of reviews, and the largest product has thousands.
_REVIEWER_SPREAD = 1.75
_PRODUCT_SPREAD = 1.25
_MAX_REVIEWER_DEGREE = 400
_MAX_REDRAWS = 30

# A reviewer's chance of being a spammer. With the blind spot it falls as the degree rises.
_SPAMMER_CHANCE = 0.13
_PROLIFIC_SPAMMER_CHANCE = 0.04
_ONE_REVIEW_EXTRA_CHANCE = 0.2

# The chances that the detector without a blind spot flags a review.
_SPAM_FLAGGED_CHANCE = 0.7
_GENUINE_FLAGGED_CHANCE = 0.03

_FIRST_DAY = 14_610  # 2010-01-01, in days since 1970.
_DAY_COUNT = 1_826  # Five years.
_BURST_DAYS = 10
_BURST_CHANCE = 0.9  # Of a spam review being written in its reviewer's first days.
_EXTREME_CHANCE = 0.7  # Of a spam review having 1 or 5 stars, whatever the product's quality.
_PRAISE_CHANCE = 0.7  # Of such a rating being 5 stars.


def synthetic(
    *,
    reviews: int,
    reviewers: int,
    products: int,
    seed: int = 0,
    blind_spot: bool = True,
    raw: bool = False,
) -> ReviewTables:
    """Generate a labelled review network. Equal arguments give equal tables.

    Args:
        reviews: The exact number of reviews; at least as many as reviewers, and as products.
        reviewers: The exact number of reviewers.
        products: The exact number of products.
        seed: The seed of the random numbers.
        blind_spot: If true, priors stay below one half as SpEagle's do. BP then counts every
            further review in its reviewer's favour, and misses the spam of prolific reviewers. If
            false, a `flagged` column holds the verdicts of a detector that errs equally often at
            every degree.
        raw: If true, each review has a rating and a date, and there are no priors.

    Returns:
        The tables of reviews, reviewers and products, which `build_reviews` takes.

    Raises:
        InputError: No network has these counts.
    """
    if min(reviewers, products) < 1 or reviews < max(reviewers, products):
        raise InputError(
            f"{reviews:,} reviews cannot cover {reviewers:,} reviewers and {products:,} products. "
            "Give at least one of each, and at least as many reviews as either."
        )
    rng = np.random.default_rng(seed)
    max_degree = min(products, _MAX_REVIEWER_DEGREE)
    reviewer_degrees = _draw_degrees(rng, reviews, reviewers, _REVIEWER_SPREAD, max_degree)
    reviewer_of = rng.permutation(np.repeat(np.arange(reviewers), reviewer_degrees))
    product_degrees = _draw_degrees(rng, reviews, products, _PRODUCT_SPREAD, reviewers)
    product_of = rng.permutation(np.repeat(np.arange(products), product_degrees))
    _move_second_reviews(rng, reviewer_of, product_of, products)

    is_spammer = _draw_spammers(rng, reviewer_degrees, blind_spot=blind_spot)
    is_spam = is_spammer[reviewer_of]
    review_columns = {
        "review_id": _ids("r", np.arange(reviews)),
        "reviewer_id": _ids("u", reviewer_of),
        "product_id": _ids("p", product_of),
    }
    reviewer_columns = {"reviewer_id": _ids("u", np.arange(reviewers))}
    product_columns = {"product_id": _ids("p", np.arange(products))}
    if raw:
        review_columns |= _draw_ratings_and_dates(rng, reviewer_of, product_of, is_spam)
    else:
        review_columns["prior"] = _draw_priors(rng, is_spam)
        reviewer_columns["prior"] = _draw_priors(rng, is_spammer)
        product_columns["prior"] = pl.Series(rng.beta(8, 14, products))
    review_classes = np.where(is_spam, SPAM, GENUINE)
    review_columns["label"] = pl.Series(REVIEW_CLASSES).gather(review_classes)
    if not blind_spot:
        flagged_chances = np.where(is_spam, _SPAM_FLAGGED_CHANCE, _GENUINE_FLAGGED_CHANCE)
        review_columns["flagged"] = pl.Series(rng.random(reviews) < flagged_chances)
    return ReviewTables(
        pl.DataFrame(review_columns), pl.DataFrame(reviewer_columns), pl.DataFrame(product_columns)
    )


def _draw_degrees(
    rng: np.random.Generator, total: int, nodes: int, spread: float, max_degree: int
) -> Ints:
    """Draw degrees of at least 1 that sum to `total`, within `max_degree` if that is possible."""
    max_degree = max(max_degree, math.ceil(total / nodes))
    weights = rng.lognormal(0, spread, nodes)
    degrees = np.ones(nodes, np.int64)
    unassigned = total - nodes
    while unassigned:
        weights[degrees == max_degree] = 0
        extra = rng.multinomial(unassigned, weights / weights.sum())
        degrees = np.minimum(degrees + extra, max_degree)
        unassigned = total - int(degrees.sum())
    return degrees


def _move_second_reviews(
    rng: np.random.Generator, reviewer_of: Ints, product_of: Ints, products: int
) -> None:
    """Move a reviewer's second review of a product to another. A dense network may keep a few."""
    rows = np.arange(len(reviewer_of))
    for _ in range(_MAX_REDRAWS):
        pairs = pl.Series(reviewer_of[rows] * products + product_of[rows])
        repeats = rows[~pairs.is_first_distinct().to_numpy()]
        if not len(repeats):
            return
        product_of[repeats] = rng.integers(products, size=len(repeats))
        # Only a reviewer whose review has just moved can have a repeat now.
        rows = rows[np.isin(reviewer_of[rows], reviewer_of[repeats], kind="table")]


def _draw_spammers(rng: np.random.Generator, degrees: Ints, *, blind_spot: bool) -> Flags:
    draws = rng.random(len(degrees))
    if blind_spot:
        return draws < _PROLIFIC_SPAMMER_CHANCE + _ONE_REVIEW_EXTRA_CHANCE / degrees
    return draws < _SPAMMER_CHANCE


def _draw_priors(rng: np.random.Generator, is_spam: Flags) -> pl.Series:
    """Draw priors from 0.02 to 0.49, which tend to be higher for spam but overlap widely."""
    alpha, beta = np.where(is_spam, 4.0, 2.5), np.where(is_spam, 2.5, 3.5)
    return pl.Series(0.02 + 0.47 * rng.beta(alpha, beta))


def _draw_ratings_and_dates(
    rng: np.random.Generator, reviewer_of: Ints, product_of: Ints, is_spam: Flags
) -> dict[str, pl.Series]:
    """Genuine ratings follow a product's quality over years. Spam is extreme, and in bursts."""
    count = len(reviewer_of)
    quality = rng.normal(loc=3.8, scale=0.5, size=product_of.max() + 1)[product_of]
    honest_ratings = np.clip(np.rint(quality + rng.normal(0, 1, count)), 1, 5)
    extreme_ratings = np.where(rng.random(count) < _PRAISE_CHANCE, 5.0, 1.0)
    day_joined = rng.integers(_DAY_COUNT, size=reviewer_of.max() + 1)[reviewer_of]
    in_burst = is_spam & (rng.random(count) < _BURST_CHANCE)
    active_days = np.where(in_burst, _BURST_DAYS, _DAY_COUNT - day_joined)
    days = day_joined + (rng.random(count) * active_days).astype(np.int64)
    is_extreme = is_spam & (rng.random(count) < _EXTREME_CHANCE)
    return {
        "rating": pl.Series(np.where(is_extreme, extreme_ratings, honest_ratings)),
        "date": pl.Series(days + _FIRST_DAY).cast(pl.Int32).cast(pl.Date),
    }


def _ids(prefix: str, numbers: Ints) -> pl.Series:
    return prefix + pl.Series(numbers).cast(pl.String)
