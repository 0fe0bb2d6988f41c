"""How close to its goal a tree can come by gaining leaves, in a graph with two classes."""

from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.engine.graph.view import Graph, row_of
from graphexp.engine.inference.sweeps import clip_odds
from graphexp.engine.jit import allocating, inline
from graphexp.engine.search.trees.distance import PROBABILITY, binary_distance
from graphexp.engine.search.trees.rows import Trees


class LeafAllowance(NamedTuple):
    """The leaves that each position of a tree may still gain. Each array is (size,)."""

    counts: Ints
    """The most leaves that it may gain."""
    first_slots: Ints
    """The first slot that they may come from."""
    end_slots: Ints
    """The slot past the last that they may come from."""
    lowest_odds: Floats
    """Scratch space for the lowest odds that the position's product can reach."""
    highest_odds: Floats
    """Scratch space for the highest."""


@allocating
def new_leaf_allowance(size: int) -> LeafAllowance:
    """Make an allowance of no leaves, for trees of at most `size` nodes."""
    return LeafAllowance(
        counts=np.zeros(size, np.int64),
        first_slots=np.zeros(size, np.int64),
        end_slots=np.zeros(size, np.int64),
        lowest_odds=np.zeros(size),
        highest_odds=np.zeros(size),
    )


@inline
def least_reachable_distance(
    graph: Graph, goal: Floats, trees: Trees, row: int, allowance: LeafAllowance
) -> float:
    """Return a lower bound on the distance of a tree with any of the allowed leaves.

    This is BP on intervals, in which every position takes its most extreme leaves, all at once.
    """
    size, lowest, highest = trees.sizes[row], allowance.lowest_odds, allowance.highest_odds
    for position in range(size):
        prior = graph.priors[row_of(graph, trees.nodes[row, position])]
        first, end = allowance.first_slots[position], allowance.end_slots[position]
        low = high = clip_odds(prior[1] / prior[0])
        # A list ascends in odds, so its most extreme leaves are at its two ends.
        for step in range(min(allowance.counts[position], end - first)):
            low = clip_odds(low * min(graph.leaf_odds[first + step], 1.0))
            high = clip_odds(high * max(graph.leaf_odds[end - 1 - step], 1.0))
        lowest[position], highest[position] = low, high
    for position in range(size - 1, 0, -1):
        potential = graph.potentials.matrices[graph.types[trees.slots[row, position]]]
        parent = trees.parents[row, position]
        # A potential that favours unlike classes swaps the ends of the interval.
        from_lowest = _odds_through(potential, lowest[position])
        from_highest = _odds_through(potential, highest[position])
        lowest[parent] = clip_odds(lowest[parent] * min(from_lowest, from_highest))
        highest[parent] = clip_odds(highest[parent] * max(from_lowest, from_highest))
    goal0, goal1 = goal[PROBABILITY, 0], goal[PROBABILITY, 1]
    if goal1 < lowest[0] * goal0:
        return binary_distance(goal, 1.0, lowest[0])
    if goal1 > highest[0] * goal0:
        return binary_distance(goal, 1.0, highest[0])
    return 0.0


@inline
def _odds_through(potential: Floats, odds: float) -> float:
    """Return the odds of the message that a node sends if its product has these odds."""
    return (potential[1, 0] + potential[1, 1] * odds) / (potential[0, 0] + potential[0, 1] * odds)
