"""A pairwise Markov random field as flat arrays: what every reader makes and BP consumes."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.detector.detector import Detector
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.shape import REVIEW_NETWORK, Shape, node_ranges, shape_of
from graphexp.errors import quoted

if TYPE_CHECKING:
    import polars as pl

MAX_CLASSES = 256
MAX_EDGE_TYPES = 128  # Each type is stored in both directions, in one byte.
NO_CLASS = -1
"""Stands in an array of classes where a node's class is not known."""

# A review nearly always has its reviewer's class, and less often its product's.
_SPEAGLE_EPSILONS = {"reviewer": 1e-5, "product": 0.1}


@dataclass(frozen=True, kw_only=True)
class PriorFeatures:
    """The behaviour that computed priors rest on. NaN marks a feature that a node lacks."""

    names: dict[str, list[str]]
    """Per kind, the meaning of the first columns of `values` and `tails`."""
    values: NDArray[np.float32]
    """(nodes, features)"""
    tails: NDArray[np.float32]
    """(nodes, features): empirical tail probabilities, small when suspicious.

    With learned priors, it holds instead what each feature adds to a review's log-odds.
    """


@dataclass(frozen=True, kw_only=True)
class Network:
    """A graph with its priors and potentials, before BP has run on it.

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
    """(edges,): positions in `potentials`."""
    potentials: dict[str, Floats]
    """Per edge type, a matrix indexed [source's class, target's class]."""
    labels: NDArray[np.int16] | None = None
    """(nodes,): the true class, or `NO_CLASS`. BP never reads it."""
    observed: NDArray[np.bool_] | None = None
    """(nodes,): whether the prior is evidence; such nodes are not default targets."""
    flagged: NDArray[np.bool_] | None = None
    """(nodes of the scored kind,): the detector's own verdicts."""
    features: PriorFeatures | None = None
    detector: Detector | None = None
    """The detector that set the priors and the potentials, and whose thresholds apply."""
    tables: "dict[str, pl.DataFrame]" = field(default_factory=dict)
    """The snapshot stores these for audits and later builds. Names are lower-case words."""

    @property
    def shape(self) -> Shape:
        return shape_of(self.kinds)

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
        linked = scratch.zeros(self.kinds[self.shape.scored_kind], np.int32)
        for edges in scratch.blocks(len(self.sources)):
            of_type = self.edge_types[edges] == edge_type
            linked[self.sources[edges][of_type]] = self.targets[edges][of_type]
        return linked


def count_known(classes: NDArray[np.integer]) -> int:
    """Return the number of entries that are not `NO_CLASS`."""
    return scratch.count_where(lambda some: some != NO_CLASS, classes)


def homophily(classes: int, agreement: float) -> Floats:
    """Return a potential with `agreement` on the diagonal and the rest of a row spread evenly."""
    matrix = np.full((classes, classes), (1 - agreement) / (classes - 1))
    np.fill_diagonal(matrix, agreement)
    return matrix


def epsilon_potential(epsilon: float) -> Floats:
    """Return the potential under which two nodes differ in class with the probability `epsilon`."""
    return np.array([[1 - epsilon, epsilon], [epsilon, 1 - epsilon]])


def review_potentials() -> dict[str, Floats]:
    """Return SpEagle's potential for each edge type of a review network."""
    return {name: epsilon_potential(_SPEAGLE_EPSILONS[name]) for name in REVIEW_NETWORK.edge_types}
