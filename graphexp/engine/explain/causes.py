"""Chooses the main cause of a verdict or a belief. `reasons` puts it into words."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.common import terms as names
from graphexp.common.formatting import CERTAIN_LOG, NEGLIGIBLE_LOG_ODDS
from graphexp.common.terms import LEAST_NOTABLE_ADDED, LEAST_NOTABLE_LEAD
from graphexp.common.tolerances import SAME_BELIEF
from graphexp.engine.detector.centring import account_prior
from graphexp.engine.detector.threshold import FlagRule, FlagRules
from graphexp.engine.explain.attribution import compared_classes, prior_log_odds, what_if
from graphexp.engine.explain.encoding.descriptions import (
    GIVEN_PRIOR_WORD,
    HINDSIGHT_WORD,
    REVIEW_COUNT_WORD,
    NodeDescriptions,
    feature_word,
    features_of,
    has_learned_prior,
    is_word,
    kind_of,
)
from graphexp.engine.explain.encoding.reviews import rule_for_review
from graphexp.engine.explain.encoding.terms import logistic
from graphexp.engine.explain.typical import (
    LOG_ODDS_ROW,
    PRIOR_ROW,
    PRODUCT_ROW,
    REVIEWER_HISTORY_ROW,
    REVIEWER_PRIOR_ROW,
    Typical,
    median_of,
    rank_of,
    review_terms,
)
from graphexp.engine.graph.arrays import Floats, Indices
from graphexp.engine.graph.shape import (
    GENUINE,
    NO_LINK,
    PRODUCT_LINK,
    REVIEWER,
    REVIEWER_LINK,
    SPAM,
)
from graphexp.engine.graph.view import (
    NO_SLOT,
    THE_REVIEW_ITSELF,
    Graph,
    degree_of,
    edge_type_of,
    link_count,
    link_slot,
    linked_node,
    row_of,
    slots_of,
)
from graphexp.engine.jit import as_int64, inline, kernel

(
    OWN_PRIOR,
    ACCOUNT_PRIOR,
    ACCOUNT_SIZE,
    HISTORY,
    NO_HISTORY,
    LINK,
    ABSENT_LINKS,
    LEARNED_PRIOR,
    LEARNED_FEATURE,
    NEEDED_PRIOR,
    NEEDED_LEARNED_PRIOR,
    CERTAIN_PRIOR,
    EXTREME_THRESHOLD,
    NOTHING_UNUSUAL,
) = range(14)
"""The topics of a review's cause."""

_COMPARABLE_SHARE = 0.5
_GREATEST_THRESHOLD = 1 - 1e-12  # This keeps the log-odds of a threshold of 1 finite.
_NONE = -1

_is_unusual = inline(names.is_unusual)
_account_prior = inline(account_prior)


class ReviewCause(NamedTuple):
    """Why a review's belief lies on its side of the threshold."""

    topic: int
    reaches: bool
    """Whether the belief reaches the threshold."""
    flagged: bool
    """The same, unless that is `from_detector`."""
    from_detector: bool
    leaning: int
    """Whether the term itself favours spam (1), genuine (-1) or neither (0)."""
    links: int
    """For `LINK` that link's number, and for a needed prior a bit for each link that it has."""
    kind: int
    """For `LEARNED_FEATURE`, that of the node which has the feature."""
    word: int
    """For `LEARNED_FEATURE`, the index of its name in the descriptions' words."""
    value: float
    """A feature's value, an account's number of reviews, or beside `needed` the real prior."""
    needed: float
    """The prior that would put the belief right on the threshold."""


class NodeCause(NamedTuple):
    """The two likeliest classes of a node that is no review, and what sets them apart."""

    favoured: int
    rival: int
    log_favoured: float
    log_rival: float
    is_by_prior: bool
    """Whether the prior does more for the likelier of the two than all the messages do."""
    degree: int


