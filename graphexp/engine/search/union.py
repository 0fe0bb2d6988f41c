"""The union of a beam's trees, which the paper calls Comb. It can have cycles, so loopy BP runs."""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.arrays import SLOTS_PER_EDGE, Adjacency, Floats, Indices, Ints
from graphexp.engine.graph.view import Graph, edge_type_of, owner_is_source, row_of
from graphexp.engine.inference.adjacency import fill_adjacency
from graphexp.engine.inference.convergence import AUTOMATIC_DAMPING, SweepRoom, converge
from graphexp.engine.jit import allocating, inline, kernel, pasted, routine
from graphexp.engine.search.trees.rows import Trees
from graphexp.engine.search.trees.settings import Settings

_TOLERANCE = 1e-12
_MAX_SWEEPS = 1000

# The rows of `Unions.members`. A union's nodes are *indexed* in the order of the beam.
NODES = 0
"""Each node's number in the whole graph."""
PARENTS = 1
"""The index of each node's parent, in the first tree that has the node."""
SLOTS = 2
"""The slot of the whole graph that leads from that parent to the node."""
SOURCES, TARGETS, EDGE_TYPES = 3, 4, 5
"""The index of each edge's source and of its target, and the edge's type."""
_MEMBER_ROWS = 6

# The columns of `Unions.counts`. The last is 1 if BP converged.
NODE_COUNT, EDGE_COUNT, CONVERGED = range(3)
_COUNT_COLUMNS = 3


class Unions(NamedTuple):
    """The union of each target's beam, with the result of BP on it.

    It has few arrays, since each costs a single explain some time on its way through Python.
    """

    members: Indices
    """(targets, rows, most nodes)"""
    counts: Ints
    """(targets, columns)"""
    messages: Floats
    """(targets, most nodes, classes): each node's message to its parent, or the target's belief."""


@allocating
def new_unions(count: int, most_nodes: int, classes: int) -> Unions:
    """Make room for so many unions."""
    return Unions(
        members=np.zeros((count, _MEMBER_ROWS, most_nodes), np.uint32),
        counts=np.empty((count, _COUNT_COLUMNS), np.int64),
        messages=np.empty((count, most_nodes, classes)),
    )


@kernel
def unions_of(graph: Graph, trees: Trees, settings: Settings) -> Unions:
    """Merge the beam of each target of a search, and run BP on the result.

    This is a kernel of its own so that it can be compiled beside the encoder.
    """
    target_count = len(trees.sizes) // settings.rows_per_target
    unions = new_unions(target_count, settings.beam_rows * settings.size, graph.priors.shape[1])
    members, counts, messages = unions
    index_at_position = np.zeros(settings.size, np.uint32)
    for target in range(target_count):
        first_row = target * settings.rows_per_target
        node_count, edge_count = _merge_trees(
            graph, trees, first_row, settings.beam_rows, members[target], index_at_position
        )
        converged = _run_bp(graph, members[target], node_count, edge_count, messages[target])
        counts[target, NODE_COUNT], counts[target, EDGE_COUNT] = node_count, edge_count
        counts[target, CONVERGED] = converged
    return unions


@pasted
def _run_bp(
    graph: Graph, members: Indices, node_count: int, edge_count: int, results: Floats
) -> bool:
    """Fill `results`, which is one union's part of `Unions.messages`. Say if BP converged."""
    classes, slot_count = graph.priors.shape[1], SLOTS_PER_EDGE * edge_count
    adjacency = Adjacency(
        offsets=np.zeros(node_count + 1, np.uint32),
        neighbors=np.zeros(slot_count, np.uint32),
        types=np.zeros(slot_count, np.uint8),
        reverse=np.zeros(slot_count, np.uint32),
    )
    room = SweepRoom(
        odds=np.zeros(slot_count if classes == 2 else 0),
        log_beliefs=np.zeros((node_count, classes)),
        queue=np.zeros(node_count, np.uint32),
        is_queued=np.zeros(node_count, np.bool_),
    )
    sources, targets = members[SOURCES][:edge_count], members[TARGETS][:edge_count]
    edge_types = members[EDGE_TYPES][:edge_count]
    next_slot, unsorted_types = np.zeros(node_count, np.uint32), np.zeros(slot_count, np.uint8)
    fill_adjacency(adjacency, sources, targets, edge_types, next_slot, unsorted_types)
    priors, messages = np.zeros((node_count, classes)), np.zeros((slot_count, classes))
    for x in range(classes):
        for index in range(node_count):
            priors[index, x] = graph.priors[row_of(graph, members[NODES, index])][x]
        for slot in range(slot_count):
            messages[slot, x] = 1 / classes
    last_change, _ = converge(
        adjacency,
        priors,
        graph.potentials,
        messages,
        room,
        AUTOMATIC_DAMPING,
        _TOLERANCE,
        _MAX_SWEEPS,
    )

    for x in range(classes):
        results[0, x] = math.exp(room.log_beliefs[0, x])
    for index in range(1, node_count):
        parents_first_slot = adjacency.offsets[members[PARENTS, index]]
        slot = _find(adjacency.neighbors, parents_first_slot, slot_count, index)
        for x in range(classes):
            results[index, x] = messages[slot, x]
    return last_change <= _TOLERANCE


@routine
def _merge_trees(
    graph: Graph,
    trees: Trees,
    first_row: int,
    row_count: int,
    members: Indices,
    index_at_position: Indices,
) -> tuple[int, int]:
    """Fill one union's `members`, and return its numbers of nodes and of edges.

    `index_at_position` is scratch space, whose first entry is 0.
    """
    nodes, parents, slots = members[NODES], members[PARENTS], members[SLOTS]
    sources, targets, edge_types = members[SOURCES], members[TARGETS], members[EDGE_TYPES]
    nodes[0] = trees.nodes[first_row, 0]
    node_count, edge_count = 1, 0
    for row in range(first_row, first_row + row_count):
        for position in range(1, trees.sizes[row]):
            node, slot = trees.nodes[row, position], trees.slots[row, position]
            parent = index_at_position[trees.parents[row, position]]
            index_at_position[position] = _find(nodes, 0, node_count, node)
            child = index_at_position[position]
            if child == node_count:
                nodes[child], parents[child], slots[child] = node, parent, slot
                node_count += 1

            slot_type = graph.types[slot]
            source, target = (parent, child) if owner_is_source(slot_type) else (child, parent)
            if not _has_edge(sources, targets, edge_count, source, target):
                sources[edge_count], targets[edge_count] = source, target
                edge_types[edge_count] = edge_type_of(slot_type)
                edge_count += 1
    return node_count, edge_count


@inline
def _has_edge(sources: Indices, targets: Indices, count: int, source: int, target: int) -> bool:
    for edge in range(count):
        if sources[edge] == source and targets[edge] == target:
            return True
    return False


@inline
def _find(values: Indices, first: int, end: int, wanted: int) -> int:
    """Return the first index from `first` on that holds `wanted`, or else `end`."""
    index = first
    while index < end and values[index] != wanted:
        index += 1
    return index
