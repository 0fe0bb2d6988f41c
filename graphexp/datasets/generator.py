"""Seeded review networks with the heavy-tailed degrees of Yelp's."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.datasets.review_tables import ReviewTables
from graphexp.errors import InputError

# Spreads of the log-normal activity. At YelpZip's size, about two reviewers in three then write
# once, the busiest writes hundreds of reviews, and the largest product has thousands.
_REVIEWER_SPREAD = 1.75
_PRODUCT_SPREAD = 1.25
_MOST_REVIEWS = 400
_REDRAWS = 30
_FIRST_SECOND = 1_262_304_000  # 2010-01-01
_DAY = 86_400
_DAYS = 1_826


def synthetic(
    *,
    reviews: int,
    reviewers: int,
    products: int,
    seed: int = 0,
    blind_spot: bool = True,
    raw: bool = False,
) -> ReviewTables:
    """A labelled review network with exactly these counts; equal arguments give equal tables.

    With `blind_spot`, priors stay below one half as SpEagle's do, so BP counts every further review
    in its author's favour and misses the spam of prolific reviewers. Without it, a `flagged` column
    holds the verdicts of a detector that errs equally often at every degree. `raw` gives each
    review a rating and a date, and leaves out all priors.
    """
    if min(reviewers, products) < 1 or reviews < max(reviewers, products):
        raise InputError(
            f"{reviews:,} reviews cannot cover {reviewers:,} reviewers and {products:,} products. "
            "Give at least one of each, and at least as many reviews as either."
        )
    rng = np.random.default_rng(seed)
    degrees = _degrees(rng, reviews, reviewers, _REVIEWER_SPREAD, min(products, _MOST_REVIEWS))
    author = rng.permutation(np.repeat(np.arange(reviewers), degrees))
    sizes = _degrees(rng, reviews, products, _PRODUCT_SPREAD, reviewers)
    subject = rng.permutation(np.repeat(np.arange(products), sizes))
    _spread_repeats(rng, author, subject, products)

    spammer = rng.random(reviewers) < (0.04 + 0.2 / degrees if blind_spot else 0.13)
    spam = spammer[author]
    table = pl.DataFrame(
        {
            "review_id": _ids("r", np.arange(reviews)),
            "reviewer_id": _ids("u", author),
            "product_id": _ids("p", subject),
        }
    )
    reviewer_table = pl.DataFrame({"reviewer_id": _ids("u", np.arange(reviewers))})
    product_table = pl.DataFrame({"product_id": _ids("p", np.arange(products))})
    if raw:
        table = table.with_columns(**_behaviour(rng, author, subject, spam))
    else:
        table = table.with_columns(prior=_priors(rng, spam))
        reviewer_table = reviewer_table.with_columns(prior=_priors(rng, spammer))
        product_table = product_table.with_columns(prior=pl.Series(rng.beta(8, 14, products)))
    table = table.with_columns(label=pl.Series(["genuine", "spam"]).gather(spam.astype(np.uint32)))
    if not blind_spot:
        table = table.with_columns(
            flagged=pl.Series(rng.random(reviews) < np.where(spam, 0.7, 0.03))
        )
    return ReviewTables(table, reviewer_table, product_table)


def _degrees(
    rng: np.random.Generator, total: int, nodes: int, spread: float, most: int
) -> NDArray[np.int64]:
    """Degrees of at least 1 that sum to `total`, and stay within `most` if that is possible."""
    most = max(most, -(-total // nodes))
    weights = rng.lognormal(0, spread, nodes)
    degrees = np.ones(nodes, np.int64)
    while left := total - int(degrees.sum()):
        weights[degrees == most] = 0
        degrees = np.minimum(degrees + rng.multinomial(left, weights / weights.sum()), most)
    return degrees


def _spread_repeats(
    rng: np.random.Generator, author: NDArray[np.int64], subject: NDArray[np.int64], products: int
) -> None:
    """Move an author's second review of a product to another. A dense network may keep a few."""
    rows = np.arange(len(author))
    for _ in range(_REDRAWS):
        pairs = pl.Series(author[rows] * products + subject[rows])
        repeats = rows[~pairs.is_first_distinct().to_numpy()]
        if not len(repeats):
            return
        subject[repeats] = rng.integers(products, size=len(repeats))
        rows = rows[np.isin(author[rows], author[repeats], kind="table")]


def _priors(rng: np.random.Generator, spam: NDArray[np.bool_]) -> pl.Series:
    return pl.Series(0.02 + 0.47 * rng.beta(np.where(spam, 4.0, 2.5), np.where(spam, 2.5, 3.5)))


def _behaviour(
    rng: np.random.Generator,
    author: NDArray[np.int64],
    subject: NDArray[np.int64],
    spam: NDArray[np.bool_],
) -> dict[str, pl.Series]:
    """Genuine ratings follow a product's quality over years; spam is extreme and bursty."""
    count = len(author)
    quality = rng.normal(3.8, 0.5, subject.max() + 1)[subject]
    honest = np.clip(np.rint(quality + rng.normal(0, 1, count)), 1, 5)
    extreme = np.where(rng.random(count) < 0.7, 5.0, 1.0)
    joined = rng.integers(_DAYS, size=author.max() + 1)[author]
    active = np.where(spam & (rng.random(count) < 0.9), 10, _DAYS - joined)
    days = joined + (rng.random(count) * active).astype(np.int64)
    return {
        "rating": pl.Series(np.where(spam & (rng.random(count) < 0.7), extreme, honest)),
        "date": pl.Series(days + _FIRST_SECOND // _DAY).cast(pl.Int32).cast(pl.Date),
    }


def _ids(prefix: str, numbers: NDArray[np.int64]) -> pl.Series:
    return prefix + pl.Series(numbers).cast(pl.String)
