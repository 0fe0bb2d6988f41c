"""Puts the main cause of a verdict or a belief into the words of `Explanation.reason`.

Every explanation pays for this, and takes only some ten microseconds without it. So a kernel
chooses the cause, and all that is left to do here is to look its words up.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

from graphexp.common.decision_words import (
    decided,
    grounds_clause,
    is_in_prior,
    shared_by,
    spam_reviews_clause,
)
from graphexp.common.feature_words import learned_text
from graphexp.common.formatting import (
    CERTAIN_LOG,
    capitalise,
    counted,
    format_belief,
    format_probability,
    join_with_and,
    shorten,
    told_apart,
)
from graphexp.common.terms import REVIEW, REVIEWER, link_noun
from graphexp.common.tolerances import TIE_TOLERANCE
from graphexp.engine.detector.threshold import Thresholds, flag_rules
from graphexp.engine.explain import causes
from graphexp.engine.explain.causes import NodeCause, ReviewCause, node_causes, review_causes
from graphexp.engine.explain.encoding.descriptions import (
    NodeDescriptions,
    unpacked_words,
)
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.graph.shape import REVIEW_KINDS
from graphexp.engine.graph.view import Graph
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_MOST_KEPT = 1 << 12

# What follows "mainly because". Each is for a belief below the threshold, and then for one that
# reaches it. Within those, it is for a term that favours genuine, neither, and spam.
_PRIOR_GISTS = (
    (
        "{} itself looks harmless",
        "{} has a neutral prior, where the usual one counts against a review",
        "{} itself looks less suspicious than most",
    ),
    (
        "{} itself looks suspicious",
        "{} has a neutral prior, where the usual one vouches for a review",
        "{} itself looks suspicious",
    ),
)
_HISTORY_GISTS = (
    (
        "its account's history vouches for it",
        "its account's history does not count against it",
        "its account's history looks less like spam than most",
    ),
    (
        "its account has little history to vouch for it",
        "its account's history does not vouch for it",
        "its account's history looks like spam",
    ),
)
_LINK_GISTS = (
    (
        "its {} looks more trustworthy than most",
        "its {} does not count against it, unlike the usual one",
        "its {} looks more trustworthy than most",
    ),
    (
        "its {} vouches for it less than most do",
        "its {} does not vouch for it, unlike the usual one",
        "its {} looks suspicious",
    ),
)
_FIXED_GISTS = {
    causes.NO_HISTORY: "its account has no history",
    causes.ABSENT_LINKS: "it lacks links that, on average, vouch for other reviews",
    causes.LEARNED_PRIOR: "of its learned prior",
}


OwnStandings = Mapping[str, pb.Standing]
"""By kind: a target's standing, and for a review those of its links that say something."""
NO_STANDINGS: OwnStandings = MappingProxyType({})


