"""Seeded audits, in which the reviews of one reviewer share their fate to a chosen degree."""

from typing import NamedTuple

import numpy as np

from graphexp.engine.auditing.dimensions import REVIEWER_DEGREE_STARTS, Dimension, by_degree
from graphexp.engine.auditing.facts import ReviewFacts
from graphexp.engine.auditing.populations import Population
from graphexp.engine.model.shape import GENUINE, SPAM


class Simulation(NamedTuple):
    spam: Population
    genuine: Population
    reviewer_degrees: Dimension
    cities: Dimension
    ratings: Dimension

    @property
    def populations(self) -> list[Population]:
        return [self.spam, self.genuine]

    @property
    def dimensions(self) -> list[Dimension]:
        return [self.reviewer_degrees, self.cities, self.ratings]


def partial_facts(**fields: np.ndarray) -> ReviewFacts:
    """Returns facts with these fields, and None for the others."""
    return ReviewFacts(**dict.fromkeys(ReviewFacts._fields) | fields)


def simulate(
    seed: int, shared_fate: float, extra_misses_in_city_d: float = 0.0, reviewer_count: int = 2500
) -> Simulation:
    """`shared_fate` is the share of reviewers whose reviews all draw the same random number."""
    rng = np.random.default_rng(seed)
    degrees = np.minimum(rng.zipf(2.2, reviewer_count), 60)
    reviewers = np.repeat(np.arange(reviewer_count), degrees).astype(np.uint32)

    def draw_per_review(share_drawn_once: float) -> np.ndarray:
        drawn_once = (rng.random(reviewer_count) < share_drawn_once)[reviewers]
        per_reviewer = rng.random(reviewer_count)[reviewers]
        return np.where(drawn_once, per_reviewer, rng.random(len(reviewers)))

    city_names = list("abcdefgh")
    cities = (draw_per_review(0.9) * len(city_names)).astype(np.int32)
    ratings = (draw_per_review(0.3) * 5).astype(np.int32)
    spam = draw_per_review(shared_fate) < 0.4
    miss_rates = np.where(cities == city_names.index("d"), 0.6 + extra_misses_in_city_d, 0.6)
    wrong = draw_per_review(shared_fate) < np.where(spam, miss_rates, 0.08)
    labels = np.where(spam, SPAM, GENUINE).astype(np.int16)
    facts = partial_facts(reviewers=reviewers, labels=labels, flagged=spam != wrong)
    return Simulation(
        spam=Population(facts, "false_negative"),
        genuine=Population(facts, "false_positive"),
        reviewer_degrees=by_degree("reviewer_degree", degrees[reviewers], REVIEWER_DEGREE_STARTS),
        cities=Dimension("city", cities, city_names),
        ratings=Dimension("rating", ratings, list("12345")),
    )
