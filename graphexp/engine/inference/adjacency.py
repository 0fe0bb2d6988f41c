"""Turns a list of edges into adjacency lists, in linear time."""

import numpy as np

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import (
    AT_TARGET,
    SLOTS_PER_EDGE,
    Adjacency,
    Bytes,
    Indices,
    read_only,
)
from graphexp.engine.graph.prefetch import PREFETCH_DISTANCE, prefetch
from graphexp.engine.inference.network import Network
from graphexp.engine.jit import inline, kernel


def adjacency_of(network: Network) -> Adjacency:
    """Return a network's adjacency lists, each sorted by neighbour whatever the edges' order."""
    nodes, slots = len(network.priors), SLOTS_PER_EDGE * len(network.sources)
    graph = Adjacency(
        offsets=scratch.zeros(nodes + 1, np.uint32),
        neighbors=scratch.zeros(slots, np.uint32),
        types=scratch.zeros(slots, np.uint8),
        reverse=scratch.zeros(slots, np.uint32),
    )
    fill_adjacency(
        graph,
        read_only(network.sources.astype(np.int32, copy=False).view(np.uint32)),
        read_only(network.targets.astype(np.int32, copy=False).view(np.uint32)),
        read_only(network.edge_types.astype(np.uint8, copy=False)),
        next_slot=scratch.zeros(nodes, np.uint32),
        unsorted_types=scratch.zeros(slots, np.uint8),
    )
    return graph


@kernel
def fill_adjacency(
    graph: Adjacency,
    sources: Indices,
    targets: Indices,
    edge_types: Bytes,
    next_slot: Indices,
    unsorted_types: Bytes,
) -> None:
    """Write the edges into a graph of zeros, and sort each list by neighbour.

    `next_slot`, which is (nodes,), and `unsorted_types`, which is (slots,), are scratch space.
    """
    offsets, neighbors, types, reverse = graph
    nodes, slots = len(next_slot), len(neighbors)
    unsorted_neighbors = reverse  # That array is filled last, so its memory serves twice.
    for edge in range(len(sources)):
        prefetch(offsets, targets[min(edge + PREFETCH_DISTANCE, len(sources) - 1)])
        offsets[sources[edge] + 1] += 1
        offsets[targets[edge] + 1] += 1
    for node in range(nodes):
        offsets[node + 1] += offsets[node]

    # First append each edge to the lists of both its ends, in the order of the edges.
    _rewind(next_slot, offsets)
    for edge in range(len(sources)):
        ends = (sources[edge], targets[edge])
        _prefetch_appends(next_slot, targets, edge, unsorted_neighbors, unsorted_types)
        for side in range(SLOTS_PER_EDGE):
            owner, neighbor = ends[side], ends[side ^ AT_TARGET]
            slot = next_slot[owner]
            next_slot[owner] += 1
            unsorted_neighbors[slot] = neighbor
            unsorted_types[slot] = SLOTS_PER_EDGE * edge_types[edge] + side

    # Visiting the nodes in order and appending each to its neighbours' lists sorts those lists.
    _rewind(next_slot, offsets)
    for node in range(nodes):
        for unsorted_slot in range(offsets[node], offsets[node + 1]):
            _prefetch_appends(next_slot, unsorted_neighbors, unsorted_slot, neighbors, types)
            owner = unsorted_neighbors[unsorted_slot]
            slot = next_slot[owner]
            next_slot[owner] += 1
            neighbors[slot], types[slot] = node, unsorted_types[unsorted_slot] ^ AT_TARGET

    # The lists are sorted, so the n-th slot that names a node is the reverse of its n-th slot.
    _rewind(next_slot, offsets)
    for forward in range(slots):
        prefetch(next_slot, neighbors[min(forward + PREFETCH_DISTANCE, slots - 1)])
        reverse[forward] = next_slot[neighbors[forward]]
        next_slot[neighbors[forward]] += 1


@inline
def _rewind(next_slot: Indices, offsets: Indices) -> None:
    for node in range(len(next_slot)):
        next_slot[node] = offsets[node]


@inline
def _prefetch_appends(
    next_slot: Indices, owners: Indices, step: int, neighbors: Indices, types: Bytes
) -> None:
    """Start loading what later steps need, in a loop that appends to the list of `owners[step]`.

    An owner's next slot is loaded twice as far ahead as the entries that it points to, since
    those cannot be asked for until it is known.
    """
    last = len(owners) - 1
    prefetch(next_slot, owners[min(step + 2 * PREFETCH_DISTANCE, last)])
    slot = next_slot[owners[min(step + PREFETCH_DISTANCE, last)]]
    prefetch(neighbors, slot)
    prefetch(types, slot)
