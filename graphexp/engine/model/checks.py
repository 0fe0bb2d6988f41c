"""What a network must satisfy before a kernel, which checks no bounds, may read it."""

import numpy as np

from graphexp.common.options import MAX_ID_BYTES
from graphexp.engine.jit import kernel
from graphexp.engine.model.arrays import FLOOR, Adjacency, Flags, Floats, Potentials
from graphexp.engine.model.network import MAX_CLASSES, MAX_EDGE_TYPES, Network
from graphexp.errors import InputError, quoted

MAX_COUNT = 2**31 - 8  # Nodes and slots are numbered in 32 bits.


def describe_node(network: Network, node: int) -> str:
    kind = int(np.searchsorted(np.cumsum(list(network.kinds.values())), node, side="right"))
    return f"{list(network.kinds)[kind]} {quoted(network.ids[int(node)])}"


def check_network(network: Network) -> None:
    nodes, classes = sum(network.kinds.values()), len(network.classes)
    if not 2 <= classes <= MAX_CLASSES:
        raise InputError(f"The network has {classes} classes; give 2 to {MAX_CLASSES}.")
    if not 0 < nodes <= MAX_COUNT or len(network.sources) > MAX_COUNT:
        raise InputError(f"A network needs 1 to {MAX_COUNT:,} nodes, and at most as many edges.")
    if network.priors.shape != (nodes, classes) or len(network.ids) != nodes:
        raise InputError(f"Give an id and {classes} prior values for each of the {nodes} nodes.")
    lengths = network.ids.str.len_bytes().fill_null(0)
    bad = (lengths == 0) | (lengths > MAX_ID_BYTES) | network.ids.str.contains("\0", literal=True)
    if bad.any():
        raise InputError(
            f"The id {quoted(network.ids.filter(bad)[0] or '')} is unusable; "
            f"give 1 to {MAX_ID_BYTES} bytes of text without NUL characters."
        )
    valid = np.abs(np.einsum("ij->i", network.priors) - 1) < 1e-6
    if not (valid.all() and network.priors.min() >= 0):
        node = describe_node(network, int(np.argmin(valid & (network.priors >= 0).all(axis=1))))
        raise InputError(f"The prior of {node} is no distribution; give values that sum to 1.")
    _check_potentials(network)
    _check_edges(network, nodes)


def _check_potentials(network: Network) -> None:
    classes = len(network.classes)
    if not 1 <= len(network.potentials) <= MAX_EDGE_TYPES:
        raise InputError(f"Give potentials for 1 to {MAX_EDGE_TYPES} edge types.")
    for name, matrix in network.potentials.items():
        usable = np.isfinite(matrix).all() and matrix.min() >= 0 and matrix.max() > 0
        if matrix.shape != (classes, classes) or not usable:
            raise InputError(
                f"The potential of edge type {quoted(name)} is unusable; give {classes} rows of "
                f"{classes} finite numbers, none negative and not all zero."
            )


def _check_edges(network: Network, nodes: int) -> None:
    columns = (network.sources, network.targets, network.edge_types)
    for column, limit in zip(
        map(np.asarray, columns), (nodes, nodes, len(network.potentials)), strict=True
    ):
        if len(column) != len(network.sources) or ((column < 0) | (column >= limit)).any():
            raise InputError("An edge names a node or an edge type that the network lacks.")
    if (loops := network.sources[network.sources == network.targets]).size:
        raise InputError(f"An edge links {describe_node(network, loops[0])} to itself; remove it.")


def check_evidence(
    network: Network, graph: Adjacency, potentials: Potentials, log_beliefs: Floats
) -> None:
    """Refuse certain priors that the zeros of the potentials set against each other."""
    possible = network.priors > 0
    if potentials.matrices.min() > FLOOR:
        return
    node = _rule_out(graph, potentials, possible)
    if node < 0:
        # A zero only counts as FLOOR, so enough soft evidence could outvote it.
        outvoted = np.flatnonzero(((log_beliefs > np.log(1e-12)) & ~possible).any(axis=1))
        node = int(outvoted[0]) if outvoted.size else -1
    if node >= 0:
        raise InputError(
            f"The evidence contradicts itself at {describe_node(network, node)}: its prior and "
            "its neighbours leave it no class. Correct the priors around it, or replace the zeros "
            "in the priors or potentials with small numbers."
        )


@kernel
def _rule_out(graph: Adjacency, potentials: Potentials, possible: Flags) -> int:
    """Arc consistency. Returns a node with no class left, or -1."""
    nodes, classes = possible.shape
    waiting, queued, count = np.arange(nodes), np.ones(nodes, np.bool_), nodes
    while count:
        count -= 1
        node = waiting[count]
        queued[node] = False
        for slot in range(graph.offsets[node], graph.offsets[node + 1]):
            other, matrix = graph.neighbors[slot], potentials.matrices[graph.types[slot]]
            left = 0
            for y in range(classes):
                supported = False
                for x in range(classes):
                    supported |= possible[node, x] and matrix[x, y] > FLOOR
                if possible[other, y] and not supported:
                    possible[other, y] = False
                    if not queued[other]:
                        queued[other], waiting[count] = True, other
                        count += 1
                left += possible[other, y]
            if left == 0:
                return int(other)
    return -1
