"""Comb: the union of a beam's trees, with BP run on it, since a union can have a cycle."""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.jit import allocating, inline
from graphexp.engine.model.adjacency import link
from graphexp.engine.model.arrays import Floats, Indices
from graphexp.engine.model.sweeps import AUTOMATIC, converge
from graphexp.engine.search.graph import Graph
from graphexp.engine.search.trees import Trees

_TOLERANCE = 1e-12
_MAX_SWEEPS = 1000


class Union(NamedTuple):
    """Nodes are numbered by their first appearance in the beam."""

    nodes: Indices
    parents: Indices
    slots: Indices
    """The graph's slot that leads from each node's parent to it."""
    messages: Floats
    """(nodes, classes): to the parent."""
    edges: Indices
    """(edges, 3): source, target, edge type."""
    belief: Floats
    converged: bool


@allocating
def unite(graph: Graph, trees: Trees, first: int, rows: int) -> Union:
    size, classes = trees.nodes.shape[1], graph.priors.shape[1]
    table = np.zeros((7, rows * size), np.uint32)
    nodes, parents, slots, numbers = table[0], table[1], table[2], table[3]
    sources, targets, types = table[4], table[5], table[6]
    nodes[0], count, links = trees.nodes[first, 0], 1, 0
    for row in range(first, first + rows):
        for at in range(1, trees.sizes[row]):
            parent, slot = numbers[trees.parents[row, at]], trees.slots[row, at]
            numbers[at] = _find(nodes, count, trees.nodes[row, at])
            if numbers[at] == count:
                nodes[count], parents[count], slots[count] = trees.nodes[row, at], parent, slot
                count += 1
            flipped = graph.types[slot] & 1
            source, target = (numbers[at], parent) if flipped else (parent, numbers[at])
            edge = 0
            while edge < links and (sources[edge] != source or targets[edge] != target):
                edge += 1
            sources[edge], targets[edge], types[edge] = source, target, graph.types[slot] >> 1
            links += edge == links

    edges, edge_types = np.zeros((links, 3), np.uint32), np.zeros(links, np.uint8)
    for edge in range(links):
        edges[edge, 0], edges[edge, 1], edges[edge, 2] = sources[edge], targets[edge], types[edge]
        edge_types[edge] = types[edge]
    small = link(count, sources[:links], targets[:links], edge_types)
    priors, messages = np.zeros((count, classes)), np.zeros((2 * links, classes))
    for x in range(classes):
        for node in range(count):
            priors[node, x] = graph.priors[nodes[node], x]
        for slot in range(2 * links):
            messages[slot, x] = 1 / classes
    log_beliefs, change, _ = converge(
        small, priors, graph.potentials, messages, AUTOMATIC, _TOLERANCE, _MAX_SWEEPS
    )

    upwards, belief = np.zeros((count, classes)), np.zeros(classes)
    for x in range(classes):
        belief[x] = math.exp(log_beliefs[0, x])
    for node in range(1, count):
        start = small.offsets[parents[node]]
        at = start + _find(small.neighbors[start:], 2 * links - start, node)
        for x in range(classes):
            upwards[node, x] = messages[at, x]
    return Union(nodes[:count], parents, slots, upwards, edges, belief, change <= _TOLERANCE)


@inline
def _find(values: Indices, count: int, wanted: int) -> int:
    """The first place of a value among the first `count`, or `count`."""
    at = 0
    while at < count and values[at] != wanted:
        at += 1
    return at