class Reasons:
    """Words the reasons of one snapshot's nodes, and of those that events add to it."""

    def __init__(self, snapshot: Snapshot, descriptions: NodeDescriptions) -> None:
        self._kinds, self._links = snapshot.shape.kinds, snapshot.shape.links
        self._classes = [shorten(name) for name in snapshot.classes]
        self._descriptions, self._words = descriptions, unpacked_words(descriptions)
        self._centre = snapshot.detector.centring or math.nan
        self._accounts_are_silent = snapshot.detector.accounts_are_silent
        self._kept: dict[tuple[object, ...], str] = {}

    def causes_of(self, graph: Graph, reviews: Indices, thresholds: Thresholds) -> NDArray[np.void]:
        """Return a record with the fields of a `ReviewCause` for each review."""
        rules = flag_rules(thresholds)
        return review_causes(graph, self._descriptions, reviews, rules, self._centre)

    def of_reviews(
        self,
        found: NDArray[np.void],
        ids: Sequence[str],
        standings: Sequence[OwnStandings],
        outdated: Sequence[tuple[str, ...]],
    ) -> list[str]:
        """Word some `causes_of`. `outdated` has the kinds whose features are out of date."""
        rows = found.tolist()
        if len(self._kept) > _MOST_KEPT:
            self._kept.clear()
        reasons = []
        for row, review_id, known, kinds in zip(rows, ids, standings, outdated, strict=True):
            predicate = self._by_decisions(ReviewCause._make(row), known) if known else ""
            predicate = predicate or self._kept.get((row, kinds), "")
            if not predicate:
                cause = ReviewCause._make(row)
                predicate = self._kept[row, kinds] = _verdict(cause, self._ending(cause, kinds))
            reasons.append(f"Review {shorten(review_id)} is {predicate}.")
        return reasons

    def of_nodes(
        self,
        graph: Graph,
        nodes: Indices,
        kind: str,
        ids: Sequence[str],
        standings: Sequence[OwnStandings],
    ) -> list[str]:
        """Return the reasons of nodes that are no reviews. All are of this kind."""
        found = map(NodeCause._make, node_causes(graph, nodes).tolist())
        return [
            self._of_node(kind, node_id, cause, known.get(kind))
            for node_id, cause, known in zip(ids, found, standings, strict=True)
        ]

    def _by_decisions(self, cause: ReviewCause, standings: OwnStandings) -> str:
        """Return what follows "is", if decisions are the cause. Otherwise it is empty."""
        own = standings.get(REVIEW)
        if own and own.HasField("decision"):
            verdict = "flagged" if own.decision.spam else "not flagged"
            return f"{verdict}, because it was {decided(own.decision)}"
        linked = standings.get(self._link_of(cause))
        if linked and linked.exposed_accounts:  # Another of its links may be nearer the decision.
            links = (each for kind, each in standings.items() if kind not in REVIEW_KINDS)
            linked = next((each for each in links if not each.exposed_accounts), linked)
        gist = _decisions_gist(cause, linked) if linked else ""
        return _verdict(cause, f"mainly because {gist}") if gist else ""

    def _link_of(self, cause: ReviewCause) -> str:
        return self._links[cause.links] if cause.topic == causes.LINK else REVIEWER

    def _ending(self, cause: ReviewCause, outdated: tuple[str, ...]) -> str:
        if cause.topic in (causes.NEEDED_PRIOR, causes.NEEDED_LEARNED_PRIOR):
            return _prior_beside_needed(cause, _nouns_among(self._links, cause.links))
        if cause.topic == causes.ACCOUNT_SIZE:
            size = "has only" if cause.reaches else "is well established, with"
            return f"mainly because its account {size} {counted(int(cause.value), 'review')}"
        if cause.topic != causes.LEARNED_FEATURE:
            return _fixed_ending(cause.topic, cause.reaches, cause.leaning, self._link_of(cause))
        feature = pb.LearnedFeature(kind=self._kinds[cause.kind], name=self._words[cause.word])
        if not math.isnan(cause.value):
            feature.value = cause.value
        return f"mainly because of {learned_text(_with_outdated(outdated), feature)}"

    def _of_node(
        self, kind: str, node_id: str, cause: NodeCause, standing: pb.Standing | None
    ) -> str:
        subject = f"{capitalise(kind)} {shorten(node_id)}"
        noun = "review" if self._links else "neighbour"
        source = "own prior" if cause.is_by_prior else counted(cause.degree, noun)
        if not self._links:
            return self._of_plain_node(subject, cause, source)
        belief = format_belief(cause.log_favoured, cause.log_rival)
        opening = f"{subject} has a spam belief of {belief}"
        if standing and standing.HasField("decision"):
            return f"{subject} was {decided(standing.decision)}."
        if standing and kind not in REVIEW_KINDS:
            state = "incriminated" if standing.incriminated else "not incriminated"
            return f"{subject} is {state}. It is {shared_by(standing)}."
        if standing and standing.spam_reviews:
            return f"{opening}. {capitalise(spam_reviews_clause(standing, of_its_review=False))}."
        if kind == REVIEWER and self._accounts_are_silent and cause.log_favoured <= -CERTAIN_LOG:
            return f"{subject} passes nothing to its reviews, as no decision for spam bears on it."
        return f"{opening}. That comes mainly from its {source}."

    def _of_plain_node(self, subject: str, cause: NodeCause, source: str) -> str:
        top, rival = self._classes[cause.favoured], self._classes[cause.rival]
        log_top, log_rival = cause.log_favoured, cause.log_rival
        if abs(log_top - log_rival) < TIE_TOLERANCE:
            belief = format_belief(log_top, log_rival)
            return f"{subject} is undecided: {top} and {rival} both have belief {belief}."
        if log_top < log_rival:
            top, rival, log_top, log_rival = rival, top, log_rival, log_top
        belief, rival_belief = told_apart(
            lambda digits: format_belief(log_top, log_rival, digits),
            lambda digits: format_belief(log_rival, log_top, digits),
        )
        return (
            f"{subject} is most likely {top}: its belief is {belief}, against {rival_belief} for "
            f"{rival}. That comes mainly from its {source}."
        )


