"""The exact split of a belief into its prior and incoming messages, and what-if beliefs."""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.jit import inline, kernel, routine
from graphexp.engine.model.arrays import LOG_ZERO, Flags, Floats, Indices, Ints
from graphexp.engine.model.sweeps import rescale
from graphexp.engine.search.graph import Graph, slots_of
from graphexp.engine.search.scoring import distance
from graphexp.engine.search.trees import beats

LISTED_TERMS = 8
"""A node's largest messages are listed one by one; the others make one remainder."""

Pair = tuple[int, int]
"""The favoured class and its rival."""


class WhatIfs(NamedTuple):
    """Per review, with all other messages held fixed."""

    log_odds: Floats
    """(reviews, 3): without the account's other reviews, without the product, the prior alone."""
    prior_explains: Flags
    """Whether the prior is closer to the belief than either message: GE-L adds no node."""


@inline
def contest(graph: Graph, node: int) -> Pair:
    belief = graph.log_beliefs[node]
    if len(belief) == 2:
        return 1, 0
    top, rival = (0, 1) if belief[0] >= belief[1] else (1, 0)
    for x in range(2, len(belief)):
        if belief[x] > belief[top]:
            top, rival = x, top
        elif belief[x] > belief[rival]:
            rival = x
    return top, rival


@inline
def prior_log_odds(graph: Graph, node: int, pair: Pair) -> float:
    favoured, rival = graph.priors[node, pair[0]], graph.priors[node, pair[1]]
    return max(math.log(favoured), LOG_ZERO) - max(math.log(rival), LOG_ZERO)


@inline
def message_odds(graph: Graph, slot: int, pair: Pair) -> float:
    return graph.messages[slot, pair[0]] / graph.messages[slot, pair[1]]


@routine
def split(
    graph: Graph, node: int, without: int, pair: Pair, slots: Ints, strengths: Floats
) -> tuple[int, int, float]:
    """Fill `slots` with a node's strongest messages, leaving out the one from `without`.

    Returns their number, the number of the others, and the others' sum in log-odds.
    """
    first, end = slots_of(graph, node)
    listed, count, product, exponent = 0, 0, 1.0, 0.0
    for slot in range(first, end):
        if graph.neighbors[slot] == without:
            continue
        odds = message_odds(graph, slot, pair)
        product, exponent = rescale(product * odds, exponent)
        count += 1
        strength = max(odds, 1 / odds)
        if listed < len(slots) or strength > strengths[listed - 1]:
            listed = min(listed + 1, len(slots))
            at = listed - 1
            while at and strength > strengths[at - 1]:
                slots[at], strengths[at] = slots[at - 1], strengths[at - 1]
                at -= 1
            slots[at], strengths[at] = slot, strength
    rest = math.log(product) + exponent
    for at in range(listed):
        rest -= math.log(message_odds(graph, slots[at], pair))
    return listed, count - listed, rest


@inline
def link_slots(graph: Graph, review: int) -> tuple[int, int]:
    """The slots towards a review's reviewer and its product."""
    first = slots_of(graph, review)[0]
    return (first + 1, first) if graph.types[first] >> 1 else (first, first + 1)


@inline
def what_if(graph: Graph, review: int) -> tuple[float, float, float]:
    to_reviewer, to_product = link_slots(graph, review)
    prior = prior_log_odds(graph, review, (1, 0))
    alone = graph.leaf_odds[to_reviewer] * message_odds(graph, to_product, (1, 0))
    return (
        prior + math.log(alone),
        prior + math.log(message_odds(graph, to_reviewer, (1, 0))),
        prior,
    )


@kernel
def what_ifs(graph: Graph, reviews: Indices) -> WhatIfs:
    out = WhatIfs(np.zeros((len(reviews), 3)), np.zeros(len(reviews), np.bool_))
    goal = np.zeros((2, 2))
    for index in range(len(reviews)):
        review = reviews[index]
        out.log_odds[index, 0], out.log_odds[index, 1], out.log_odds[index, 2] = what_if(
            graph, review
        )
        for x in range(2):
            goal[0, x], goal[1, x] = (
                math.exp(graph.log_beliefs[review, x]),
                graph.log_beliefs[review, x],
            )
        first, second = link_slots(graph, review)
        closest = min(distance(goal, graph.messages[first]), distance(goal, graph.messages[second]))
        out.prior_explains[index] = not beats(closest, distance(goal, graph.priors[review]))
    return out