def _dtype_of(cause: Any) -> np.dtype[np.void]:
    return np.dtype(list(cause.__annotations__.items()))


_REVIEW_CAUSE, _NODE_CAUSE = _dtype_of(ReviewCause), _dtype_of(NodeCause)


class _Leads(NamedTuple):
    """For each of a review's terms, and last for the links that it lacks. Each is (rows + 1,)."""

    sizes: Floats
    """The lead over a typical review, positive where it supports the verdict; 0 if it is usual."""
    ranks: Floats


@kernel
def node_causes(graph: Graph, nodes: Indices) -> NDArray[np.void]:
    """Return the fields of a `NodeCause` for each of these nodes, given as a read-only array."""
    causes = np.zeros(len(nodes), _NODE_CAUSE)
    for index in range(len(nodes)):
        node, cause = as_int64(nodes[index]), causes[index]
        classes, log_belief = compared_classes(graph, node), graph.log_beliefs[row_of(graph, node)]
        log_odds = log_belief[classes.favoured] - log_belief[classes.rival]
        prior = prior_log_odds(graph, node, classes)
        cause.favoured, cause.rival = classes
        cause.log_favoured, cause.log_rival = log_belief[cause.favoured], log_belief[cause.rival]
        cause.is_by_prior = math.copysign(1, log_odds) * prior >= abs(log_odds) / 2
        cause.degree = degree_of(graph, node)
    return causes


@kernel
def review_causes(
    graph: Graph, descriptions: NodeDescriptions, reviews: Indices, rules: FlagRules, centre: float
) -> NDArray[np.void]:
    """Return the fields of a `ReviewCause` for each of these, given as a read-only array.

    `centre` is the detector's `centring`, or NaN.
    """
    causes, terms = np.zeros(len(reviews), _REVIEW_CAUSE), review_terms(graph, reviews)
    leads = _Leads(np.zeros(len(terms) + 1), np.zeros(len(terms) + 1))
    for index in range(len(reviews)):
        review, cause = as_int64(reviews[index]), causes[index]
        rule = rule_for_review(rules, graph, review)
        cause.reaches = graph.log_beliefs[row_of(graph, review)][SPAM] >= rule.log_cutoff
        cause.from_detector = review < len(descriptions.flagged)
        cause.flagged = descriptions.flagged[review] if cause.from_detector else cause.reaches
        if abs(terms[PRIOR_ROW, index]) >= CERTAIN_LOG and rule.threshold > 0:
            cause.topic = CERTAIN_PRIOR
        elif rule.threshold == 0 or (rule.threshold == 1 and not cause.reaches):
            cause.topic = EXTREME_THRESHOLD
        else:
            _fill_leads(graph, descriptions.typical, review, terms[:, index], cause.reaches, leads)
            _choose(graph, descriptions, review, rule, terms[:, index], leads, cause)
        if cause.topic == ACCOUNT_PRIOR:
            _note_size(graph, review, centre, cause)
    return causes


@inline
def _note_size(graph: Graph, review: int, centre: float, cause: Any) -> None:
    """Name the account's number of reviews as the cause, if its prior says no more than that."""
    account = graph.neighbors[link_slot(graph, review, REVIEWER_LINK)]
    prior, reviews = graph.priors[row_of(graph, account)][SPAM], degree_of(graph, account)
    if abs(prior - _account_prior(centre, reviews)) < SAME_BELIEF * prior:
        cause.topic, cause.value = ACCOUNT_SIZE, reviews


@inline
def _link_of(row: int) -> int:
    """Return the link whose message is, or holds, the term in a row after the prior's."""
    return REVIEWER_LINK if row < PRODUCT_ROW else PRODUCT_LINK + row - PRODUCT_ROW


