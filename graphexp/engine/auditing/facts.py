"""What is known of each audited review, as columns."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.auditing.plan import flags
from graphexp.engine.model.arrays import Flags, Floats, Indices, Ints
from graphexp.engine.model.best_trees import BestTrees
from graphexp.engine.snapshot import Snapshot

FEATURES = ("reviewer_in_tree", "product_in_tree", "reviewer_degree", "product_degree")


class Facts(NamedTuple):
    reviews: Indices
    reviewers: Indices
    products: Indices
    log_beliefs: Floats
    """Of spam."""
    flagged: Flags
    labels: NDArray[np.int16]
    """1 spam, 0 genuine, -1 unknown."""
    reviewer_in_tree: Flags
    product_in_tree: Flags
    reviewer_degree: Indices
    product_degree: Indices


def facts_of(snapshot: Snapshot, threshold: float, trees: BestTrees) -> Facts:
    reviews = np.ascontiguousarray(trees.nodes[:, 0])
    neighbors = snapshot.arrays["neighbors"]
    reviewers, products = (neighbors.take(slots) for slots in snapshot.link_slots(reviews))
    return Facts(
        reviews,
        reviewers,
        products,
        snapshot.log_beliefs[reviews, 1],
        flags(snapshot, threshold, reviews),
        snapshot.labels.take(reviews),
        _holds(trees, reviewers),
        _holds(trees, products),
        snapshot.degrees(reviewers),
        snapshot.degrees(products),
    )


def top_classes(log_beliefs: Floats) -> Ints:
    """In any other graph, each node's prediction; -1 where two classes tie for it."""
    runner_up, top = np.partition(log_beliefs, -2, axis=1)[:, -2:].T
    return np.where(top - runner_up < 1e-9, -1, log_beliefs.argmax(axis=1))


def _holds(trees: BestTrees, nodes: Indices) -> Flags:
    found = np.zeros(len(nodes), np.bool_)
    for position in range(1, trees.nodes.shape[1]):
        found |= (trees.nodes[:, position] == nodes) & (trees.sizes > position)
    return found
