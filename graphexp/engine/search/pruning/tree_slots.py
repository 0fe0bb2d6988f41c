"""Finds the slots that lead from one node of a tree to another, without reading a hub's list."""

from graphexp.engine.graph.arrays import AT_TARGET, Floats, Ints
from graphexp.engine.graph.view import Graph, degree_of, is_binary, row_of, slots_of
from graphexp.engine.inference.sweeps import clip_odds, compute_message
from graphexp.engine.jit import as_int64, inline
from graphexp.engine.search.candidates.scan import first_slot_from_odds
from graphexp.engine.search.trees.rows import Trees
from graphexp.engine.search.trees.scoring import ScoringBuffers

_NO_SLOT = -1
_SHORT_LIST = 32  # Reading this many neighbours costs no more than working out where to look.


@inline
def list_slots_taken_by_newest(
    graph: Graph, buffers: ScoringBuffers, trees: Trees, row: int, taken_slots: Ints
) -> int:
    """Write the slots of all edges between a tree's newest node and its others, at both their ends.

    Returns their number, which is less than twice the tree's size.
    """
    newest = trees.sizes[row] - 1
    count = 0
    for position in range(newest):
        for owner, neighbor in ((position, newest), (newest, position)):
            if owner == trees.parents[row, newest]:
                slot = as_int64(trees.slots[row, newest])
            else:
                nodes = trees.nodes[row]
                slot = _slot_between(graph, nodes[owner], nodes[neighbor], buffers.scratch[0])
            if slot != _NO_SLOT:
                taken_slots[count] = slot
                count += 1
    return count


@inline
def _slot_between(graph: Graph, owner: int, neighbor: int, leaf_message: Floats) -> int:
    """Return the neighbour's slot in the owner's list, or `_NO_SLOT`. Overwrites `leaf_message`."""
    first, end = slots_of(graph, owner)
    start = first
    if end - first > max(_SHORT_LIST, degree_of(graph, neighbor)):
        neighbor_first, neighbor_end = slots_of(graph, neighbor)
        slot_back = _find(graph, owner, neighbor_first, neighbor_end)
        if slot_back == _NO_SLOT:
            return _NO_SLOT
        if is_binary(graph):  # The list ascends in leaf odds, so those say where the run starts.
            prior = graph.priors[row_of(graph, neighbor)]
            slot_type = graph.types[slot_back] ^ AT_TARGET
            compute_message(graph.potentials, slot_type, prior, leaf_message)
            odds = clip_odds(leaf_message[1] / leaf_message[0])
            start = first_slot_from_odds(graph.leaf_odds, odds, first, end)
    slot = _find(graph, neighbor, start, end)
    # On a live graph, the stored odds may differ in their last digit.
    return slot if slot != _NO_SLOT else _find(graph, neighbor, first, start)


@inline
def _find(graph: Graph, neighbor: int, first: int, end: int) -> int:
    for slot in range(first, end):
        if graph.neighbors[slot] == neighbor:
            return slot
    return _NO_SLOT
