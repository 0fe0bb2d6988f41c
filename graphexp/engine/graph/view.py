"""A graph as the search kernels see it: a snapshot, and on a live graph the nodes that changed.

A node's numbers are in a *row* of the arrays. That is the node's own number, unless an event has
changed or added the node. Such a node has a row after the snapshot's, and if its list has changed,
slots after the snapshot's.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.graph.arrays import (
    AT_TARGET,
    SLOTS_PER_EDGE,
    Bytes,
    Floats,
    Indices,
    Ints,
    Potentials,
    orient_potentials,
    read_only,
)
from graphexp.engine.graph.shape import NO_LINK
from graphexp.engine.jit import as_int64, inline, routine

THE_REVIEW_ITSELF = -1
"""In a loop over a review and its links, it comes before the first link."""
NO_SLOT = -1
EMPTY_BUCKET = 0
NODE_SHIFT = 32
"""A bucket of `Graph.changed_rows` holds a node above this many bits, and its row in them."""
ROW_MASK = (1 << NODE_SHIFT) - 1
_HASH_MULTIPLIER = 0x9E3779B97F4A7C15  # 2**64 over the golden ratio, which spreads close numbers.


class Graph(NamedTuple):
    """A snapshot's arrays. Adjacency lists are in the order of `inference.ordering`."""

    offsets: Indices
    """(rows,): the first of each node's slots."""
    ends: Indices
    """(rows,): the slot past its last."""
    neighbors: Indices
    """(slots,)"""
    types: Bytes
    """(slots,): twice the edge type, plus 1 where the slot's owner is the edge's target."""
    runs: NDArray[np.int32]
    """(slots,): the step to the end of the slot's run, or from its last slot back to its start."""
    leaf_odds: Floats
    """(slots,): the odds of the neighbour's leaf message. Empty with more than two classes."""
    messages: Floats
    """(slots, classes): the message from the neighbour to the slot's owner."""
    priors: Floats
    """(rows, classes)"""
    log_beliefs: Floats
    """(rows, classes)"""
    potentials: Potentials
    changed_rows: Ints
    """A hash table of the nodes whose row is not their number. Empty for a snapshot alone."""


def graph_of(arrays: Mapping[str, NDArray[Any]]) -> Graph:
    """Gather the arrays that the kernels read, from a snapshot's arrays by name."""
    return Graph(
        offsets=read_only(arrays["offsets"]),
        ends=read_only(arrays["offsets"][1:]),
        neighbors=read_only(arrays["neighbors"]),
        types=read_only(arrays["types"]),
        runs=read_only(arrays["runs"]),
        leaf_odds=read_only(arrays["leaf_odds"]),
        messages=read_only(arrays["messages"]),
        priors=read_only(arrays["priors"]),
        log_beliefs=read_only(arrays["log_beliefs"]),
        potentials=orient_potentials(arrays["potentials"]),
        changed_rows=read_only(np.zeros(0, np.int64)),
    )


@inline
def bucket_of(changed_rows: Ints, node: int) -> int:
    """Return the bucket that holds a node, or else the empty one that would.

    The table's length is a power of two, and some bucket is empty. No changed row is row 0.
    """
    last = len(changed_rows) - 1
    bucket = as_int64(np.uint64(node) * np.uint64(_HASH_MULTIPLIER) >> np.uint64(NODE_SHIFT)) & last
    while changed_rows[bucket] != EMPTY_BUCKET and changed_rows[bucket] >> NODE_SHIFT != node:
        bucket = (bucket + 1) & last
    return bucket


@routine
def _look_up_row(changed_rows: Ints, node: int) -> int:
    entry = changed_rows[bucket_of(changed_rows, node)]
    return node if entry == EMPTY_BUCKET else entry & ROW_MASK


@inline
def row_of(graph: Graph, node: int) -> int:
    """Return a node's row in the graph's arrays."""
    if len(graph.changed_rows) == 0:
        return node
    return _look_up_row(graph.changed_rows, node)


@inline
def is_binary(graph: Graph) -> bool:
    """Whether the graph has two classes, for which the searches have faster code."""
    return graph.priors.shape[1] == 2


@inline
def slots_of(graph: Graph, node: int) -> tuple[int, int]:
    """Return a node's first slot, and the slot past its last."""
    row = row_of(graph, node)
    return as_int64(graph.offsets[row]), as_int64(graph.ends[row])


@inline
def degree_of(graph: Graph, node: int) -> int:
    """Return the length of a node's adjacency list."""
    first, end = slots_of(graph, node)
    return end - first


@inline
def edge_type_of(slot_type: int) -> int:
    """Return the edge type that an entry of `Graph.types` holds."""
    return slot_type >> 1


@inline
def owner_is_source(slot_type: int) -> bool:
    """Whether an entry of `Graph.types` is in the list of its edge's source."""
    return slot_type & AT_TARGET == 0


@inline
def link_count(graph: Graph) -> int:
    """Return the number of a review network's kinds of link."""
    return len(graph.potentials.uniform) // SLOTS_PER_EDGE


@inline
def link_slot(graph: Graph, review: int, link: int) -> int:
    """Return the slot of a review's link of one kind, or `NO_SLOT` if it has none."""
    first, end = slots_of(graph, review)
    for slot in range(first, end):
        if edge_type_of(graph.types[slot]) == link:
            return slot
    return NO_SLOT


@inline
def linked_node(graph: Graph, review: int, link: int) -> int:
    """Return the node at a review's link, which may be `THE_REVIEW_ITSELF`, or else `NO_LINK`."""
    if link == THE_REVIEW_ITSELF:
        return as_int64(review)
    slot = link_slot(graph, review, link)
    return NO_LINK if slot == NO_SLOT else as_int64(graph.neighbors[slot])


@inline
def run_end(graph: Graph, slot: int, end: int) -> int:
    """Return the slot past the run that holds `slot`, in a list that stops before `end`."""
    # Clamped both ways, so that a damaged file cannot stall a loop or lead it out of the list.
    return min(slot + max(as_int64(graph.runs[slot]), 1), end)


@inline
def run_start(graph: Graph, last: int, first: int) -> int:
    """Return the start of the run whose last slot is `last`, in a list that starts at `first`."""
    return max(last + min(as_int64(graph.runs[last]), 0), first)