@inline
def _fill_leads(
    graph: Graph, typical: Typical, review: int, terms: Floats, reaches: bool, leads: _Leads
) -> None:
    side, absent_lead = 1 if reaches else -1, 0.0
    for row in range(len(terms)):
        lead, is_certain = terms[row] - typical.means[row], False
        leads.sizes[row] = 0
        if row != PRIOR_ROW and row != PRODUCT_ROW:
            slot = link_slot(graph, review, _link_of(row))
            if slot == NO_SLOT:
                absent_lead += lead
                continue
            prior = graph.priors[row_of(graph, graph.neighbors[slot])]
            is_certain = prior[SPAM] == 0 or prior[GENUINE] == 0
        if is_certain and side * terms[row] >= LEAST_NOTABLE_LEAD:
            # A decision is a reason, however many other reviews it also bears on.
            leads.sizes[row], leads.ranks[row] = max(side * lead, side * terms[row]), 0
        elif not (is_certain and row == REVIEWER_HISTORY_ROW):  # No history moves such an account.
            rank = leads.ranks[row] = rank_of(typical, row, terms[row], lead >= 0)
            from_median = terms[row] - median_of(typical, row)
            if _is_unusual(lead, from_median, rank, row == REVIEWER_HISTORY_ROW):
                leads.sizes[row] = side * lead
    # A link that seldom says anything, but then much, has a mean that its lack should not beat.
    leads.sizes[len(terms)] = side * absent_lead if absent_lead >= LEAST_NOTABLE_LEAD else 0
    leads.ranks[len(terms)] = 1


@inline
def _choose(
    graph: Graph,
    descriptions: NodeDescriptions,
    review: int,
    rule: FlagRule,
    terms: Floats,
    leads: _Leads,
    cause: Any,
) -> None:
    """Fill in the cause, if neither the prior nor the threshold settles the verdict alone."""
    log_belief = graph.log_beliefs[row_of(graph, review)]
    log_odds = log_belief[SPAM] - log_belief[GENUINE]
    threshold = min(rule.threshold, _GREATEST_THRESHOLD)
    margin = log_odds - math.log(threshold / (1 - threshold))
    has_history = degree_of(graph, graph.neighbors[link_slot(graph, review, REVIEWER_LINK)]) > 1
    is_learned = has_learned_prior(graph, descriptions, review)

    is_any_unusual = False
    for size in leads.sizes:
        is_any_unusual |= size != 0
    # What holds for all the reviews under this threshold settles nothing.
    if rule.max_degree == 1 and leads.sizes[REVIEWER_HISTORY_ROW] > 0:
        leads.sizes[REVIEWER_HISTORY_ROW] = 0
    prior_topic = LEARNED_PRIOR if is_learned else OWN_PRIOR
    if is_learned and leads.sizes[PRIOR_ROW] > 0:
        prior_topic = _choose_feature(graph, descriptions, review, rule, cause)
        if prior_topic == _NONE:
            leads.sizes[PRIOR_ROW] = 0

    beyond_typical = log_odds - descriptions.typical.means[LOG_ODDS_ROW]
    is_on_their_side = beyond_typical > 0 if cause.reaches else beyond_typical < 0
    row = _main_row(leads, is_on_their_side, margin)
    if row == len(terms):
        cause.topic = ABSENT_LINKS
    elif row != _NONE:
        if abs(terms[row]) >= NEGLIGIBLE_LOG_ODDS:
            cause.leaning = 1 if terms[row] > 0 else -1
        if row == PRIOR_ROW:
            cause.topic = prior_topic
        elif row == REVIEWER_PRIOR_ROW:
            cause.topic = ACCOUNT_PRIOR
        elif row == REVIEWER_HISTORY_ROW:
            cause.topic = HISTORY if has_history else NO_HISTORY
        else:
            cause.topic, cause.links = LINK, _link_of(row)
    elif not cause.reaches and has_history and _history_saves(graph, review, rule, log_odds):
        # Even a history that is thinner than usual can be all that keeps a review from a flag.
        cause.topic, cause.leaning = HISTORY, -1
    elif is_any_unusual:
        cause.topic = NEEDED_LEARNED_PRIOR if is_learned else NEEDED_PRIOR
        cause.value, cause.needed = logistic(terms[PRIOR_ROW]), logistic(terms[PRIOR_ROW] - margin)
        first, end = slots_of(graph, review)
        for slot in range(first, end):
            cause.links |= 1 << edge_type_of(graph.types[slot])
    else:
        cause.topic = NOTHING_UNUSUAL


