"""Finds evidence that contradicts itself: certain priors that no choice of classes can satisfy."""

import numpy as np

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import (
    ZERO_FLOOR,
    Adjacency,
    Flags,
    Floats,
    Ints,
    Potentials,
    orient_potentials,
)
from graphexp.engine.inference.network import Network
from graphexp.engine.jit import as_int64, kernel
from graphexp.errors import InputError

_NO_NODE = -1
_NEGLIGIBLE_BELIEF = 1e-12


def check_evidence(network: Network, graph: Adjacency, log_beliefs: Floats) -> None:
    """Raise an `InputError` if the zeros in the priors and potentials leave some node no class.

    `log_beliefs` is BP's result on this network.
    """
    if all(matrix.min() > 0 for matrix in network.detector.potentials.values()):
        return
    # Only a true zero rules a class out, so every other entry counts as 1 here.
    potentials = orient_potentials(
        np.sign(matrix) for matrix in network.detector.potentials.values()
    )
    possible = scratch.by_blocks(lambda priors: priors > 0, network.priors)
    stack, on_stack = scratch.zeros(len(possible), np.int64), scratch.zeros(len(possible), np.bool_)
    node = _rule_out_classes(graph, potentials, possible, stack, on_stack)
    if node == _NO_NODE:
        misled = scratch.by_blocks(_believes_the_impossible, log_beliefs, possible)
        if not misled.any():
            return
        node = int(np.argmax(misled))
    raise InputError(
        f"The evidence contradicts itself at {network.describe_node(node)}: its prior and "
        "its neighbours leave it no class. Correct the priors around it, or replace the zeros "
        "in the priors or potentials with small numbers."
    )


def _believes_the_impossible(log_beliefs: Floats, possible: Flags) -> Flags:
    """BP takes a zero as ZERO_FLOOR, so enough soft evidence can favour an impossible class."""
    believed = log_beliefs > np.log(_NEGLIGIBLE_BELIEF)
    return np.asarray((believed & ~possible).any(axis=1))


@kernel
def _rule_out_classes(
    graph: Adjacency, potentials: Potentials, possible: Flags, stack: Ints, on_stack: Flags
) -> int:
    """Clear each class in `possible` that no possible class of some neighbour can go with.

    This is the arc consistency algorithm, and `possible` is (nodes, classes). It returns the first
    node that is left with no class, or `_NO_NODE`. The last two arguments are scratch space.
    """
    nodes, classes = possible.shape
    stack_size = nodes
    for node in range(nodes):
        stack[node], on_stack[node] = node, True
    while stack_size:
        stack_size -= 1
        node = as_int64(stack[stack_size])
        on_stack[node] = False
        for slot in range(graph.offsets[node], graph.offsets[node + 1]):
            neighbor, matrix = graph.neighbors[slot], potentials.matrices[graph.types[slot]]
            has_class_left = False
            for y in range(classes):
                supported = False
                for x in range(classes):
                    supported |= possible[node, x] and matrix[x, y] > ZERO_FLOOR
                if possible[neighbor, y] and not supported:
                    possible[neighbor, y] = False
                    if not on_stack[neighbor]:
                        on_stack[neighbor], stack[stack_size] = True, neighbor
                        stack_size += 1
                has_class_left |= possible[neighbor, y]
            if not has_class_left:
                return int(neighbor)
    return _NO_NODE
