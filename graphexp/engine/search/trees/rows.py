"""Small trees as rows of flat arrays."""

from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.arrays import Bytes, Floats, Indices, Ints
from graphexp.engine.graph.view import Graph
from graphexp.engine.jit import allocating, as_int64, inline

NOT_IN_TREE = -1

# Odd numbers with well-mixed bits, for the multiply and shift hash in `edge_key`.
_FIRST_MULTIPLIER = 0x2545F4914F6CDD1D
_SECOND_MULTIPLIER = 0x5851F42D4C957F2D
_MIXING_SHIFT = 29
_SPARE_KEY_BITS = 5  # Left clear, so that the sum of a tree's keys cannot overflow.


class Trees(NamedTuple):
    """One tree in each row. The target is at position 0, and a parent comes before its child."""

    nodes: Indices
    """(rows, size): the node at each position."""
    slots: Indices
    """(rows, size): the slot in the parent's list that leads to each node."""
    parents: Bytes
    """(rows, size): the position of each node's parent."""
    sizes: Ints
    """(rows,): the number of nodes; 0 for an unused row."""
    distances: Floats
    """(rows,)"""


@allocating
def new_trees(rows: int, size: int) -> Trees:
    """Make unused rows, each with room for a tree of `size` nodes."""
    return Trees(
        nodes=np.zeros((rows, size), np.uint32),
        slots=np.zeros((rows, size), np.uint32),
        parents=np.zeros((rows, size), np.uint8),
        sizes=np.zeros(rows, np.int64),
        distances=np.zeros(rows),
    )


@inline
def start_tree(trees: Trees, row: int, target: int) -> None:
    """Make a row hold the target alone."""
    trees.nodes[row, 0] = target
    trees.sizes[row] = 1


@inline
def add_leaf(graph: Graph, trees: Trees, row: int, parent: int, slot: int) -> None:
    """Add the neighbour in `slot` to a tree, below the position `parent`."""
    position = trees.sizes[row]
    trees.nodes[row, position] = graph.neighbors[slot]
    trees.slots[row, position] = slot
    trees.parents[row, position] = parent
    trees.sizes[row] = position + 1


@inline
def copy_tree(source: Trees, source_row: int, destination: Trees, row: int) -> None:
    """Copy a tree and its distance to the row `row` of `destination`."""
    # A plain loop over three arrays would be vectorised behind run-time checks that cost more than
    # the copy. The compiler leaves a loop with a `break` alone.
    for position in range(source.nodes.shape[1]):
        if position == source.sizes[source_row]:
            break
        destination.nodes[row, position] = source.nodes[source_row, position]
        destination.slots[row, position] = source.slots[source_row, position]
        destination.parents[row, position] = source.parents[source_row, position]
    destination.sizes[row] = source.sizes[source_row]
    destination.distances[row] = source.distances[source_row]


@inline
def position_of(trees: Trees, row: int, node: int) -> int:
    """Return a node's position in a tree, or `NOT_IN_TREE`."""
    for position in range(trees.sizes[row]):
        if trees.nodes[row, position] == node:
            return position
    return NOT_IN_TREE


@inline
def edge_key(slot: int) -> int:
    """Return a hash of one edge of a tree, to be added to the tree's key."""
    # The arithmetic is unsigned, since signed overflow is undefined.
    mixed = np.uint64(slot + 1) * np.uint64(_FIRST_MULTIPLIER)
    mixed = (mixed ^ (mixed >> np.uint64(_MIXING_SHIFT))) * np.uint64(_SECOND_MULTIPLIER)
    return as_int64(mixed >> np.uint64(_SPARE_KEY_BITS))


@inline
def tree_key(trees: Trees, row: int) -> int:
    """Return a hash of a tree's edges that does not depend on the order in which they came."""
    key = 0
    for position in range(1, trees.sizes[row]):
        key += edge_key(trees.slots[row, position])
    return key
