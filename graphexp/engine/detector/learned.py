"""Learned priors: a review's log-odds are a base, plus what each feature adds.

A feature belongs to the review, its reviewer or its product. All of them add to the review's prior,
so the reviewers' and the products' own priors stay neutral. A prior of 0.5 is an average review's.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.common.terms import COLUMN_PREFIX, GIVEN_PRIOR, RATING, REVIEW_COUNT
from graphexp.engine.features.behaviour import LINKED_FEATURES, Behaviour, features_of
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats

Singles = NDArray[np.float32]
FeatureValues = Mapping[str, Mapping[str, Singles]]
"""By kind and then by feature: the value of each node of that kind, or NaN."""

# The other features of a review restate these, and would only split what these add.
_OF_REVIEW = ("rating_deviation", "early_time_frame")
LEARNABLE_FEATURES = {
    "review": (*_OF_REVIEW, RATING, GIVEN_PRIOR),
    "reviewer": (*LINKED_FEATURES, REVIEW_COUNT, GIVEN_PRIOR),
    "product": (
        *(name for name in LINKED_FEATURES if name != "burstiness"),
        REVIEW_COUNT,
        GIVEN_PRIOR,
    ),
}
"""A review's features may also be the user's own columns, whose names start with a prefix."""

LEAST_REVIEWS_FOR_HABIT = {name: 3 if name == "time_gap_entropy" else 2 for name in LINKED_FEATURES}
"""With fewer reviews, an account lacks the feature. All such accounts would have the same value,
which would pass for a reason and is none: one review is as bursty as can be, and one gap as even.
"""

MOST_LOG_ODDS = 30.0
"""A learned prior stays within this of even odds, so it never rounds to a certain one."""
GREATEST_VALUE = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Term:
    """What one feature adds to the log-odds: a step function of its value."""

    kind: str
    feature: str
    edges: tuple[float, ...]
    """Ascending. A value equal to an edge is on the step below it."""
    added: tuple[float, ...]
    """For each step, of which there is one more than there are edges."""
    if_missing: float

    def added_by(self, values: Singles) -> Singles:
        steps = np.searchsorted(np.array(self.edges, np.float32), values)
        added = np.array(self.added, np.float32)[steps]
        return np.where(np.isnan(values), np.float32(self.if_missing), added)


@dataclass(frozen=True)
class LearnedPrior:
    base: float
    terms: tuple[Term, ...]

    def terms_of(self, kind: str) -> list[Term]:
        return [term for term in self.terms if term.kind == kind]

    def uses(self, kind: str, feature: str) -> bool:
        return any(term.feature == feature for term in self.terms_of(kind))

    @property
    def columns(self) -> list[str]:
        """The names of the user's own columns among the features."""
        names = [term.feature for term in self.terms if term.feature.startswith(COLUMN_PREFIX)]
        return [name.removeprefix(COLUMN_PREFIX) for name in names]

    def added_per_node(self, kind: str, values: Mapping[str, Singles], count: int) -> Floats:
        """Return what the features of each of the `count` nodes of a kind add together."""
        total = scratch.zeros(count)
        for term in self.terms_of(kind):
            for nodes in scratch.blocks(count):
                total[nodes] += term.added_by(values[term.feature][nodes])
        return total

    def spam_priors(self, values: FeatureValues, behaviour: Behaviour) -> Floats:
        """Return each review's prior."""
        log_odds = scratch.full(behaviour.node_count("review"), self.base)
        for kind in LEARNABLE_FEATURES:
            added = self.added_per_node(kind, values[kind], behaviour.node_count(kind))
            log_odds += for_each_review(added, kind, behaviour)
        return scratch.by_blocks(prior_of_log_odds, log_odds)


def prior_of_log_odds(log_odds: Floats) -> Floats:
    return 1 / (1 + np.exp(-log_odds.clip(-MOST_LOG_ODDS, MOST_LOG_ODDS)))


def for_each_review(values: NDArray[Any], kind: str, behaviour: Behaviour) -> NDArray[Any]:
    """Turn a value for each node of a kind into the value that each review gets from that kind."""
    return values if kind == "review" else scratch.take(values, behaviour.linked_nodes(kind))


def behaviour_features(behaviour: Behaviour, kind: str) -> dict[str, Singles]:
    """Return those learnable features of a kind that follow from ratings, times and links."""
    features = dict(features_of(behaviour, kind))
    if kind == "review":
        features = {name: features[name] for name in _OF_REVIEW if name in features}
        if behaviour.ratings is not None:
            features[RATING] = behaviour.ratings
    else:
        counts = scratch.counts_of(behaviour.linked_nodes(kind), behaviour.node_count(kind))
        if kind == "reviewer":
            for name, values in features.items():
                for nodes in scratch.blocks(len(counts)):
                    values[nodes][counts[nodes] < LEAST_REVIEWS_FOR_HABIT[name]] = np.nan
        features[REVIEW_COUNT] = scratch.full(len(counts), counts)
    return {name: as_singles(values) for name, values in features.items()}


def as_singles(values: Floats) -> Singles:
    """Round to single precision, in which features are compared and stored."""
    return scratch.by_blocks(
        lambda some: some.clip(-GREATEST_VALUE, GREATEST_VALUE).astype(np.float32), values
    )
