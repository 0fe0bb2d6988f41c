"""A snapshot as the search kernels see it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.jit import as_int64, inline
from graphexp.engine.model.arrays import (
    AT_TARGET,
    Bytes,
    Floats,
    Indices,
    Potentials,
    orient_potentials,
    read_only,
)
from graphexp.engine.model.shape import LINKS_PER_REVIEW


class Graph(NamedTuple):
    """A snapshot's arrays. Adjacency lists are in the order of `graphexp.engine.model.ordering`."""

    offsets: Indices
    """(nodes + 1,): node v owns the slots offsets[v] to offsets[v + 1]."""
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
    """(nodes, classes)"""
    log_beliefs: Floats
    """(nodes, classes)"""
    potentials: Potentials
    stored_nodes: int
    """The number of nodes in the snapshot; higher numbers belong to a fresh review."""


def graph_of(arrays: Mapping[str, NDArray[Any]]) -> Graph:
    """Gather the arrays that the kernels read, from a snapshot's arrays by name."""
    return Graph(
        offsets=read_only(arrays["offsets"]),
        neighbors=read_only(arrays["neighbors"]),
        types=read_only(arrays["types"]),
        runs=read_only(arrays["runs"]),
        leaf_odds=read_only(arrays["leaf_odds"]),
        messages=read_only(arrays["messages"]),
        priors=read_only(arrays["priors"]),
        log_beliefs=read_only(arrays["log_beliefs"]),
        potentials=orient_potentials(arrays["potentials"]),
        stored_nodes=len(arrays["labels"]),  # The labels have no spare rows for a fresh review.
    )


@inline
def is_binary(graph: Graph) -> bool:
    """Whether the graph has two classes, for which the searches have faster code."""
    return graph.priors.shape[1] == 2


@inline
def slots_of(graph: Graph, node: int) -> tuple[int, int]:
    """Return a node's first slot, and the slot past its last."""
    return as_int64(graph.offsets[node]), as_int64(graph.offsets[node + 1])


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
def link_slot(graph: Graph, review: int, link: int) -> int:
    """Return the slot of a review's link. `link` is `REVIEWER_LINK` or `PRODUCT_LINK`."""
    slot = as_int64(graph.offsets[review])
    last = slot + LINKS_PER_REVIEW - 1
    while slot < last and edge_type_of(graph.types[slot]) != link:
        slot += 1
    return slot


@inline
def run_end(graph: Graph, slot: int, end: int) -> int:
    """Return the slot past the run that holds `slot`, in a list that stops before `end`."""
    # Clamped both ways, so that a damaged file cannot stall a loop or lead it out of the list.
    return min(slot + max(as_int64(graph.runs[slot]), 1), end)


@inline
def run_start(graph: Graph, last: int, first: int) -> int:
    """Return the start of the run whose last slot is `last`, in a list that starts at `first`."""
    return max(last + min(as_int64(graph.runs[last]), 0), first)
