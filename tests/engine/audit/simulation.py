"""Seeded audits, in which the reviews of one reviewer, or of one product, share their fate."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from graphexp.engine.audit.grouping.dimensions import Dimension, by_degree
from graphexp.engine.audit.labels.label_sources import Sources
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.statistics import estimator
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.inference.network import NO_CLASS

SPAM_RATE, MISS_RATE, FALSE_FLAG_RATE = 0.4, 0.6, 0.08
CAUGHT = SPAM_RATE * (1 - MISS_RATE)
PRECISION = CAUGHT / (CAUGHT + (1 - SPAM_RATE) * FALSE_FLAG_RATE)


class Outcomes(NamedTuple):
    labelling: Labelling
    clusters: Clusters


class Simulation(NamedTuple):
    outcomes: Outcomes
    spam: Population
    genuine: Population
    reviewer_degrees: Dimension
    cities: Dimension
    ratings: Dimension
    shops: Dimension
    """Each product belongs to one shop."""

    @property
    def populations(self) -> list[Population]:
        return [self.spam, self.genuine]

    @property
    def dimensions(self) -> list[Dimension]:
        return [self.reviewer_degrees, self.cities, self.ratings, self.shops]


def outcomes_of(spam, flagged, reviewers, products=None, labelled=None, weights=None):
    """By default, each review has a label, and a product of its own. Labels are random."""
    products = np.arange(len(spam)) if products is None else products
    labelled = np.ones(len(spam), bool) if labelled is None else labelled
    labels = np.where(labelled, spam, NO_CLASS).astype(np.int16)
    sampled = np.ones(len(spam)) if weights is None else weights
    return Outcomes(
        clusters=Clusters(reviewers.astype(np.uint32), products.astype(np.uint32)),
        labelling=Labelling(flagged, labels, Sources.of_tables(labelled, flagged, sampled)),
    )


def simulate(
    seed: int,
    shared_fate: float = 0.0,
    extra_misses_in_city_d: float = 0.0,
    reviewer_count: int = 2500,
    *,
    product_effect: float = 0.0,
    product_count: int = 100,
    labelled_share: float = 1.0,
    sampling: str = "by review",
) -> Simulation:
    """Whatever the arguments, the expected rates are this module's constants, but for city d's.

    Args:
        shared_fate: The share of reviewers whose reviews all draw the same random number.
        product_effect: The share of the variance of those numbers that is the product's.
        product_count: Their sizes are skewed: the largest has several times the mean.
        labelled_share: Of the reviews that are not flagged. All flagged ones have a label.
        sampling: How those are drawn: "by review"; "by account"; or "with weights", which favours
            accounts with one review, and gives each label's weight.
    """
    rng = np.random.default_rng(seed)
    degrees = np.minimum(rng.zipf(2.2, reviewer_count), 60)
    reviewers = np.repeat(np.arange(reviewer_count), degrees)
    popularity = rng.lognormal(0, 1, product_count)
    products = rng.choice(product_count, len(reviewers), p=popularity / popularity.sum())

    def draw_per_review(share_drawn_once: float) -> np.ndarray:
        drawn_once = (rng.random(reviewer_count) < share_drawn_once)[reviewers]
        per_reviewer = rng.random(reviewer_count)[reviewers]
        return np.where(drawn_once, per_reviewer, rng.random(len(reviewers)))

    def happens(rates) -> np.ndarray:
        own, of_product = ndtri(draw_per_review(shared_fate)), rng.normal(size=product_count)
        mixed = np.sqrt(1 - product_effect) * own + np.sqrt(product_effect) * of_product[products]
        return mixed < ndtri(rates)

    city_names = list("abcdefgh")
    cities = (draw_per_review(0.9) * len(city_names)).astype(np.int32)
    ratings = (draw_per_review(0.3) * 5).astype(np.int32)
    spam = happens(SPAM_RATE)
    miss_rates = MISS_RATE + extra_misses_in_city_d * (cities == city_names.index("d"))
    flagged = spam != happens(np.where(spam, miss_rates, FALSE_FLAG_RATE))

    chances, weights = np.where(flagged, 1, labelled_share), None
    if sampling == "with weights":
        chances = np.minimum(chances * np.where(degrees[reviewers] == 1, 2, 1), 1)
        weights = 1 / chances
    labelled = draw_per_review(1 if sampling == "by account" else 0) < chances
    # Other numbers put the clusters into other blocks.
    first_number = seed * reviewer_count
    outcomes = outcomes_of(
        spam, flagged, reviewers + first_number, products + first_number, labelled, weights
    )
    return Simulation(
        outcomes=outcomes,
        spam=Population(estimator.MISS_RATE, *outcomes),
        genuine=Population(estimator.FALSE_FLAG_RATE, *outcomes),
        reviewer_degrees=by_degree("reviewer_degree", degrees[reviewers]),
        cities=Dimension("city", cities, city_names),
        ratings=Dimension("rating", ratings, list("12345")),
        shops=Dimension("shop", (products % 12).astype(np.int32), list("ABCDEFGHIJKL")),
    )
