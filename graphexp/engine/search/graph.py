"""A snapshot as the search kernels see it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.jit import inline
from graphexp.engine.model.arrays import Bytes, Floats, Indices, Potentials, frozen, orient


class Graph(NamedTuple):
    """Adjacency lists are in the order of `graphexp.engine.model.ordering`."""

    offsets: Indices
    neighbors: Indices
    types: Bytes
    runs: NDArray[np.int32]
    leaf_odds: Floats
    messages: Floats
    priors: Floats
    log_beliefs: Floats
    potentials: Potentials
    stored: int
    """The number of nodes in the snapshot; higher numbers belong to a fresh review."""


def graph_of(arrays: Mapping[str, NDArray[Any]]) -> Graph:
    plain = {name: frozen(arrays[name]) for name in Graph._fields[:-2]}
    return Graph(**plain, potentials=orient(arrays["potentials"]), stored=len(arrays["labels"]))


@inline
def slots_of(graph: Graph, node: int) -> tuple[int, int]:
    """A node's first slot and the one past its last."""
    return graph.offsets[node] + 0, graph.offsets[node + 1] + 0


@inline
def run_end(graph: Graph, slot: int, end: int) -> int:
    """The slot past the run that holds `slot`, in a list that stops at `end`."""
    # Clamped both ways, so that no file can stall a loop or lead it out of the list.
    return min(slot + max(graph.runs[slot] + 0, 1), end)


@inline
def run_start(graph: Graph, last: int, first: int) -> int:
    """The start of the run that ends with the slot `last`, in a list that starts at `first`."""
    return max(last + min(graph.runs[last] + 0, 0), first)
