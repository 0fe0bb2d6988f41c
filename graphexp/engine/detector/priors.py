"""The spam prior of every node of a review network, under any detector.

A given prior stands, unless a learned prior has it as a feature. Any other comes from the scores of
the node's features. `live.overlay.arrival` applies the same two formulas to the nodes of one event.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from graphexp.common.terms import COLUMN_PREFIX, GIVEN_PRIOR, REVIEW_COUNT
from graphexp.engine.detector.detector import PriorFeatures
from graphexp.engine.detector.learned import GREATEST_VALUE, LearnedPrior
from graphexp.engine.detector.steps import Steps, tail_steps
from graphexp.engine.features.behaviour import Behaviour
from graphexp.engine.features.definitions import FEATURES
from graphexp.engine.features.feature import LOW
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Singles
from graphexp.engine.graph.shape import NO_LINK, REVIEW_KINDS, node_ranges

_LEAST_DOUBT = 1e-3  # Behaviour is never proof, and a prior of 0 or 1 would overrule the graph.
_MOST_LOG_ODDS = 30.0  # A learned prior stays within this of even odds, so it is never certain.
_MOST_SHIFTED_LOG_ODDS = 25.0  # Beyond this, 1 less the prior would be mostly rounding.

FeatureValues = Mapping[str, Mapping[str, Singles]]
"""By kind and then by feature: the value of each node of that kind, or NaN."""


@dataclass(frozen=True)
class Evidence:
    """What the tables tell of a graph's nodes, whichever detector judges them."""

    behaviour: Behaviour
    given: Mapping[str, Floats]
    """By kind, in node order: the spam priors that the tables give, with NaN for none."""
    columns: Mapping[str, Floats]
    """The reviews' own numeric columns."""
    past: Mapping[str, Singles] = field(default_factory=dict)
    """The reviews' past features, if they are wanted and the reviews have times."""

    @cached_property
    def learnable(self) -> FeatureValues:
        """All the features that a prior could be learned from."""
        values = {kind: self.behaviour.learnable_features(kind) for kind in self.given}
        values["review"] |= self.past
        for kind, priors in self.given.items():
            if scratch.count_where(np.isfinite, priors):
                values[kind][GIVEN_PRIOR] = scratch.by_blocks(_as_singles, priors)
        for name in sorted(self.columns):
            column = self.columns[name]
            values["review"][COLUMN_PREFIX + name] = scratch.by_blocks(_as_singles, column)
        return values


def prior_of_tails(sum_of_squares: Any, feature_count: Any) -> Any:
    """SpEagle's prior (Rayana and Akoglu, KDD 2015), of one node or of many. It sees no label.

    Each feature's score is its tail probability f among the nodes of its kind, which is small when
    suspicious. The prior is 1 - sqrt(mean f^2).
    """
    spam = 1 - np.sqrt(sum_of_squares / feature_count)
    return np.minimum(np.maximum(spam, _LEAST_DOUBT), 1 - _LEAST_DOUBT)


def prior_of_log_odds(log_odds: Any) -> Any:
    """A learned prior, of one review or of many, from the sum of its base and its scores."""
    return 1 / (1 + np.exp(-np.minimum(np.maximum(log_odds, -_MOST_LOG_ODDS), _MOST_LOG_ODDS)))


def overridden(own: float, prior: float, shift: float) -> float:
    """Return what an `Override` with this prior and shift makes of a node's own prior."""
    if not math.isnan(prior):
        return prior
    if shift == 0 or own in (0.0, 1.0):
        return own
    log_odds = math.log(own / (1 - own)) + shift
    return 1 / (1 + math.exp(-min(max(log_odds, -_MOST_SHIFTED_LOG_ODDS), _MOST_SHIFTED_LOG_ODDS)))


def suspicious_steps(
    kind: str, values: Mapping[str, Singles], *, is_centred: bool
) -> dict[str, Steps]:
    """Return the steps of a computed prior, given the features of all the nodes of one kind.

    Under centred potentials, the only feature of any linked node is an account's number of reviews.
    """
    signs = {name: FEATURES[name].suspicious for name in values}
    if is_centred and kind != "review":
        signs = {REVIEW_COUNT: LOW} if kind == "reviewer" else {}
    return {name: tail_steps(values[name], sign) for name, sign in signs.items() if sign}


