"""Starts to load what the next targets will need. On a large graph, a search waits for memory."""

from graphexp.engine.graph.arrays import Indices
from graphexp.engine.graph.prefetch import CACHED_SLOTS, prefetch
from graphexp.engine.graph.view import Graph, slots_of
from graphexp.engine.jit import inline

# How much is prefetched: so many targets, so many neighbours of each, and so many nodes from each
# end of those neighbours' lists.
_PREFETCHED_TARGETS = 3
_PREFETCHED_NEIGHBORS = 2
_PREFETCHED_FROM_EACH_END = 4


@inline
def prefetch_coming_targets(
    graph: Graph, targets: Indices, index: int, reads_messages: bool
) -> None:
    """Start loading what the searches after the one at `index` will read first.

    A target goes through three stages as it comes closer. Each reads what the one before loaded.
    A search either `reads_messages`, as GE-L does, or else leaf odds and runs.
    """
    if len(graph.neighbors) <= CACHED_SLOTS or index + _PREFETCHED_TARGETS >= len(targets):
        return
    # Three targets ahead, load the neighbours.
    for slot in _first_slots(graph, targets[index + _PREFETCHED_TARGETS]):
        _prefetch_node(graph, graph.neighbors[slot])
    # Two ahead, load both ends of their lists.
    for slot in _first_slots(graph, targets[index + 2]):
        first, end = slots_of(graph, graph.neighbors[slot])
        for outer_slot in (first, end - 1):
            prefetch(graph.neighbors, outer_slot)
            prefetch(graph.types, outer_slot)
            if reads_messages:
                prefetch(graph.messages, outer_slot)
            else:
                prefetch(graph.leaf_odds, outer_slot)
                prefetch(graph.runs, outer_slot)
    # One ahead, load the nodes that those ends lead to.
    for slot in _first_slots(graph, targets[index + 1]):
        first, end = slots_of(graph, graph.neighbors[slot])
        for step in range(min(end - first, _PREFETCHED_FROM_EACH_END)):
            _prefetch_node(graph, graph.neighbors[first + step])
            _prefetch_node(graph, graph.neighbors[end - 1 - step])


@inline
def _first_slots(graph: Graph, node: int) -> range:
    first, end = slots_of(graph, node)
    return range(first, min(first + _PREFETCHED_NEIGHBORS, end))


@inline
def _prefetch_node(graph: Graph, node: int) -> None:
    prefetch(graph.offsets, node)
    prefetch(graph.priors, node)
