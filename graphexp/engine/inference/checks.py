"""What a network must satisfy before a kernel, which checks no bounds, may read it."""

import numpy as np

from graphexp.common.options import MAX_ID_BYTES
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Bytes, Flags, Floats, Ints
from graphexp.engine.graph.shape import REQUIRED_LINKS, describe_misfit
from graphexp.engine.inference.network import MAX_CLASSES, MAX_EDGE_TYPES, Network
from graphexp.errors import InputError, quoted

MAX_COUNT = 2**31 - 8  # Nodes and slots are numbered in 32 bits.
PRIOR_SUM_TOLERANCE = 1e-6
"""How far from 1 the sum of a node's prior may be."""


def check_network(network: Network) -> None:
    """Raise an `InputError` for a network that is malformed or does not fit its shape."""
    _check_sizes(network)
    misfit = describe_misfit(network.kinds, network.classes, list(network.detector.potentials))
    if misfit:
        raise InputError(f"The network cannot be built: {misfit}.")
    _check_ids(network)
    _check_priors(network)
    _check_potentials(network)
    _check_edges(network)
    _check_links(network)


def has_usable_entries(potential: Floats) -> bool:
    """Say whether a potential's entries are finite, with none negative and not all zero."""
    return bool(np.isfinite(potential).all() and potential.min() >= 0 and potential.max() > 0)


def _check_sizes(network: Network) -> None:
    nodes, classes = sum(network.kinds.values()), len(network.classes)
    if not 2 <= classes <= MAX_CLASSES:
        raise InputError(f"The network has {classes} classes; give 2 to {MAX_CLASSES}.")
    if not 0 < nodes <= MAX_COUNT or len(network.sources) > MAX_COUNT:
        raise InputError(f"A network needs 1 to {MAX_COUNT:,} nodes, and at most as many edges.")
    if network.priors.shape != (nodes, classes) or len(network.ids) != nodes:
        raise InputError(f"Give an id and {classes} prior values for each of the {nodes} nodes.")


def _check_ids(network: Network) -> None:
    for nodes in scratch.blocks(len(network.ids)):
        ids = network.ids[nodes]
        lengths = ids.str.len_bytes().fill_null(0)
        unusable = (lengths == 0) | (lengths > MAX_ID_BYTES) | ids.str.contains("\0", literal=True)
        if unusable.any():
            raise InputError(
                f"The id {quoted(ids.filter(unusable)[0] or '')} is unusable; "
                f"give 1 to {MAX_ID_BYTES} bytes of text without NUL characters."
            )


def _check_priors(network: Network) -> None:
    for nodes in scratch.blocks(len(network.priors)):
        priors = network.priors[nodes]
        sums = np.einsum("ij->i", priors)  # On short rows this is faster than `sum`.
        sums_to_one = np.abs(sums - 1) < PRIOR_SUM_TOLERANCE
        if sums_to_one.all() and priors.min() >= 0:
            continue
        node = nodes.start + int(np.argmin(sums_to_one & (priors >= 0).all(axis=1)))
        raise InputError(
            f"The prior of {network.describe_node(node)} is not a set of probabilities; give "
            "values from 0 to 1 that sum to 1."
        )


def _check_potentials(network: Network) -> None:
    classes = len(network.classes)
    if not 1 <= len(network.detector.potentials) <= MAX_EDGE_TYPES:
        raise InputError(f"Give potentials for 1 to {MAX_EDGE_TYPES} edge types.")
    for name, matrix in network.detector.potentials.items():
        if matrix.shape != (classes, classes) or not has_usable_entries(matrix):
            raise InputError(
                f"The potential of edge type {quoted(name)} is unusable; give {classes} rows of "
                f"{classes} finite numbers, none negative and not all zero."
            )


def _check_edges(network: Network) -> None:
    nodes, edges = len(network.ids), len(network.sources)
    for column, limit in (
        (network.sources, nodes),
        (network.targets, nodes),
        (network.edge_types, len(network.detector.potentials)),
    ):
        if len(column) != edges or column.min(initial=0) < 0 or column.max(initial=0) >= limit:
            raise InputError("An edge names a node or an edge type that the network lacks.")
    is_loop = scratch.by_blocks(np.equal, network.sources, network.targets)
    if is_loop.any():
        node = network.describe_node(network.sources[np.argmax(is_loop)])
        raise InputError(f"An edge links {node} to itself; remove it.")


def _check_links(network: Network) -> None:
    """Require each review to have the links that the shape asks for, and no other edge."""
    # An edge of the wrong type or direction also leaves a link missing, so it is looked for first.
    for edge_type, link in enumerate(network.shape.links):
        _check_link_ends(network, edge_type, link)
    for edge_type, link in enumerate(network.shape.links):
        _check_link_counts(network, edge_type, link)


def _check_link_ends(network: Network, edge_type: int, link: str) -> None:
    scored_kind = network.shape.scored_kind
    scored, linkable = network.nodes_of(scored_kind), network.nodes_of(link)

    def is_wrong(sources: Ints, targets: Ints, edge_types: Bytes) -> Flags:
        is_outside = (targets < linkable.start) | (targets >= linkable.stop)
        return (is_outside | (sources >= scored.stop)) & (edge_types == edge_type)

    wrong = scratch.by_blocks(is_wrong, network.sources, network.targets, network.edge_types)
    if not wrong.any():
        return
    edge = np.argmax(wrong)
    source, target = int(network.sources[edge]), int(network.targets[edge])
    is_reversed = source in linkable and target in scored
    remedy = "Swap its source and target." if is_reversed else "Correct its ends or its type."
    raise InputError(
        f"An edge of the type {quoted(link)} leads from {network.describe_node(source)} "
        f"to {network.describe_node(target)}, but must lead from a {scored_kind} to a "
        f"{link}. {remedy}"
    )


def _check_link_counts(network: Network, edge_type: int, link: str) -> None:
    scored_kind = network.shape.scored_kind
    scored_count = network.kinds[scored_kind]
    counts = scratch.zeros(scored_count, np.int32)
    for edges in scratch.blocks(len(network.sources)):
        sources = network.sources[edges][network.edge_types[edges] == edge_type]
        np.add.at(counts, sources, np.int32(1))
    least = 1 if link in REQUIRED_LINKS else 0
    if counts.min() >= least and counts.max() <= 1:
        return
    node = int(np.argmax(scratch.by_blocks(lambda count: (count < least) | (count > 1), counts)))
    found = "no link" if counts[node] == 0 else f"{counts[node]:,} links"
    raise InputError(
        f"The {network.describe_node(node)} has {found} to a {link}; "
        f"give every {scored_kind} {'exactly' if least else 'at most'} one."
    )
