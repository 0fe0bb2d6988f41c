"""Finds the best leaves to add at one node of a tree, scoring as few as that allows.

The neighbours in a run all score alike, so one is scored for each run. Both scans are lossless:
they shortlist what scoring every neighbour would.
"""

from typing import NamedTuple

from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.view import Graph, is_binary, run_end, run_start, slots_of
from graphexp.engine.jit import inline
from graphexp.engine.search.candidates.shortlist import (
    Candidate,
    Shortlist,
    insert,
    qualifies,
    score_to_beat,
)
from graphexp.engine.search.trees.distance import PROBABILITY, binary_distance
from graphexp.engine.search.trees.leaf_maps import Matrix, belief_with_leaf, leaf_map_at
from graphexp.engine.search.trees.rows import NOT_IN_TREE, Trees, edge_key, position_of
from graphexp.engine.search.trees.scoring import ScoringBuffers, distance_with_leaf


class Parent(NamedTuple):
    """The node of a prepared tree that is to get a leaf."""

    tree_key: int
    row: int
    position: int


@inline
def shortlist_leaves(
    graph: Graph,
    buffers: ScoringBuffers,
    trees: Trees,
    parent: Parent,
    shortlist: Shortlist,
    least_effect: float,
) -> int:
    """Put the parent's best leaves on the shortlist, and return the number of runs looked at.

    `least_effect` is as in `Settings`.
    """
    if is_binary(graph):
        return _scan_outwards(graph, buffers, trees, parent, shortlist, least_effect)
    return _scan_every_run(graph, buffers, trees, parent, shortlist)


@inline
def next_free_slot(
    graph: Graph, buffers: ScoringBuffers, trees: Trees, parent: Parent, slot: int, end: int
) -> int:
    """Return the first slot from `slot` on whose neighbour is not in the tree, or else `end`."""
    while slot < end:
        position = position_of(trees, parent.row, graph.neighbors[slot])
        if position == NOT_IN_TREE:
            break
        if trees.parents[parent.row, position] != parent.position:
            buffers.wanted_elsewhere[position] = True
        slot += 1
    return slot


@inline
def _shortlist_run(
    graph: Graph,
    buffers: ScoringBuffers,
    trees: Trees,
    parent: Parent,
    shortlist: Shortlist,
    slot: int,
    end: int,
    score: float,
) -> None:
    """List a run's free slots while their score qualifies. It must do so for the free `slot`."""
    while slot < end:
        key = parent.tree_key + edge_key(slot)
        insert(shortlist, score, Candidate(key, parent.row, parent.position, slot))
        if not qualifies(shortlist, score):
            break
        slot = next_free_slot(graph, buffers, trees, parent, slot + 1, end)


@inline
def _scan_every_run(
    graph: Graph, buffers: ScoringBuffers, trees: Trees, parent: Parent, shortlist: Shortlist
) -> int:
    start, end = slots_of(graph, trees.nodes[parent.row, parent.position])
    runs_seen = 0
    while start < end:
        stop = run_end(graph, start, end)
        slot = next_free_slot(graph, buffers, trees, parent, start, stop)
        if slot < stop:
            score = distance_with_leaf(graph, buffers, trees, parent.row, parent.position, slot)
            if qualifies(shortlist, score):
                _shortlist_run(graph, buffers, trees, parent, shortlist, slot, stop, score)
        start = stop
        runs_seen += 1
    return runs_seen


