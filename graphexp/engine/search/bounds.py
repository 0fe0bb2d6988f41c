"""How close to its goal a tree can come by gaining leaves. For two classes."""

from typing import NamedTuple

from graphexp.engine.jit import inline, routine
from graphexp.engine.model.arrays import Floats, Ints
from graphexp.engine.model.sweeps import clip
from graphexp.engine.search.graph import Graph
from graphexp.engine.search.scoring import Work, binary_distance
from graphexp.engine.search.trees import Trees


class Room(NamedTuple):
    """The leaves that each position of a tree may still gain."""

    counts: Ints
    """(size,): at most this many..."""
    slots: Ints
    """(size, 2): ...from this range of slots."""
    odds: Floats
    """(size, 2): scratch for the lowest and highest odds of each position's product."""


@routine
def lower_bound(graph: Graph, work: Work, tree: Trees, room: Room) -> float:
    """BP on intervals: every position takes its most extreme leaves, all at once."""
    size, odds = tree.sizes[0], room.odds
    for at in range(size):
        node, first, end = tree.nodes[0, at], room.slots[at, 0], room.slots[at, 1]
        low = high = clip(graph.priors[node, 1] / graph.priors[node, 0])
        for rank in range(min(room.counts[at], end - first)):
            low = clip(low * min(graph.leaf_odds[first + rank], 1.0))
            high = clip(high * max(graph.leaf_odds[end - 1 - rank], 1.0))
        odds[at, 0], odds[at, 1] = low, high
    for at in range(size - 1, 0, -1):
        psi, parent = graph.potentials.matrices[graph.types[tree.slots[0, at]]], tree.parents[0, at]
        one, other = _pass(psi, odds[at, 0]), _pass(psi, odds[at, 1])
        odds[parent, 0] = clip(odds[parent, 0] * min(one, other))
        odds[parent, 1] = clip(odds[parent, 1] * max(one, other))
    if work.goal[0, 1] < odds[0, 0] * work.goal[0, 0]:
        return binary_distance(work, 1.0, odds[0, 0])
    if work.goal[0, 1] > odds[0, 1] * work.goal[0, 0]:
        return binary_distance(work, 1.0, odds[0, 1])
    return 0.0


@inline
def _pass(psi: Floats, odds: float) -> float:
    return (psi[1, 0] + psi[1, 1] * odds) / (psi[0, 0] + psi[0, 1] * odds)
