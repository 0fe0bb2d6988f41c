"""Edge lists to adjacency lists, in linear time."""

import numpy as np

from graphexp.engine.jit import inline, kernel
from graphexp.engine.model.arrays import Adjacency, Bytes, Indices, frozen
from graphexp.engine.model.memory import AHEAD, prefetch, use_huge_pages
from graphexp.engine.model.network import Network


def adjacency_of(network: Network) -> Adjacency:
    """Lists sorted by neighbour, whatever the order of the edges."""
    return link(
        len(network.priors),
        frozen(network.sources.astype(np.uint32)),
        frozen(network.targets.astype(np.uint32)),
        frozen(network.edge_types.astype(np.uint8)),
    )


@kernel
def link(nodes: int, sources: Indices, targets: Indices, edge_types: Bytes) -> Adjacency:
    slots = 2 * len(sources)
    offsets = np.zeros(nodes + 1, np.uint32)
    for edge in range(len(sources)):
        offsets[sources[edge] + 1] += 1
        offsets[targets[edge] + 1] += 1
    for node in range(nodes):
        offsets[node + 1] += offsets[node]

    unsorted, unsorted_types = np.empty(slots, np.uint32), np.empty(slots, np.uint8)
    neighbors, types = np.empty(slots, np.uint32), np.empty(slots, np.uint8)
    for numbers, small in ((unsorted, unsorted_types), (neighbors, types)):
        use_huge_pages(numbers)
        use_huge_pages(small)
    cursor = offsets.copy()
    for edge in range(len(sources)):
        ends = (sources[edge], targets[edge])
        _fetch(cursor, targets, edge, unsorted, unsorted_types)
        for side in range(2):
            slot = cursor[ends[side]]
            cursor[ends[side]] += 1
            unsorted[slot], unsorted_types[slot] = ends[1 - side], 2 * edge_types[edge] + side

    # Visiting the nodes in order and appending each to its neighbours' lists sorts those lists.
    cursor = offsets.copy()
    for node in range(nodes):
        for old in range(offsets[node], offsets[node + 1]):
            _fetch(cursor, unsorted, old, neighbors, types)
            slot = cursor[unsorted[old]]
            cursor[unsorted[old]] += 1
            neighbors[slot], types[slot] = node, unsorted_types[old] ^ 1

    reverse = unsorted
    cursor = offsets.copy()
    for old in range(slots):
        prefetch(cursor, neighbors[min(old + AHEAD, slots - 1)])
        reverse[old] = cursor[neighbors[old]]
        cursor[neighbors[old]] += 1
    return Adjacency(offsets, neighbors, types, reverse)


@inline
def _fetch(cursor: Indices, owners: Indices, at: int, numbers: Indices, types: Bytes) -> None:
    """Ask for a coming owner's cursor, and for the places that a nearer one's points at."""
    prefetch(cursor, owners[min(at + 2 * AHEAD, len(owners) - 1)])
    slot = cursor[owners[min(at + AHEAD, len(owners) - 1)]]
    prefetch(numbers, slot)
    prefetch(types, slot)
