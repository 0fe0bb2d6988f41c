"""The distance of a tree, and of the tree with one more leaf, without a BP run per candidate.

On a tree the target's belief is linear in the message that a new leaf sends. With two classes that
map is a 2x2 matrix, computed once per tree node. With more, a matrix would cost more to apply than
passing the message up the few edges to the target, so the cavities on the way are kept instead.

Nothing is normalised on the way: 16 nodes, with potentials scaled to 1, stay within range.
"""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.jit import allocating, inline, routine
from graphexp.engine.model.arrays import HUGE, TINY, Floats, Ints
from graphexp.engine.model.sweeps import clip, send, total
from graphexp.engine.search.graph import Graph
from graphexp.engine.search.trees import Trees

Map = tuple[float, float, float, float]
"""Row by row: the target's unnormalised belief from the two entries of a leaf's message."""

# The columns of Work.binary.
_PRODUCT, _MESSAGE, _CAVITY, _MAP, _PARTIAL, _COLUMNS = 0, 2, 4, 6, 10, 16


class Work(NamedTuple):
    """Scratch space, describing the tree that was last prepared. Rows are positions."""

    goal: Floats
    """(2, classes): the target's belief on the whole graph, and its logarithm."""
    products: Floats
    """(size, classes): a node's prior times its children's messages."""
    messages: Floats
    """(size, classes): a node's message to its parent."""
    cavities: Floats
    """(size, classes): the parent's product without this node's message."""
    spare: Floats
    """(size + 2, classes)"""
    binary: Floats
    """(size, 16): all of the above and the maps for two classes, side by side."""
    blocked: Ints
    """(size,): set when a node was wanted under another parent. Read by exact search."""


@allocating
def new_work(size: int, classes: int) -> Work:
    return Work(
        np.zeros((2, classes)),
        np.zeros((size, classes)),
        np.zeros((size, classes)),
        np.zeros((size, classes)),
        np.zeros((size + 2, classes)),
        np.zeros((size, _COLUMNS)),
        np.zeros(size, np.int64),
    )


@inline
def is_binary(graph: Graph) -> bool:
    return graph.priors.shape[1] == 2


@inline
def aim(graph: Graph, work: Work, target: int) -> None:
    for x in range(graph.priors.shape[1]):
        work.goal[1, x] = graph.log_beliefs[target, x]
        work.goal[0, x] = math.exp(work.goal[1, x])


@inline
def prepare(graph: Graph, work: Work, trees: Trees, row: int) -> None:
    """Get ready to score one tree and its extensions."""
    if is_binary(graph):
        prepare_binary(graph, work, trees, row)
    else:
        prepare_general(graph, work, trees, row)


@inline
def tree_distance(graph: Graph, work: Work) -> float:
    """Of the prepared tree."""
    if is_binary(graph):
        return binary_distance(work, work.binary[0, _PRODUCT], work.binary[0, _PRODUCT + 1])
    return distance(work.goal, work.products[0])


@inline
def leaf_distance(graph: Graph, work: Work, trees: Trees, row: int, at: int, slot: int) -> float:
    """Of the prepared tree with the neighbour in `slot` as a new leaf at the position `at`."""
    if is_binary(graph):
        genuine, spam = apply(map_at(work, at), graph.leaf_odds[slot])
        return binary_distance(work, genuine, spam)
    return _general_leaf_distance(graph, work, trees, row, at, slot)


@inline
def distance(goal: Floats, belief: Floats) -> float:
    """The symmetric KL divergence between the goal and an unnormalised belief."""
    norm, result = 1 / total(belief), 0.0
    for x in range(len(belief)):
        p = belief[x] * norm
        if p != goal[0, x]:
            result += abs((goal[0, x] - p) * (goal[1, x] - math.log(max(p, TINY))))
    return result if result < HUGE else HUGE


@inline
def binary_distance(work: Work, genuine: float, spam: float) -> float:
    """`distance` for two classes: the gap in probability times the gap in log-odds."""
    gap = (work.goal[0, 1] * genuine - work.goal[0, 0] * spam) / (genuine + spam)
    result = abs(gap * (work.goal[1, 1] - work.goal[1, 0] - math.log(clip(spam / genuine))))
    return result if result < HUGE else HUGE


@inline
def map_at(work: Work, at: int) -> Map:
    table = work.binary
    return table[at, _MAP], table[at, _MAP + 1], table[at, _MAP + 2], table[at, _MAP + 3]