@cache
def kinds_among(links: tuple[str, ...], bits: int) -> tuple[str, ...]:
    """Return the kinds of link whose bits are set."""
    return tuple(kind for link, kind in enumerate(links) if bits >> link & 1)


@cache
def _nouns_among(links: tuple[str, ...], bits: int) -> str:
    return join_with_and(sorted(map(link_noun, kinds_among(links, bits))))


def _verdict(cause: ReviewCause, ending: str) -> str:
    verdict = "flagged" if cause.flagged else "not flagged"
    if not cause.from_detector:
        return f"{verdict}, {ending}"
    opening = f"{verdict}, according to the detector's own verdict. Our belief"
    if cause.reaches != cause.flagged:
        return f"{opening} disagrees, so what follows is not the detector's reason"
    return f"{opening} agrees, {ending}"


def _fixed_ending(topic: int, reaches: bool, leaning: int, link: str) -> str:
    if topic == causes.NOTHING_UNUSUAL:
        return "and little sets it apart from a typical review"
    if topic == causes.EXTREME_THRESHOLD:
        return f"because the threshold is {0 if reaches else 1}"
    if topic == causes.CERTAIN_PRIOR:
        return f"because its prior is {1 if reaches else 0}"
    if topic in _FIXED_GISTS:
        return f"mainly because {_FIXED_GISTS[topic]}"
    gists, subject = {
        causes.OWN_PRIOR: (_PRIOR_GISTS, "the review"),
        causes.ACCOUNT_PRIOR: (_PRIOR_GISTS, "its account"),
        causes.HISTORY: (_HISTORY_GISTS, ""),
        causes.LINK: (_LINK_GISTS, link_noun(link)),
    }[topic]
    return f"mainly because {gists[reaches][1 + leaning].format(subject)}"


def _decisions_gist(cause: ReviewCause, standing: pb.Standing) -> str:
    """Name the decisions behind the term of an account or a link. Empty if there are none."""
    is_linked = cause.topic in (causes.ACCOUNT_PRIOR, causes.HISTORY, causes.LINK)
    if not is_linked or cause.leaning != (1 if cause.reaches else -1):
        return ""
    if cause.topic == causes.LINK or standing.HasField("decision"):
        return grounds_clause(standing)
    if cause.reaches and (cause.topic == causes.HISTORY or is_in_prior(standing)):
        return grounds_clause(standing)
    if not cause.reaches and standing.genuine_reviews:
        count = counted(standing.genuine_reviews, "review")
        return f"its account vouches for it, with {count} decided as genuine"
    return ""


def _prior_beside_needed(cause: ReviewCause, links: str) -> str:
    prior, needed = told_apart(
        lambda digits: format_probability(cause.value, digits=digits),
        lambda digits: format_probability(cause.needed, digits=digits),
    )
    name = "own" if cause.topic == causes.NEEDED_PRIOR else "learned"
    side = "reaches" if cause.reaches else "is below"
    return (
        f"because its {name} prior, {prior}, {side} the {needed} that it takes to reach the "
        f"threshold with this {links}"
    )


@cache
def _with_outdated(kinds: tuple[str, ...]) -> pb.Explanation:
    return pb.Explanation(outdated_features=kinds)
