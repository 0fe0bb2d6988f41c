"""Compiled baselines: the same searches, with a BP run for every candidate and nothing skipped.

They are meant to be hard to beat. BP on a tree is one pass towards the target, nothing is allocated
per candidate, and two classes get scalar code.
"""

import numpy as np
from numba import njit

from graphexp.engine.jit import inline
from graphexp.engine.model.sweeps import send
from graphexp.engine.search.scoring import aim, binary_distance, distance, new_work
from graphexp.engine.search.shortlist import bar, clear, grow, new_shortlist, offer
from graphexp.engine.search.trees import (
    attach,
    beats,
    edge_key,
    new_trees,
    plant,
    position_of,
    tree_key,
)


@inline
def bp_distance(graph, work, trees, row):
    size, classes, products = trees.sizes[row], graph.priors.shape[1], work.products
    if classes == 2:
        for at in range(size):
            node = trees.nodes[row, at]
            products[at, 0], products[at, 1] = graph.priors[node, 0], graph.priors[node, 1]
        for at in range(size - 1, 0, -1):
            psi = graph.potentials.matrices[graph.types[trees.slots[row, at]]]
            parent, h0, h1 = trees.parents[row, at], products[at, 0], products[at, 1]
            products[parent, 0] *= psi[0, 0] * h0 + psi[0, 1] * h1
            products[parent, 1] *= psi[1, 0] * h0 + psi[1, 1] * h1
        return binary_distance(work, products[0, 0], products[0, 1])
    message = work.messages[0]
    for at in range(size):
        for x in range(classes):
            products[at, x] = graph.priors[trees.nodes[row, at], x]
    for at in range(size - 1, 0, -1):
        send(graph.potentials, graph.types[trees.slots[row, at]], products[at], message)
        for x in range(classes):
            products[trees.parents[row, at], x] *= message[x]
    return distance(work.goal, products[0])


@njit(nogil=True, error_model="numpy")
def greedy(graph, targets, size, width):
    """Each target's best distance. Ties go by the order of the adjacency lists."""
    result, beam = np.zeros(len(targets)), new_trees(2 * width, size)
    work, shortlist = new_work(size, graph.priors.shape[1]), new_shortlist(width)
    for index, target in enumerate(targets):
        aim(graph, work, target)
        plant(beam, 0, target)
        first, count, beam.distances[0] = 0, 1, bp_distance(graph, work, beam, 0)
        for _ in range(1, size):
            clear(shortlist)
            for row in range(first, first + count):
                _try_each(graph, work, beam, row, shortlist)
            grown = grow(graph, shortlist, beam, width - first)
            if grown == 0:
                break
            first, count = width - first, grown
        result[index] = beam.distances[first]
    return result


@inline
def _try_each(graph, work, beam, row, shortlist):
    key = tree_key(beam, row)
    for at in range(beam.sizes[row]):
        node = beam.nodes[row, at]
        for slot in range(graph.offsets[node], graph.offsets[node + 1]):
            if position_of(beam, row, graph.neighbors[slot]) < 0:
                attach(graph, beam, row, at, slot)
                score = bp_distance(graph, work, beam, row)
                beam.sizes[row] -= 1
                if beats(score, bar(shortlist)):
                    offer(shortlist, score, (key + edge_key(slot), row, at, slot))


@njit(nogil=True, error_model="numpy")
def enumerate_trees(graph, targets, size):
    """Each target's least distance over all trees within the size, each tree met once."""
    result, tree = np.zeros(len(targets)), new_trees(1, size)
    work = new_work(size, graph.priors.shape[1])
    for index, target in enumerate(targets):
        aim(graph, work, target)
        plant(tree, 0, target)
        result[index] = _enumerate(graph, work, tree, size)
    return result


@inline
def _enumerate(graph, work, tree, size):
    best, at, slot = bp_distance(graph, work, tree, 0), 0, graph.offsets[tree.nodes[0, 0]] + 0
    while True:
        count = tree.sizes[0]
        if at == count or count == size:
            if count == 1:
                return best
            tree.sizes[0] -= 1
            at, slot = tree.parents[0, count - 1] + 0, tree.slots[0, count - 1] + 1
        elif slot == graph.offsets[tree.nodes[0, at] + 1]:
            at += 1
            slot = graph.offsets[tree.nodes[0, min(at, count - 1)]] + 0
        else:
            if position_of(tree, 0, graph.neighbors[slot]) < 0:
                attach(graph, tree, 0, at, slot)
                best = min(best, bp_distance(graph, work, tree, 0))
            slot += 1


def sorted_by_id(graph):
    """The same graph with each adjacency list in id order, so that `greedy` breaks ties by id."""
    offsets = graph.offsets[: graph.stored + 1]
    owners = np.repeat(np.arange(graph.stored), np.diff(offsets))
    order = np.lexsort((graph.neighbors[: len(owners)], owners))
    neighbors, types = graph.neighbors[order], graph.types[order]
    neighbors.flags.writeable = types.flags.writeable = False
    return graph._replace(neighbors=neighbors, types=types)