@inline
def apply(linear: Map, odds: float) -> tuple[float, float]:
    return linear[0] + linear[1] * odds, linear[2] + linear[3] * odds


@inline
def prepare_binary(graph: Graph, work: Work, trees: Trees, row: int) -> None:
    t, size, matrices = work.binary, trees.sizes[row], graph.potentials.matrices
    for at in range(size):
        node = trees.nodes[row, at]
        t[at, _PRODUCT], t[at, _PRODUCT + 1] = graph.priors[node, 0], graph.priors[node, 1]
    # Upwards. A child's cavity holds the parent's prior and its later siblings...
    for at in range(size - 1, 0, -1):
        psi, parent = matrices[graph.types[trees.slots[row, at]]], trees.parents[row, at]
        h0, h1 = t[at, _PRODUCT], t[at, _PRODUCT + 1]
        m0, m1 = psi[0, 0] * h0 + psi[0, 1] * h1, psi[1, 0] * h0 + psi[1, 1] * h1
        c0, c1 = t[parent, _PRODUCT], t[parent, _PRODUCT + 1]
        t[at, _MESSAGE], t[at, _MESSAGE + 1], t[at, _CAVITY], t[at, _CAVITY + 1] = m0, m1, c0, c1
        t[parent, _PRODUCT], t[parent, _PRODUCT + 1] = c0 * m0, c1 * m1
    # ...and downwards, the parent's partial map collects the earlier ones.
    _store_maps(t, 0, (1.0, 0.0, 0.0, 1.0))
    for at in range(1, size):
        psi, parent = matrices[graph.types[trees.slots[row, at]]], trees.parents[row, at]
        above = (
            t[parent, _PARTIAL],
            t[parent, _PARTIAL + 1],
            t[parent, _PARTIAL + 2],
            t[parent, _PARTIAL + 3],
        )
        a, b, c, d = _scale(above, t[at, _CAVITY], t[at, _CAVITY + 1])
        _store(t, parent, _PARTIAL, _scale(above, t[at, _MESSAGE], t[at, _MESSAGE + 1]))
        upper = a * psi[0, 0] + b * psi[1, 0], a * psi[0, 1] + b * psi[1, 1]
        lower = c * psi[0, 0] + d * psi[1, 0], c * psi[0, 1] + d * psi[1, 1]
        _store_maps(t, at, upper + lower)


@inline
def _scale(linear: Map, first: float, second: float) -> Map:
    return linear[0] * first, linear[1] * second, linear[2] * first, linear[3] * second


@inline
def _store(t: Floats, at: int, column: int, linear: Map) -> None:
    t[at, column], t[at, column + 1], t[at, column + 2], t[at, column + 3] = linear


@inline
def _store_maps(t: Floats, at: int, linear: Map) -> None:
    _store(t, at, _PARTIAL, linear)
    _store(t, at, _MAP, _scale(linear, t[at, _PRODUCT], t[at, _PRODUCT + 1]))


@routine
def prepare_general(graph: Graph, work: Work, trees: Trees, row: int) -> None:
    """BP on a tree, for any number of classes. Nothing is divided out, so zeros are safe."""
    size, classes, earlier = trees.sizes[row], graph.priors.shape[1], work.spare
    for at in range(size):
        for x in range(classes):
            work.products[at, x], earlier[at, x] = graph.priors[trees.nodes[row, at], x], 1.0
    for at in range(size - 1, 0, -1):
        parent, slot_type = trees.parents[row, at], graph.types[trees.slots[row, at]]
        send(graph.potentials, slot_type, work.products[at], work.messages[at])
        for x in range(classes):
            work.cavities[at, x] = work.products[parent, x]
            work.products[parent, x] *= work.messages[at, x]
    for at in range(1, size):
        parent = trees.parents[row, at]
        for x in range(classes):
            work.cavities[at, x] *= earlier[parent, x]
            earlier[parent, x] *= work.messages[at, x]


@routine
def _general_leaf_distance(
    graph: Graph, work: Work, trees: Trees, row: int, at: int, slot: int
) -> float:
    message, product = work.spare[0], work.spare[1]
    send(graph.potentials, graph.types[slot], graph.priors[graph.neighbors[slot]], message)
    for x in range(len(product)):
        product[x] = work.products[at, x] * message[x]
    while at > 0:
        send(graph.potentials, graph.types[trees.slots[row, at]], product, message)
        for x in range(len(product)):
            product[x] = work.cavities[at, x] * message[x]
        at = trees.parents[row, at] + 0
    return distance(work.goal, product)
