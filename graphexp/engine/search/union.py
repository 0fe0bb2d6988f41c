"""The union of a beam's trees, which the paper calls Comb. It can have cycles, so loopy BP runs."""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.jit import allocating, inline
from graphexp.engine.model.adjacency import fill_adjacency
from graphexp.engine.model.arrays import SLOTS_PER_EDGE, Adjacency, Bytes, Floats, Indices
from graphexp.engine.model.convergence import AUTOMATIC_DAMPING, SweepRoom, converge
from graphexp.engine.search.graph import Graph, edge_type_of, owner_is_source, row_of
from graphexp.engine.search.trees import Trees

_TOLERANCE = 1e-12
_MAX_SWEEPS = 1000


class Subgraph(NamedTuple):
    """The nodes and edges of a union. Nodes are *indexed* in the order of the beam."""

    nodes: Indices
    """(nodes,): each node's number in the whole graph."""
    parents: Indices
    """(nodes,): the index of each node's parent, in the first tree that has the node."""
    slots: Indices
    """(nodes,): the slot of the whole graph that leads from that parent to the node."""
    sources: Indices
    """(edges,): the index of each edge's source."""
    targets: Indices
    """(edges,): the index of each edge's target."""
    edge_types: Bytes
    """(edges,)"""


class Union(NamedTuple):
    """A union with the result of BP on it."""

    subgraph: Subgraph
    messages: Floats
    """(nodes, classes): each node's message to its parent."""
    belief: Floats
    """(classes,): the target's belief."""
    converged: bool


@allocating
def union_of(graph: Graph, trees: Trees, first_row: int, row_count: int) -> Union:
    """Merge the trees in `row_count` rows, which share their target, and run BP on the result."""
    subgraph = _merge_trees(graph, trees, first_row, row_count)
    node_count, classes = len(subgraph.nodes), graph.priors.shape[1]
    slot_count = SLOTS_PER_EDGE * len(subgraph.sources)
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
    sources, targets, edge_types = subgraph.sources, subgraph.targets, subgraph.edge_types
    next_slot, unsorted_types = np.zeros(node_count, np.uint32), np.zeros(slot_count, np.uint8)
    fill_adjacency(adjacency, sources, targets, edge_types, next_slot, unsorted_types)
    priors, messages = np.zeros((node_count, classes)), np.zeros((slot_count, classes))
    for x in range(classes):
        for index in range(node_count):
            priors[index, x] = graph.priors[row_of(graph, subgraph.nodes[index])][x]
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

    messages_to_parents, belief = np.zeros((node_count, classes)), np.zeros(classes)
    for x in range(classes):
        belief[x] = math.exp(room.log_beliefs[0, x])
    for index in range(1, node_count):
        parents_first_slot = adjacency.offsets[subgraph.parents[index]]
        slot = _find(adjacency.neighbors, parents_first_slot, slot_count, index)
        for x in range(classes):
            messages_to_parents[index, x] = messages[slot, x]
    return Union(subgraph, messages_to_parents, belief, last_change <= _TOLERANCE)


@allocating
def _merge_trees(graph: Graph, trees: Trees, first_row: int, row_count: int) -> Subgraph:
    capacity = row_count * trees.nodes.shape[1]
    # These arrays share one allocation, since allocating costs more than merging a few trees.
    block = np.zeros((6, capacity), np.uint32)
    nodes, parents, slots = block[0], block[1], block[2]
    sources, targets, index_at_position = block[3], block[4], block[5]
    edge_types = np.zeros(capacity, np.uint8)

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
    return Subgraph(
        nodes[:node_count],
        parents[:node_count],
        slots[:node_count],
        sources[:edge_count],
        targets[:edge_count],
        edge_types[:edge_count],
    )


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
