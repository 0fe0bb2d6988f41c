"""The distance of a tree, and of the tree with one more leaf, without a BP run per candidate.

A tree is *prepared* once, and its extensions are then scored cheaply. With two classes, `leaf_maps`
gives each position a 2x2 matrix for that. With more, a matrix would cost more to apply than passing
the leaf's message up the few edges to the target, so the cavities on the way are kept instead.

Nothing is normalised on the way: 16 nodes, with potentials scaled to 1, stay within range.
"""

from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.arrays import Flags, Floats
from graphexp.engine.graph.view import Graph, is_binary, row_of
from graphexp.engine.inference.sweeps import compute_message
from graphexp.engine.jit import allocating, as_int64, inline
from graphexp.engine.search.trees.distance import GOAL_ROWS, binary_distance, distance, set_goal
from graphexp.engine.search.trees.leaf_maps import (
    TABLE_COLUMNS,
    belief_with_leaf,
    fill_table,
    leaf_map_at,
    target_belief,
)
from graphexp.engine.search.trees.rows import Trees

_LEAF_SCRATCH_ROWS = 2  # Scoring a leaf needs a message and a product, however small the tree is.


class ScoringBuffers(NamedTuple):
    """The goal, and BP's results on the tree that was last prepared, by position."""

    goal: Floats
    """The target's belief on the whole graph, laid out as `distance` describes."""
    products: Floats
    """(size, classes): a node's prior times its children's messages."""
    messages: Floats
    """(size, classes): a node's message to its parent."""
    cavities: Floats
    """(size, classes): the parent's product without this node's message."""
    scratch: Floats
    """(more than size, classes): any function may overwrite it."""
    binary_table: Floats
    """The table of `leaf_maps`. With two classes, searches use it in place of those four arrays."""
    wanted_elsewhere: Flags
    """(size,): set when a scan wanted the node under another parent. Exact search reads it."""


@allocating
def new_scoring_buffers(size: int, classes: int) -> ScoringBuffers:
    """Make the buffers for trees of at most `size` nodes."""
    return ScoringBuffers(
        goal=np.zeros((GOAL_ROWS, classes)),
        products=np.zeros((size, classes)),
        messages=np.zeros((size, classes)),
        cavities=np.zeros((size, classes)),
        scratch=np.zeros((size + _LEAF_SCRATCH_ROWS, classes)),
        binary_table=np.zeros((size, TABLE_COLUMNS)),
        wanted_elsewhere=np.zeros(size, np.bool_),
    )


@inline
def load_target_belief(graph: Graph, buffers: ScoringBuffers, target: int) -> None:
    """Make the target's belief on the whole graph the goal that distances are measured from."""
    set_goal(buffers.goal, graph.log_beliefs[row_of(graph, target)])


@inline
def prepare_tree(graph: Graph, buffers: ScoringBuffers, trees: Trees, row: int) -> None:
    """Get ready to score one tree and its extensions."""
    if is_binary(graph):
        fill_table(graph, buffers.binary_table, trees, row)
    else:
        run_tree_bp(graph, buffers, trees, row)


@inline
def tree_distance(graph: Graph, buffers: ScoringBuffers) -> float:
    """Return the distance of the prepared tree."""
    if is_binary(graph):
        belief0, belief1 = target_belief(buffers.binary_table)
        return binary_distance(buffers.goal, belief0, belief1)
    return distance(buffers.goal, buffers.products[0])


@inline
def distance_with_leaf(
    graph: Graph, buffers: ScoringBuffers, trees: Trees, row: int, position: int, slot: int
) -> float:
    """Return the prepared tree's distance with the neighbour in `slot` added below `position`."""
    if is_binary(graph):
        leaf_map = leaf_map_at(buffers.binary_table, position)
        belief0, belief1 = belief_with_leaf(leaf_map, graph.leaf_odds[slot])
        return binary_distance(buffers.goal, belief0, belief1)
    return _general_distance_with_leaf(graph, buffers, trees, row, position, slot)


@inline
def run_tree_bp(graph: Graph, buffers: ScoringBuffers, trees: Trees, row: int) -> None:
    """Fill the products, messages and cavities of one tree, for any number of classes.

    The target's product is its unnormalised belief. Nothing is divided out, so zeros are safe.
    """
    size, classes = trees.sizes[row], graph.priors.shape[1]
    products, messages, cavities = buffers.products, buffers.messages, buffers.cavities
    earlier_siblings = buffers.scratch  # By parent, the product of the messages visited so far.
    for position in range(size):
        for x in range(classes):
            products[position, x] = graph.priors[row_of(graph, trees.nodes[row, position])][x]
            earlier_siblings[position, x] = 1.0
    # Going up, a child's cavity gets its parent's prior and the messages of its later siblings.
    for position in range(size - 1, 0, -1):
        parent, slot_type = trees.parents[row, position], graph.types[trees.slots[row, position]]
        compute_message(graph.potentials, slot_type, products[position], messages[position])
        for x in range(classes):
            cavities[position, x] = products[parent, x]
            products[parent, x] *= messages[position, x]
    # Going down, it gets those of its earlier siblings.
    for position in range(1, size):
        parent = trees.parents[row, position]
        for x in range(classes):
            cavities[position, x] *= earlier_siblings[parent, x]
            earlier_siblings[parent, x] *= messages[position, x]


@inline
def _general_distance_with_leaf(
    graph: Graph, buffers: ScoringBuffers, trees: Trees, row: int, position: int, slot: int
) -> float:
    """Pass the leaf's message up to the target, through the cavities on the way."""
    message, product = buffers.scratch[0], buffers.scratch[1]
    compute_message(
        graph.potentials,
        graph.types[slot],
        graph.priors[row_of(graph, graph.neighbors[slot])],
        message,
    )
    for x in range(len(product)):
        product[x] = buffers.products[position, x] * message[x]
    while position > 0:
        compute_message(graph.potentials, graph.types[trees.slots[row, position]], product, message)
        for x in range(len(product)):
            product[x] = buffers.cavities[position, x] * message[x]
        position = as_int64(trees.parents[row, position])
    return distance(buffers.goal, product)