@inline
def _main_row(leads: _Leads, is_on_their_side: bool, margin: float) -> int:
    """Return the row of the main reason, or `_NONE` if the verdict does not rest on the reasons.

    It does if they outweigh those against it, or if it would turn without them. Of the leads that
    are about as large, the rarest is the main one: a product that few reviews share says more than
    a lack of history that many do.
    """
    supporting, opposing, largest = 0.0, 0.0, 0.0
    for size in leads.sizes:
        supporting, opposing = supporting + max(size, 0), opposing - min(size, 0)
        largest = max(largest, size)
    if not ((is_on_their_side and supporting > opposing) or supporting > abs(margin)):
        return _NONE
    main = _NONE
    for row in range(len(leads.sizes)):
        size, rank = leads.sizes[row], leads.ranks[row]
        if size < _COMPARABLE_SHARE * largest:
            continue
        is_larger = main != _NONE and rank == leads.ranks[main] and size > leads.sizes[main]
        if main == _NONE or rank < leads.ranks[main] or is_larger:
            main = row
    # A decision on the account is more direct than a link, which it may well have incriminated.
    is_account_decided = (
        leads.ranks[REVIEWER_PRIOR_ROW] == 0 and leads.sizes[REVIEWER_PRIOR_ROW] > 0
    )
    return REVIEWER_PRIOR_ROW if is_account_decided and leads.ranks[main] == 0 else main


@inline
def _history_saves(graph: Graph, review: int, rule: FlagRule, log_odds: float) -> bool:
    without = what_if(graph, review).without_other_reviews
    return bool(
        without - log_odds >= SAME_BELIEF and math.log(logistic(without)) >= rule.log_cutoff
    )


@inline
def _choose_feature(
    graph: Graph, descriptions: NodeDescriptions, review: int, rule: FlagRule, cause: Any
) -> int:
    """Note the feature that moves a learned prior most to the verdict's side. Returns the topic.

    That is `_NONE` if only features do which all the reviews under this threshold share.
    """
    side, most, topic = 1 if cause.reaches else -1, 0.0, LEARNED_PRIOR
    for link in range(THE_REVIEW_ITSELF, link_count(graph)):
        node = linked_node(graph, review, link)
        if node == NO_LINK:
            continue
        values, added = features_of(graph, descriptions, node)
        kind = kind_of(descriptions, node)
        for feature in range(len(added)):
            if not (side * added[feature] >= LEAST_NOTABLE_ADDED and side * added[feature] > most):
                continue
            word = feature_word(descriptions, node, feature)
            if is_word(descriptions, word, HINDSIGHT_WORD):  # Every older review has it.
                continue
            if kind == REVIEWER and _is_shared(descriptions, word, values[feature], rule):
                topic = _NONE if topic == LEARNED_PRIOR else topic
            else:
                topic, most = LEARNED_FEATURE, side * added[feature]
                cause.kind, cause.word, cause.value = kind, word, values[feature]
    return topic


@inline
def _is_shared(descriptions: NodeDescriptions, word: int, value: float, rule: FlagRule) -> bool:
    """Whether an account's feature has this value for all the reviews under the threshold."""
    if rule.max_degree == 0 or rule.min_degree != rule.max_degree:
        return False
    lacks_habit = rule.max_degree == 1 and not is_word(descriptions, word, GIVEN_PRIOR_WORD)
    return is_word(descriptions, word, REVIEW_COUNT_WORD) or (lacks_habit and math.isnan(value))
