"""A pairwise Markov random field as flat arrays: what every reader makes and BP consumes."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.model.shape import REVIEW_NETWORK

if TYPE_CHECKING:
    import polars as pl

MAX_CLASSES = 256
MAX_EDGE_TYPES = 128  # Each type is stored in both directions, in one byte.


@dataclass(frozen=True, kw_only=True)
class PriorFeatures:
    """The behaviour that computed priors rest on. NaN marks a feature that a node lacks."""

    names: dict[str, list[str]]
    """Per kind, the meaning of the first columns of `values` and `tails`."""
    values: NDArray[np.float32]
    """(nodes, features)"""
    tails: NDArray[np.float32]
    """(nodes, features): empirical tail probabilities, small when suspicious."""


@dataclass(frozen=True, kw_only=True)
class Network:
    """Nodes are numbered kind by kind, and within a kind by id: shorter first, then by UTF-8.

    That order makes the result independent of the order of the input's rows. The edges may come in
    any order, but each pair of nodes at most once and never a node with itself. They must
    also fit the network's `Shape`.
    """

    classes: tuple[str, ...]
    kinds: dict[str, int]
    """Node counts, keyed by the kinds of a `Shape`, in their order."""
    ids: "pl.Series"
    """(nodes,) strings without NUL, of 1 to `MAX_ID_BYTES` bytes."""
    priors: NDArray[np.float64]
    """(nodes, classes); each row sums to 1."""
    sources: NDArray[np.int32]
    """(edges,)"""
    targets: NDArray[np.int32]
    """(edges,)"""
    edge_types: NDArray[np.uint8]
    """(edges,): positions in `potentials`."""
    potentials: dict[str, NDArray[np.float64]]
    """Per edge type, a matrix indexed [source's class, target's class]."""
    labels: NDArray[np.int16] | None = None
    """(nodes,): the true class, -1 where unknown. Never enters inference."""
    observed: NDArray[np.bool_] | None = None
    """(nodes,): whether the prior is evidence; such nodes are not default targets."""
    flagged: NDArray[np.bool_] | None = None
    """(reviews,): the detector's own verdicts."""
    features: PriorFeatures | None = None
    tables: "dict[str, pl.DataFrame]" = field(default_factory=dict)
    """Stored as they are, for audits and later builds. Names are lower-case words."""


def homophily(classes: int, agreement: float) -> NDArray[np.float64]:
    """A potential with `agreement` on the diagonal and the rest of each row spread evenly."""
    matrix = np.full((classes, classes), (1 - agreement) / (classes - 1))
    np.fill_diagonal(matrix, agreement)
    return matrix


def review_potentials(
    reviewer_epsilon: float = 1e-5, product_epsilon: float = 0.1
) -> dict[str, NDArray[np.float64]]:
    """SpEagle's potentials: a review all but shares its author's class, less so its product's."""
    epsilons = zip(REVIEW_NETWORK.edge_types, (reviewer_epsilon, product_epsilon), strict=True)
    return {name: np.array([[1 - e, e], [e, 1 - e]]) for name, e in epsilons}
