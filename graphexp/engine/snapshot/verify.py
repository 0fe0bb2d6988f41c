"""Checks a snapshot's arrays before any kernel, which checks no bounds, may read them.

Checksums catch accidents. These checks catch a wrong file that comes with a fitting checksum. They
run whenever a snapshot is opened, so they read the arrays in order and gather nothing.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.common.options import MAX_ID_BYTES
from graphexp.engine.graph.arrays import SLOTS_PER_EDGE, Flags, source_slot_type, target_slot_type
from graphexp.engine.snapshot.snapshot import Snapshot
from graphexp.errors import quoted

_BLOCK = 1 << 16  # Nodes are checked this many at a time, so that it takes no memory to speak of.
_INTEGER_BYTES = (1, 2, 4, 8)
_OUT_OF_BOUNDS = "its arrays point outside the graph"


def find_fault(snapshot: Snapshot) -> str | None:
    """Say what is wrong with a snapshot's arrays, as a clause; None if nothing is.

    The manifest's kinds, classes and edge types must already be known to fit a shape.
    """
    if len(snapshot.classes) < 2:
        return "it has fewer than two classes"
    # The ids come first, since the other checks name a node by its id.
    if not _ids_in_bounds(snapshot) or snapshot.arrays["offsets"][0] != 0:
        return _OUT_OF_BOUNDS
    if snapshot.arrays["types"].max() >= SLOTS_PER_EDGE * len(snapshot.potentials):
        return _OUT_OF_BOUNDS
    if snapshot.shape.links:
        return _find_fault_in_links(snapshot)
    if not _lists_in_bounds(snapshot, first_node=0):
        return _OUT_OF_BOUNDS
    if snapshot.arrays["neighbors"].max() >= snapshot.node_count:
        return _OUT_OF_BOUNDS
    return None


def _ids_in_bounds(snapshot: Snapshot) -> bool:
    offsets = snapshot.arrays["id_offsets"][: snapshot.node_count + 1]
    if offsets[0] != 0 or offsets[-1] != snapshot.manifest["id_bytes"]:
        return False
    # An id has at least one byte, and then the NUL that ends it.
    return _first_bad_length(offsets, shortest=2, longest=MAX_ID_BYTES + 1) is None


def _lists_in_bounds(snapshot: Snapshot, *, first_node: int) -> bool:
    """Say whether the lists from this node's on follow one another and end with the last slot."""
    offsets = snapshot.arrays["offsets"][first_node : snapshot.node_count + 1]
    slots = SLOTS_PER_EDGE * snapshot.manifest["edges"]
    # The offsets are unsigned, so lengths that look right could still have wrapped round.
    if offsets[-1] != slots or offsets.max() > slots:
        return False
    return _first_bad_length(offsets, shortest=0, longest=snapshot.node_count) is None


def _first_bad_length(offsets: NDArray[Any], *, shortest: int, longest: int) -> int | None:
    """Find the first entry whose distance to the next offset is not within the limits."""
    for start in range(0, len(offsets) - 1, _BLOCK):
        lengths = np.diff(offsets[start : start + _BLOCK + 1])
        if lengths.min() < shortest or lengths.max() > longest:
            return start + int(np.argmax((lengths < shortest) | (lengths > longest)))
    return None


def _find_fault_in_links(snapshot: Snapshot) -> str | None:
    """Check the lists of a shape that has links. This also keeps every neighbour in bounds."""
    shape, offsets = snapshot.shape, snapshot.arrays["offsets"]
    scored_count, links = snapshot.kinds[shape.scored_kind], len(shape.links)
    node = _first_bad_length(offsets[: scored_count + 1], shortest=links, longest=links)
    if node is not None:
        return f"{_describe_scored_node(snapshot, node)} does not have exactly {links} links"
    if not _lists_in_bounds(snapshot, first_node=scored_count):
        return _OUT_OF_BOUNDS
    for start in range(0, scored_count, _BLOCK):
        fault = _find_fault_in_scored_nodes(snapshot, start, min(start + _BLOCK, scored_count))
        if fault:
            return fault
    return _find_fault_in_linked_nodes(snapshot)


def _find_fault_in_scored_nodes(snapshot: Snapshot, start: int, stop: int) -> str | None:
    """Require each of these nodes to be the source of each link, to a node of the right kind.

    Each has as many slots as there are links. So if no link is missing, none is doubled.
    """
    links = snapshot.shape.links
    slots = slice(len(links) * start, len(links) * stop)
    types, neighbors = snapshot.arrays["types"][slots], snapshot.arrays["neighbors"][slots]
    for edge_type, link in enumerate(links):
        linkable = snapshot.nodes_of(link.target_kind)
        is_link = types == source_slot_type(edge_type)
        is_link &= neighbors >= linkable.start
        is_link &= neighbors < linkable.stop
        has_link = _any_per_row(is_link, row_length=len(links))
        if not has_link.all():
            node = start + int(np.argmin(has_link))
            return (
                f"{_describe_scored_node(snapshot, node)} has no valid link to a {link.target_kind}"
            )
    return None


def _any_per_row(flags: Flags, *, row_length: int) -> Flags:
    """Cut the flags into rows, and say of each row whether any of its flags is set."""
    if row_length in _INTEGER_BYTES:
        # numpy is slow along short rows. Read as one integer, a row is 0 only if no flag is set.
        return flags.view(f"u{row_length}") != 0
    return np.asarray(flags.reshape(-1, row_length).any(axis=1))


def _find_fault_in_linked_nodes(snapshot: Snapshot) -> str | None:
    """Require each linked kind to list only scored nodes, as the target of its own edge type."""
    shape, arrays = snapshot.shape, snapshot.arrays
    scored_count = snapshot.kinds[shape.scored_kind]
    # The slice includes the spare slots, which hold 0.
    if arrays["neighbors"][len(shape.links) * scored_count :].max() >= scored_count:
        kinds = " or ".join(link.target_kind for link in shape.links)
        return f"a {kinds} has a neighbour that is not a {shape.scored_kind}"
    if snapshot.manifest["edges"] != len(shape.links) * scored_count:
        return f"it has edges other than its {shape.scored_kind}s' links"
    for edge_type, link in enumerate(shape.links):
        nodes = snapshot.nodes_of(link.target_kind)
        types = arrays["types"][arrays["offsets"][nodes.start] : arrays["offsets"][nodes.stop]]
        expected = target_slot_type(edge_type)
        if len(types) != scored_count or types.min() != expected or types.max() != expected:
            return f"its {link.target_kind}s do not list one link for each {shape.scored_kind}"
    return None


def _describe_scored_node(snapshot: Snapshot, node: int) -> str:
    return f"the {snapshot.shape.scored_kind} {quoted(snapshot.index.id_of(node))}"
