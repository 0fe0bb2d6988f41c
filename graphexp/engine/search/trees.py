"""Small trees as rows of flat arrays."""

from typing import NamedTuple

import numpy as np

from graphexp.engine.jit import allocating, inline
from graphexp.engine.model.arrays import Bytes, Floats, Indices, Ints
from graphexp.engine.search.graph import Graph


class Trees(NamedTuple):
    """A tree's *positions* count its nodes: the target is at 0, and a parent before its child."""

    nodes: Indices
    """(rows, size)"""
    slots: Indices
    """(rows, size): the slot in the parent's list that leads to each node."""
    parents: Bytes
    """(rows, size): positions."""
    sizes: Ints
    """(rows,): 0 for an unused row."""
    distances: Floats
    """(rows,)"""


class Settings(NamedTuple):
    """`SearchOptions` for the kernels, and how much of the result to keep."""

    size: int
    beam: int
    prune: float
    tolerance: float
    """Negative for none."""
    variant: int
    budget: int
    kept: int
    """A target's first rows of output hold this many trees of its beam."""
    stride: int
    """Rows of output per target. Those after `kept`, if any, hold the best tree of each size."""


@allocating
def new_trees(rows: int, size: int) -> Trees:
    return Trees(
        np.zeros((rows, size), np.uint32),
        np.zeros((rows, size), np.uint32),
        np.zeros((rows, size), np.uint8),
        np.zeros(rows, np.int64),
        np.zeros(rows),
    )


@inline
def plant(trees: Trees, row: int, target: int) -> None:
    trees.nodes[row, 0] = target
    trees.sizes[row] = 1


@inline
def attach(graph: Graph, trees: Trees, row: int, parent: int, slot: int) -> None:
    at = trees.sizes[row]
    trees.nodes[row, at] = graph.neighbors[slot]
    trees.slots[row, at] = slot
    trees.parents[row, at] = parent
    trees.sizes[row] = at + 1


@inline
def copy_tree(source: Trees, row: int, destination: Trees, to: int) -> None:
    # Three arrays in one loop would be vectorised behind run-time checks that cost more than the
    # copy; a loop that may stop early is left alone.
    for at in range(source.nodes.shape[1]):
        if at == source.sizes[row]:
            break
        destination.nodes[to, at] = source.nodes[row, at]
        destination.slots[to, at] = source.slots[row, at]
        destination.parents[to, at] = source.parents[row, at]
    destination.sizes[to] = source.sizes[row]
    destination.distances[to] = source.distances[row]


@inline
def position_of(trees: Trees, row: int, node: int) -> int:
    """Where a node is in a tree, or -1."""
    for at in range(trees.sizes[row]):
        if trees.nodes[row, at] == node:
            return at
    return -1


@inline
def edge_key(slot: int) -> int:
    """Summed over a tree's edges, this tells edge sets apart whatever their order of growth."""
    # Unsigned, since signed overflow is undefined; and 59 bits, so that the sum has none.
    mixed = np.uint64(slot + 1) * np.uint64(0x2545F4914F6CDD1D)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0x5851F42D4C957F2D)
    return np.int64(mixed >> np.uint64(5))  # type: ignore[return-value]


@inline
def tree_key(trees: Trees, row: int) -> int:
    key = 0
    for at in range(1, trees.sizes[row]):
        key += edge_key(trees.slots[row, at])
    return key


@inline
def keep_size(settings: Settings, beam: Trees, row: int, out: Trees, base: int) -> None:
    """Record a tree in the output if it is the best of its size so far."""
    if settings.stride > settings.kept:
        to = base + settings.kept + beam.sizes[row] - 1
        if out.sizes[to] == 0 or beats(beam.distances[row], out.distances[to]):
            copy_tree(beam, row, out, to)


@inline
def keep_beam(
    settings: Settings, beam: Trees, first: int, count: int, out: Trees, base: int
) -> None:
    for rank in range(min(count, settings.kept)):
        copy_tree(beam, first + rank, out, base + rank)
        if rank:  # Tied distances may differ in their last digits, either way.
            previous = out.distances[base + rank - 1]
            out.distances[base + rank] = max(out.distances[base + rank], previous)


@inline
def beats(distance: float, other: float) -> bool:
    """Whether a distance is smaller by more than rounding. In a tie, whoever came first stays."""
    return distance < other * (1 - 1e-9) - 1e-20
