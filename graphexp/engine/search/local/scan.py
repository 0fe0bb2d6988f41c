"""Finds the messages that GE-L follows from one tree, measuring as few as that allows.

It shortlists what measuring every message in the list's order would. Three things save work:

- No message can do better than a distance of 0. Once even that would earn no rank, the scan stops.
  A hub's message is nearly always at its potential's cap, and so are those from the reviews at the
  start of its list, so its scan ends after a few slots.
- With two classes, a message that fails rules out all that lie beyond it, seen from the goal.
- With more, the target's own messages are measured once for all steps and trees.
"""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.arrays import Floats, Indices
from graphexp.engine.graph.view import Graph, degree_of, is_binary, row_of, slots_of
from graphexp.engine.inference.sweeps import clip_odds
from graphexp.engine.jit import allocating, inline
from graphexp.engine.search.candidates.scan import Parent
from graphexp.engine.search.candidates.shortlist import (
    NO_LEAF,
    Candidate,
    Shortlist,
    insert,
    qualifies,
)
from graphexp.engine.search.trees.distance import (
    GOAL_ROWS,
    LOG,
    PROBABILITY,
    distance,
    is_clearly_less,
)
from graphexp.engine.search.trees.rows import NOT_IN_TREE, Trees, edge_key, position_of, tree_key
from graphexp.engine.search.trees.settings import CHAIN, STAR


class LocalGoals(NamedTuple):
    """What the nodes of a tree have to explain."""

    target: Floats
    """The target's goal, which is its belief."""
    node: Floats
    """Room for the goal of any other node, which is its message to its parent."""
    target_distances: Floats
    """With more than two classes, the distance of each of the target's messages from its goal."""


@allocating
def new_local_goals(graph: Graph, targets: Indices, target_goal: Floats) -> LocalGoals:
    """Make room for the goals of these targets' trees."""
    longest_list = 0
    if not is_binary(graph):
        for index in range(len(targets)):
            longest_list = max(longest_list, degree_of(graph, targets[index]))
    node_goal = np.zeros((GOAL_ROWS, graph.priors.shape[1]))
    return LocalGoals(target_goal, node_goal, np.zeros(longest_list))


@inline
def measure_target_messages(graph: Graph, goals: LocalGoals, target: int) -> None:
    """Fill in `target_distances`, once the target's goal has been loaded."""
    if not is_binary(graph):
        first, end = slots_of(graph, target)
        for slot in range(first, end):
            goals.target_distances[slot - first] = distance(goals.target, graph.messages[slot])


@inline
def shortlist_extensions(
    graph: Graph,
    goals: LocalGoals,
    beam: Trees,
    row: int,
    local_score: float,
    variant: int,
    shortlist: Shortlist,
) -> None:
    """Shortlist a tree's extensions, or the tree itself once priors have ended all its branches."""
    size, key = beam.sizes[row], tree_key(beam, row)
    first_position = size - 1 if variant == CHAIN else 0
    end_position = 1 if variant == STAR else size
    distance_sum = local_score * (size - 1)
    can_grow = False
    for position in range(first_position, end_position):
        if not qualifies(shortlist, distance_sum / size):
            return  # Nor can the tree itself qualify, whose score is no lower.
        parent = Parent(key, row, position)
        can_grow |= _shortlist_messages(graph, goals, beam, parent, distance_sum, shortlist)
    if not can_grow and qualifies(shortlist, local_score):
        insert(shortlist, local_score, Candidate(key, row, position=0, slot=NO_LEAF))


@inline
def _shortlist_messages(
    graph: Graph,
    goals: LocalGoals,
    beam: Trees,
    parent: Parent,
    distance_sum: float,
    shortlist: Shortlist,
) -> bool:
    """Shortlist the best messages that one node receives, and say whether any beats its prior.

    `distance_sum` is the sum of the tree's local distances so far.
    """
    key, row, position = parent
    node, size = beam.nodes[row, position], beam.sizes[row]
    goal = goals.target
    if position > 0:
        goal = goals.node
        _set_goal_to_message(goal, graph.messages[beam.slots[row, position]])
    prior_distance = distance(goal, graph.priors[row_of(graph, node)])
    is_measured = position == 0 and not is_binary(graph)
    can_grow = False
    failed_below, failed_above = 0.0, math.inf  # Only the odds between these can still do better.
    first, end = slots_of(graph, node)
    for slot in range(first, end):
        message = graph.messages[slot]
        odds = clip_odds(message[1] / message[0])
        if odds <= failed_below or odds >= failed_above:
            continue
        if position_of(beam, row, graph.neighbors[slot]) != NOT_IN_TREE:
            continue
        if is_measured:
            message_distance = goals.target_distances[slot - first]
        else:
            message_distance = distance(goal, message)
        if is_clearly_less(message_distance, prior_distance):
            can_grow = True
            score = (distance_sum + message_distance) / size
            if qualifies(shortlist, score):
                insert(shortlist, score, Candidate(key + edge_key(slot), row, position, slot))
                if not qualifies(shortlist, distance_sum / size):
                    break
                # Tied ranks are not sorted, so the score to beat may have risen by a little.
                failed_below, failed_above = 0.0, math.inf
                if qualifies(shortlist, score):
                    continue
        if is_binary(graph):
            if odds * goal[PROBABILITY, 0] < goal[PROBABILITY, 1]:
                failed_below = odds
            else:
                failed_above = odds
    return can_grow


@inline
def _set_goal_to_message(goal: Floats, message: Floats) -> None:
    for x in range(len(message)):
        goal[PROBABILITY, x] = message[x]
        goal[LOG, x] = math.log(message[x])