@inline
def _scan_outwards(
    graph: Graph,
    buffers: ScoringBuffers,
    trees: Trees,
    parent: Parent,
    shortlist: Shortlist,
    least_effect: float,
) -> int:
    """Walk outwards from the best slot, in each direction until a run fails to qualify.

    With two classes a list ascends in odds, so the distance falls and then rises along it.
    """
    first, end = slots_of(graph, trees.nodes[parent.row, parent.position])
    if first == end:
        return 0
    leaf_map = leaf_map_at(buffers.binary_table, parent.position)
    lowest, highest = graph.leaf_odds[first], graph.leaf_odds[end - 1]
    if _is_idle(leaf_map, lowest, least_effect) and _is_idle(leaf_map, highest, least_effect):
        return 0
    turning_point = _turning_point(buffers.goal, leaf_map, graph.leaf_odds, first, end)
    runs_seen = 0
    for ascending in (False, True):
        boundary = turning_point  # The slots between it and the turning point have been seen.
        while (boundary < end) if ascending else (boundary > first):
            runs_seen += 1
            next_slot = boundary if ascending else boundary - 1
            belief0, belief1 = belief_with_leaf(leaf_map, graph.leaf_odds[next_slot])
            if _is_surely_farther(buffers.goal, belief0, belief1, score_to_beat(shortlist)):
                break
            if ascending:
                start, stop = boundary, run_end(graph, next_slot, end)
                boundary = stop
            else:
                start, stop = run_start(graph, next_slot, first), boundary
                boundary = start
            slot = next_free_slot(graph, buffers, trees, parent, start, stop)
            if slot < stop and not _is_idle(leaf_map, graph.leaf_odds[slot], least_effect):
                score = binary_distance(buffers.goal, belief0, belief1)
                if not qualifies(shortlist, score):
                    break
                _shortlist_run(graph, buffers, trees, parent, shortlist, slot, stop, score)
    return runs_seen


@inline
def _is_idle(leaf_map: Matrix, leaf_odds: float, least_effect: float) -> bool:
    """Whether a leaf would move the tree's odds too little to be worth a place."""
    if least_effect == 0:
        return False
    before0, before1 = belief_with_leaf(leaf_map, 1.0)
    after0, after1 = belief_with_leaf(leaf_map, leaf_odds)
    x, y = after1 * before0, after0 * before1
    return abs(x - y) <= least_effect * min(x, y)


@inline
def _turning_point(goal: Floats, leaf_map: Matrix, leaf_odds: Floats, first: int, end: int) -> int:
    """Return the first slot whose leaf would carry the tree's belief past the goal, or `end`."""
    # With a leaf of odds r, the belief in class 1 is short of the goal if intercept + slope r > 0.
    goal0, goal1 = goal[PROBABILITY, 0], goal[PROBABILITY, 1]
    intercept = goal1 * leaf_map.m00 - goal0 * leaf_map.m10
    slope = goal1 * leaf_map.m01 - goal0 * leaf_map.m11
    higher_odds_lower_the_belief = leaf_map.m00 * leaf_map.m11 < leaf_map.m01 * leaf_map.m10
    if higher_odds_lower_the_belief:
        intercept, slope = -intercept, -slope
    if intercept + slope * leaf_odds[first] <= 0:
        return first
    if intercept + slope * leaf_odds[end - 1] > 0:
        return end
    return first_slot_from_odds(leaf_odds, -intercept / slope, first, end)


@inline
def first_slot_from_odds(leaf_odds: Floats, odds: float, first: int, end: int) -> int:
    """Return a list's first slot with at least these odds, or its last slot if there is none."""
    # A binary search, in a form that needs no jump which the processor could mispredict.
    remaining = end - first
    while remaining > 1:
        half = remaining >> 1
        first += half if leaf_odds[first + half - 1] < odds else 0
        remaining -= half
    return first


@inline
def _is_surely_farther(goal: Floats, belief0: float, belief1: float, limit: float) -> bool:
    """Whether a bound that needs no logarithm puts a belief's distance above `limit`.

    The bound is that |log(x / y)| is at least 2 |x - y| / (x + y).
    """
    x, y = goal[PROBABILITY, 1] * belief0, goal[PROBABILITY, 0] * belief1
    return 2 * (x - y) * (x - y) > limit * (belief0 + belief1) * (x + y)
