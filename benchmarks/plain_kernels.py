"""Compiled baselines: the same searches, with a BP run for every candidate and nothing skipped.

They are meant to be hard to beat. BP on a tree is one pass towards the target, nothing is allocated
per candidate, and two classes get scalar code.
"""

import numpy as np
from numba import njit

from graphexp.engine.graph.arrays import Floats, Indices, read_only
from graphexp.engine.graph.view import Graph, is_binary, slots_of
from graphexp.engine.inference.sweeps import compute_message
from graphexp.engine.jit import as_int64, inline
from graphexp.engine.search.candidates.beam import BEAM_HALVES, other_half
from graphexp.engine.search.candidates.shortlist import (
    Candidate,
    Shortlist,
    build_listed_trees,
    clear,
    insert,
    new_shortlist,
    qualifies,
)
from graphexp.engine.search.trees.distance import binary_distance, distance
from graphexp.engine.search.trees.rows import (
    NOT_IN_TREE,
    Trees,
    add_leaf,
    edge_key,
    new_trees,
    position_of,
    start_tree,
    tree_key,
)
from graphexp.engine.search.trees.scoring import (
    ScoringBuffers,
    load_target_belief,
    new_scoring_buffers,
)

_baseline = njit(nogil=True, error_model="numpy")


@inline
def _distance_by_bp(graph: Graph, buffers: ScoringBuffers, trees: Trees, row: int) -> float:
    size, classes, products = trees.sizes[row], graph.priors.shape[1], buffers.products
    if is_binary(graph):
        for position in range(size):
            prior = graph.priors[trees.nodes[row, position]]
            products[position, 0], products[position, 1] = prior[0], prior[1]
        for position in range(size - 1, 0, -1):
            potential = graph.potentials.matrices[graph.types[trees.slots[row, position]]]
            parent = trees.parents[row, position]
            product0, product1 = products[position, 0], products[position, 1]
            products[parent, 0] *= potential[0, 0] * product0 + potential[0, 1] * product1
            products[parent, 1] *= potential[1, 0] * product0 + potential[1, 1] * product1
        return binary_distance(buffers.goal, products[0, 0], products[0, 1])
    message = buffers.messages[0]
    for position in range(size):
        for x in range(classes):
            products[position, x] = graph.priors[trees.nodes[row, position], x]
    for position in range(size - 1, 0, -1):
        compute_message(
            graph.potentials, graph.types[trees.slots[row, position]], products[position], message
        )
        for x in range(classes):
            products[trees.parents[row, position], x] *= message[x]
    return distance(buffers.goal, products[0])


@_baseline
def greedy(graph: Graph, targets: Indices, size: int, width: int) -> Floats:
    """Return each target's best distance by GE-G with a beam of `width` trees of `size` nodes.

    Ties go by the order of the adjacency lists.
    """
    distances = np.zeros(len(targets))
    beam, shortlist = new_trees(BEAM_HALVES * width, size), new_shortlist(width)
    buffers = new_scoring_buffers(size, graph.priors.shape[1])
    for index, target in enumerate(targets):
        load_target_belief(graph, buffers, target)
        first_row, tree_count = 0, 1
        start_tree(beam, first_row, target)
        beam.distances[first_row] = _distance_by_bp(graph, buffers, beam, first_row)
        for _ in range(1, size):
            clear(shortlist)
            for row in range(first_row, first_row + tree_count):
                _try_every_leaf(graph, buffers, beam, row, shortlist)
            next_first_row = other_half(width, first_row)
            next_tree_count = build_listed_trees(graph, shortlist, beam, next_first_row)
            if next_tree_count == 0:
                break
            first_row, tree_count = next_first_row, next_tree_count
        distances[index] = beam.distances[first_row]
    return distances


@inline
def _try_every_leaf(
    graph: Graph, buffers: ScoringBuffers, beam: Trees, row: int, shortlist: Shortlist
) -> None:
    key = tree_key(beam, row)
    for position in range(beam.sizes[row]):
        first, end = slots_of(graph, beam.nodes[row, position])
        for slot in range(first, end):
            if position_of(beam, row, graph.neighbors[slot]) == NOT_IN_TREE:
                add_leaf(graph, beam, row, position, slot)
                score = _distance_by_bp(graph, buffers, beam, row)
                beam.sizes[row] -= 1
                if qualifies(shortlist, score):
                    insert(shortlist, score, Candidate(key + edge_key(slot), row, position, slot))


@_baseline
def enumerate_trees(graph: Graph, targets: Indices, size: int) -> Floats:
    """Return each target's least distance over all trees of at most `size` nodes."""
    distances, tree = np.zeros(len(targets)), new_trees(1, size)
    buffers = new_scoring_buffers(size, graph.priors.shape[1])
    for index, target in enumerate(targets):
        load_target_belief(graph, buffers, target)
        start_tree(tree, 0, target)
        distances[index] = _least_distance(graph, buffers, tree, size)
    return distances


@inline
def _least_distance(graph: Graph, buffers: ScoringBuffers, tree: Trees, size_limit: int) -> float:
    """Meet each tree once, with its nodes in breadth-first order. `tree` has a single row."""
    least = _distance_by_bp(graph, buffers, tree, 0)
    # The next node to try is the neighbour in `slot`, below the position `parent`.
    parent = 0
    slot = as_int64(graph.offsets[tree.nodes[0, parent]])
    while True:
        size = tree.sizes[0]
        if parent == size or size == size_limit:
            # Remove the newest node, and go on from the slot after it.
            if size == 1:
                return least
            tree.sizes[0] -= 1
            parent = as_int64(tree.parents[0, size - 1])
            slot = as_int64(tree.slots[0, size - 1]) + 1
        elif slot == graph.offsets[tree.nodes[0, parent] + 1]:
            parent += 1
            slot = as_int64(graph.offsets[tree.nodes[0, min(parent, size - 1)]])
        else:
            if position_of(tree, 0, graph.neighbors[slot]) == NOT_IN_TREE:
                add_leaf(graph, tree, 0, parent, slot)
                least = min(least, _distance_by_bp(graph, buffers, tree, 0))
            slot += 1


def sorted_by_id(graph: Graph) -> Graph:
    """Return the graph with each adjacency list in id order, so that `greedy` breaks ties by id.

    Only `neighbors` and `types` are sorted, which is all that the baselines read of a slot.
    """
    offsets = graph.offsets
    owners = np.repeat(np.arange(len(graph.ends)), np.diff(offsets))
    order = np.lexsort((graph.neighbors[: len(owners)], owners))
    neighbors, types = read_only(graph.neighbors[order]), read_only(graph.types[order])
    return graph._replace(neighbors=neighbors, types=types)
