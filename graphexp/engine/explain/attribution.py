"""The exact split of a belief into its prior and incoming messages, and what-if beliefs."""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.arrays import LOG_ZERO, Flags, Floats, Indices, Ints
from graphexp.engine.graph.shape import GENUINE, PRODUCT_LINK, REVIEWER_LINK, SPAM
from graphexp.engine.graph.view import (
    Graph,
    is_binary,
    link_slot,
    row_of,
    slots_of,
)
from graphexp.engine.inference.sweeps import rescale
from graphexp.engine.jit import inline, kernel, routine
from graphexp.engine.search.trees.distance import GOAL_ROWS, distance, is_clearly_less, set_goal

LISTED_MESSAGES = 8
"""So many of a node's strongest messages are listed one by one. The others make one remainder."""
NO_NODE = -1


class ClassPair(NamedTuple):
    """The two classes that log-odds compare, as log(favoured / rival)."""

    favoured: int
    rival: int


class MessageSplit(NamedTuple):
    """How a node's incoming messages divide into the listed ones and the remainder."""

    listed_count: int
    remainder_count: int
    remainder_log_odds: float


class WhatIf(NamedTuple):
    """A review's log-odds with part of the evidence removed, and all other messages held fixed."""

    without_other_reviews: float
    """Its reviewer sends only the reviewer's own prior."""
    without_product: float
    prior_only: float
    without_links: float
    """Its further links send nothing."""


class WhatIfs(NamedTuple):
    """The what-if results of many reviews."""

    log_odds: Floats
    """(reviews, outcomes): the columns are the fields of `WhatIf`, in their order."""
    prior_explains: Flags
    """(reviews,): whether no message is closer to the belief than the prior: GE-L adds no node."""


_OUTCOME_COUNT = len(WhatIf._fields)
SPAM_AGAINST_GENUINE = ClassPair(favoured=SPAM, rival=GENUINE)


@inline
def compared_classes(graph: Graph, node: int) -> ClassPair:
    """Return the classes that a node's log-odds compare.

    Any two classes are taken in the order of spam and genuine. Of more, the node's top class is
    set against the runner-up.
    """
    if is_binary(graph):
        return SPAM_AGAINST_GENUINE
    log_belief = graph.log_beliefs[row_of(graph, node)]
    top, runner_up = (0, 1) if log_belief[0] >= log_belief[1] else (1, 0)
    for x in range(2, len(log_belief)):
        if log_belief[x] > log_belief[top]:
            top, runner_up = x, top
        elif log_belief[x] > log_belief[runner_up]:
            runner_up = x
    return ClassPair(favoured=top, rival=runner_up)


@inline
def prior_log_odds(graph: Graph, node: int, classes: ClassPair) -> float:
    """Return the log-odds of a node's prior. They are finite even if the prior is certain."""
    prior = graph.priors[row_of(graph, node)]
    favoured, rival = prior[classes.favoured], prior[classes.rival]
    return max(math.log(favoured), LOG_ZERO) - max(math.log(rival), LOG_ZERO)


@inline
def message_odds(graph: Graph, slot: int, classes: ClassPair) -> float:
    """Return the odds of the message that a slot's owner receives."""
    return graph.messages[slot, classes.favoured] / graph.messages[slot, classes.rival]


@routine
def split_messages(
    graph: Graph, node: int, left_out: int, classes: ClassPair, slots: Ints, strengths: Floats
) -> MessageSplit:
    """Fill `slots` with those of a node's strongest messages, strongest first, and sum the others.

    The message from the neighbour `left_out`, which may be `NO_NODE`, is in neither part.
    `strengths` is scratch space, as long as `slots`.
    """
    first, end = slots_of(graph, node)
    listed_count, message_count = 0, 0
    product, exponent = 1.0, 0.0  # Of all the odds; `rescale` keeps the product within range.
    for slot in range(first, end):
        if graph.neighbors[slot] == left_out:
            continue
        odds = message_odds(graph, slot, classes)
        product, exponent = rescale(product * odds, exponent)
        product, exponent = rescale(product, exponent)  # The tiniest potentials need two steps.
        message_count += 1
        strength = max(odds, 1 / odds)
        if listed_count < len(slots) or strength > strengths[listed_count - 1]:
            listed_count = min(listed_count + 1, len(slots))
            rank = listed_count - 1
            while rank > 0 and strength > strengths[rank - 1]:
                slots[rank], strengths[rank] = slots[rank - 1], strengths[rank - 1]
                rank -= 1
            slots[rank], strengths[rank] = slot, strength
    remainder_log_odds = math.log(product) + exponent
    for rank in range(listed_count):
        remainder_log_odds -= math.log(message_odds(graph, slots[rank], classes))
    return MessageSplit(listed_count, message_count - listed_count, remainder_log_odds)


@inline
def what_if(graph: Graph, review: int) -> WhatIf:
    """Return the what-if results of one review."""
    reviewer_slot = link_slot(graph, review, REVIEWER_LINK)
    product_slot = link_slot(graph, review, PRODUCT_LINK)
    prior = prior_log_odds(graph, review, SPAM_AGAINST_GENUINE)
    reviewer_odds = message_odds(graph, reviewer_slot, SPAM_AGAINST_GENUINE)
    product_odds = message_odds(graph, product_slot, SPAM_AGAINST_GENUINE)
    with_further_links = prior
    first, end = slots_of(graph, review)
    for slot in range(first, end):
        if slot != reviewer_slot and slot != product_slot:
            with_further_links += math.log(message_odds(graph, slot, SPAM_AGAINST_GENUINE))
    account_alone = graph.leaf_odds[reviewer_slot]
    return WhatIf(
        without_other_reviews=with_further_links + math.log(account_alone * product_odds),
        without_product=with_further_links + math.log(reviewer_odds),
        prior_only=prior,
        without_links=prior + math.log(reviewer_odds * product_odds),
    )


@kernel
def what_ifs(graph: Graph, reviews: Indices) -> WhatIfs:
    """Return the what-if results of the reviews with these numbers, given as a read-only array."""
    log_odds = np.zeros((len(reviews), _OUTCOME_COUNT))
    prior_explains = np.zeros(len(reviews), np.bool_)
    goal = np.zeros((GOAL_ROWS, graph.priors.shape[1]))
    for index in range(len(reviews)):
        review = reviews[index]
        outcomes = what_if(graph, review)
        for column in range(_OUTCOME_COUNT):
            log_odds[index, column] = outcomes[column]

        set_goal(goal, graph.log_beliefs[row_of(graph, review)])
        message_distance = math.inf
        first, end = slots_of(graph, review)
        for slot in range(first, end):
            message_distance = min(message_distance, distance(goal, graph.messages[slot]))
        prior_distance = distance(goal, graph.priors[row_of(graph, review)])
        prior_explains[index] = not is_clearly_less(message_distance, prior_distance)
    return WhatIfs(log_odds, prior_explains)
