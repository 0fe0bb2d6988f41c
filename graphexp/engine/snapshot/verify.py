"""Checks a snapshot's arrays before any kernel, which checks no bounds, may read them.

Checksums catch accidents. These checks catch a wrong file that comes with a fitting checksum. They
run whenever a snapshot is opened, so they read the arrays in order.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.common.options import MAX_ID_BYTES
from graphexp.engine.graph.arrays import SLOTS_PER_EDGE, Indices, source_slot_type, target_slot_type
from graphexp.engine.graph.shape import REQUIRED_LINKS
from graphexp.engine.snapshot.snapshot import Snapshot
from graphexp.errors import quoted

_BLOCK = 1 << 15  # Nodes are checked this many at a time, so that it takes no memory to speak of.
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
    if snapshot.arrays["types"].max(initial=0) >= SLOTS_PER_EDGE * len(
        snapshot.arrays["potentials"]
    ):
        return _OUT_OF_BOUNDS
    if snapshot.shape.links:
        return _find_fault_in_links(snapshot)
    if not _lists_in_bounds(snapshot, first_node=0):
        return _OUT_OF_BOUNDS
    if snapshot.arrays["neighbors"].max(initial=0) >= snapshot.node_count:
        return _OUT_OF_BOUNDS
    return None


def _ids_in_bounds(snapshot: Snapshot) -> bool:
    offsets = snapshot.arrays["id_offsets"]
    if offsets[0] != 0 or offsets[-1] != snapshot.manifest["id_bytes"]:
        return False
    # An id has at least one byte, and then the NUL that ends it.
    return _first_bad_length(offsets, shortest=2, longest=MAX_ID_BYTES + 1) is None


def _lists_in_bounds(snapshot: Snapshot, *, first_node: int) -> bool:
    """Say whether the lists from this node's on follow one another and end with the last slot."""
    offsets = snapshot.arrays["offsets"][first_node:]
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
    """Check the lists of a review network. This also keeps every neighbour in bounds."""
    reviews, least = snapshot.kinds["review"], len(REQUIRED_LINKS)
    offsets = snapshot.arrays["offsets"][: reviews + 1]
    node = _first_bad_length(offsets, shortest=least, longest=len(snapshot.shape.links))
    if node is not None:
        return f"{_describe_review(snapshot, node)} has too few or too many links"
    if not _lists_in_bounds(snapshot, first_node=reviews):
        return _OUT_OF_BOUNDS
    for start in range(0, reviews, _BLOCK):
        if fault := _find_fault_in_reviews(snapshot, start, offsets[start : start + _BLOCK + 1]):
            return fault
    return _find_fault_in_linked_nodes(snapshot)


def _find_fault_in_reviews(snapshot: Snapshot, first: int, offsets: Indices) -> str | None:
    """Require each slot of some reviews to be a link of its own, to a node of the right kind."""
    slots = slice(offsets[0], offsets[-1])
    types, neighbors = snapshot.arrays["types"][slots], snapshot.arrays["neighbors"][slots]
    bits = np.zeros(len(types), np.uint32)
    for link, kind in enumerate(snapshot.shape.links):
        linkable = snapshot.nodes_of(kind)
        is_link = types == source_slot_type(link)
        is_link &= neighbors >= linkable.start
        is_link &= neighbors < linkable.stop
        bits |= is_link * np.uint32(1 << link)
    links = np.bitwise_or.reduceat(bits, offsets[:-1] - offsets[0])
    for link, kind in enumerate(REQUIRED_LINKS):
        if not (has_link := links & (1 << link)).all():
            review = _describe_review(snapshot, first + int(np.argmin(has_link)))
            return f"{review} has no valid link to a {kind}"
    if not (is_whole := np.bitwise_count(links) == np.diff(offsets)).all():
        return f"{_describe_review(snapshot, first + int(np.argmin(is_whole)))} has an invalid link"
    return None


def _find_fault_in_linked_nodes(snapshot: Snapshot) -> str | None:
    """Require each linked kind to list only reviews, as the target of its own edge type."""
    offsets, reviews = snapshot.arrays["offsets"], snapshot.kinds["review"]
    if offsets[reviews] != snapshot.manifest["edges"]:
        return "it has edges other than its reviews' links"
    for link, kind in enumerate(snapshot.shape.links):
        nodes = snapshot.nodes_of(kind)
        slots = slice(offsets[nodes.start], offsets[nodes.stop])
        if snapshot.arrays["neighbors"][slots].max(initial=0) >= reviews:
            return f"a {kind} has a neighbour that is not a review"
        types, expected = snapshot.arrays["types"][slots], target_slot_type(link)
        has_other_types = types.min(initial=expected) != types.max(initial=expected)
        if has_other_types or (kind in REQUIRED_LINKS and len(types) != reviews):
            return f"its {kind}s do not list one link for each review"
    return None


def _describe_review(snapshot: Snapshot, node: int) -> str:
    return f"the review {quoted(snapshot.index.id_of(node))}"
