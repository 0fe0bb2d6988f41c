"""A pairwise Markov random field as flat arrays: what every reader makes and BP consumes."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.detector.detector import Detector, PriorFeatures
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.shape import NO_LINK, Shape, node_ranges
from graphexp.errors import quoted

if TYPE_CHECKING:
    import polars as pl

MAX_CLASSES = 256
MAX_EDGE_TYPES = 128  # Each type is stored in both directions, in one byte.
NO_CLASS = -1
"""Stands in an array of classes where a node's class is not known."""


@dataclass(frozen=True, kw_only=True)
class Network:
    """A graph with a detector and its priors, before BP has run on it.

    Nodes are numbered kind by kind, and within a kind by id: shorter first, then by UTF-8. That
    order makes the result independent of the order of the input's rows.

    The edges may come in any order. Two nodes have at most one edge between them, and no node has
    an edge to itself. The edges must also fit the network's `Shape`; see `check_network`.
    """

    classes: tuple[str, ...]
    kinds: dict[str, int]
    """Node counts, keyed by the kinds of a `Shape`, in their order."""
    ids: "pl.Series"
    """(nodes,) strings without NUL, of 1 to `MAX_ID_BYTES` bytes."""
    priors: Floats
    """(nodes, classes); each row sums to 1."""
    sources: NDArray[np.int32]
    """(edges,)"""
    targets: NDArray[np.int32]
    """(edges,)"""
    edge_types: NDArray[np.uint8]
    """(edges,): positions in the detector's potentials."""
    detector: Detector
    """The one that gave the priors."""
    labels: NDArray[np.int16] | None = None
    """(nodes,): the true class, or `NO_CLASS`. BP never reads it."""
    observed: NDArray[np.bool_] | None = None
    """(nodes,): whether the prior is evidence; such nodes are not default targets."""
    flagged: NDArray[np.bool_] | None = None
    """(nodes of the scored kind,): the detector's own verdicts."""
    features: PriorFeatures | None = None
    rating_scale: tuple[float, float] | None = None
    """The lowest and the highest rating, if its reviews have any."""
    tables: "dict[str, pl.DataFrame]" = field(default_factory=dict)
    """The snapshot stores these for audits and later builds. Names are lower-case words."""

    @property
    def shape(self) -> Shape:
        return Shape(tuple(self.kinds))

    def nodes_of(self, kind: str) -> range:
        """Return the numbers of the nodes of one kind."""
        return node_ranges(self.kinds)[kind]

    def ids_of_kind(self, kind: str) -> "pl.Series":
        nodes = self.nodes_of(kind)
        return self.ids.slice(nodes.start, len(nodes))

    def describe_node(self, node: int) -> str:
        """Name a node for a message, as in "reviewer 'u1'"."""
        node = int(node)
        kind = next(kind for kind, nodes in node_ranges(self.kinds).items() if node in nodes)
        return f"{kind} {quoted(self.ids[node])}"

    def linked_nodes(self, edge_type: int) -> NDArray[np.int32]:
        """Return the node at the other end of each scored node's link of this edge type."""
        linked = scratch.full(self.kinds[self.shape.scored_kind], NO_LINK, np.int32)
        for edges in scratch.blocks(len(self.sources)):
            of_type = self.edge_types[edges] == edge_type
            linked[self.sources[edges][of_type]] = self.targets[edges][of_type]
        return linked


def count_known(classes: NDArray[np.integer]) -> int:
    """Return the number of entries that are not `NO_CLASS`."""
    return scratch.count_where(lambda some: some != NO_CLASS, classes)