def computed_priors(
    evidence: Evidence, *, is_centred: bool = False
) -> tuple[Floats, PriorFeatures]:
    """Return each node's given prior, or else SpEagle's, or NaN if it has no feature either."""
    lacking = [kind for kind in REVIEW_KINDS if _has_gaps(evidence.given[kind])]
    values = {kind: evidence.behaviour.features(kind) for kind in lacking}
    steps = {kind: suspicious_steps(kind, values[kind], is_centred=is_centred) for kind in lacking}
    steps = {kind: of_kind for kind, of_kind in steps.items() if of_kind}
    spam = scratch.concatenate(list(evidence.given.values()))
    features = _no_features(steps, len(spam))
    for nodes, tails in _score(evidence, values, steps, into=features):
        is_given, is_known = ~np.isnan(spam[nodes]), ~np.isnan(tails)
        features.values[nodes][is_given] = features.scores[nodes][is_given] = np.nan
        with np.errstate(invalid="ignore"):
            computed = prior_of_tails(np.sum(tails**2, axis=0, where=is_known), is_known.sum(0))
        np.copyto(spam[nodes], computed, where=~is_given)
    return spam, features


def learned_priors(prior: LearnedPrior, evidence: Evidence) -> tuple[Floats, PriorFeatures]:
    """Return each node's prior, with NaN for a linked node on which no given one stands."""
    steps = {kind: prior.steps_of(kind) for kind in evidence.given}
    standing = [
        np.broadcast_to(np.nan, len(given)) if GIVEN_PRIOR in steps[kind] else given
        for kind, given in evidence.given.items()
    ]
    spam = scratch.concatenate(standing)
    features, added = _no_features(steps, len(spam)), scratch.zeros(len(spam))
    for nodes, scores in _score(evidence, evidence.learnable, steps, into=features):
        added[nodes] = scores.sum(axis=0)

    ranges = _ranges_of(evidence)
    for reviews in scratch.blocks(len(ranges["review"])):
        log_odds = prior.base + added[reviews]
        for kind, linked in evidence.behaviour.linked.items():
            has_link = linked[reviews] != NO_LINK
            log_odds += added[ranges[kind].start + linked[reviews]] * has_link
        is_given = ~np.isnan(spam[reviews])
        features.values[reviews][is_given] = features.scores[reviews][is_given] = np.nan
        np.copyto(spam[reviews], prior_of_log_odds(log_odds), where=~is_given)
    return spam, features


def _no_features(steps: Mapping[str, Mapping[str, Steps]], node_count: int) -> PriorFeatures:
    shape = (node_count, max(map(len, steps.values()), default=0))
    values, scores = (scratch.full(shape, np.nan, np.float32) for _ in range(2))
    return PriorFeatures({kind: list(steps[kind]) for kind in steps}, values, scores)


def _score(
    evidence: Evidence,
    values: FeatureValues,
    steps: Mapping[str, Mapping[str, Steps]],
    into: PriorFeatures,
) -> Iterator[tuple[slice, Floats]]:
    """Store each block's values and scores. Yields its nodes, and scores as (features, nodes)."""
    ranges = _ranges_of(evidence)
    for kind, steps_of_kind in steps.items():
        first = ranges[kind].start
        for rows in scratch.blocks(len(ranges[kind])):
            nodes = slice(first + rows.start, first + rows.stop)
            scores = np.empty((len(steps_of_kind), rows.stop - rows.start))
            for column, (name, feature_steps) in enumerate(steps_of_kind.items()):
                into.values[nodes, column] = some = values[kind][name][rows]
                into.scores[nodes, column] = scores[column] = feature_steps.scores_of(some)
            yield nodes, scores


def _ranges_of(evidence: Evidence) -> dict[str, range]:
    return node_ranges({kind: len(given) for kind, given in evidence.given.items()})


def _has_gaps(priors: Floats) -> bool:
    return scratch.count_where(np.isnan, priors) > 0


def _as_singles(values: Floats) -> Singles:
    return values.clip(-GREATEST_VALUE, GREATEST_VALUE).astype(np.float32)
