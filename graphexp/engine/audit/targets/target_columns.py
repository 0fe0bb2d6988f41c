"""What an audit knows of each of its targets, as columns."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import Derived
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets.flagging import Flagging
from graphexp.engine.graph.arrays import Flags, Floats, Indices, Ints
from graphexp.engine.graph.best_trees import BestTrees
from graphexp.engine.graph.shape import GENUINE, SPAM

VERIFICATION_FEATURES = ("reviewer_in_tree", "product_in_tree", "reviewer_degree", "product_degree")
"""Fields of `ReviewFacts`, in the order of the rows' columns and of the regressions' weights."""

NO_CLASS = -1
"""Stands for a label that is unknown, and for the prediction of a node whose top classes tie."""

_TIED_LOG_BELIEFS = 1e-9


class Outcomes(NamedTuple):
    """The verdicts and the labels of some targets, reviews or not."""

    labels: NDArray[np.int16]
    """(targets,): SPAM for the positive class, GENUINE for any other, or NO_CLASS."""
    clusters: Clusters
    labelling: Labelling

    @property
    def flagged(self) -> Flags:
        return self.labelling.flagged

    @property
    def missed(self) -> Derived:
        return self._with(SPAM, flagged=False)

    @property
    def caught(self) -> Derived:
        return self._with(SPAM, flagged=True)

    @property
    def falsely_flagged(self) -> Derived:
        return self._with(GENUINE, flagged=True)

    def first_targets(self, count: int) -> "Outcomes":
        """Leaves out the removed reviews, which follow the targets that are in the graph."""
        return self._replace(
            labels=self.labels[:count], labelling=self.labelling.first_targets(count)
        )

    def labelled_as(self, label: int) -> Derived:
        return Derived(lambda labels: labels == label, self.labels)

    def _with(self, label: int, *, flagged: bool) -> Derived:
        has_verdict = Derived(lambda verdicts: verdicts == flagged, self.flagged)
        return Derived(np.logical_and, self.labelled_as(label), has_verdict)


class ReviewFacts(NamedTuple):
    """What the rows say of some reviews. Each field has one entry per review."""

    reviews: Indices
    reviewers: Indices
    products: Indices
    spam_log_beliefs: Floats
    flagged: Flags
    labels: NDArray[np.int16]
    """SPAM, GENUINE or NO_CLASS."""
    reviewer_in_tree: Flags
    product_in_tree: Flags
    reviewer_degree: Indices
    product_degree: Indices


def review_facts(flagging: Flagging, trees: BestTrees) -> ReviewFacts:
    """Gathers the facts about the reviews that `trees` explain."""
    snapshot, reviews = flagging.snapshot, np.ascontiguousarray(targets_of(trees))
    reviewers, products = snapshot.linked_nodes(reviews)
    return ReviewFacts(
        reviews=reviews,
        reviewers=reviewers,
        products=products,
        spam_log_beliefs=snapshot.log_beliefs[reviews, SPAM],
        flagged=flagging.are_flagged(reviews),
        labels=snapshot.labels.take(reviews),
        reviewer_in_tree=each_tree_holds(trees, reviewers),
        product_in_tree=each_tree_holds(trees, products),
        reviewer_degree=snapshot.degrees(reviewers),
        product_degree=snapshot.degrees(products),
    )


def targets_of(trees: BestTrees) -> Indices:
    """Returns the node that each tree explains, which is its first."""
    return trees.nodes[:, 0]


def predicted_classes(log_beliefs: Floats) -> Ints:
    """Returns the top class of each row of (nodes, classes), or NO_CLASS where two tie for it."""
    runner_up, top = np.partition(log_beliefs, -2, axis=1)[:, -2:].T
    return np.where(top - runner_up < _TIED_LOG_BELIEFS, NO_CLASS, log_beliefs.argmax(axis=1))


def each_tree_holds(trees: BestTrees, nodes: Indices) -> Flags:
    """Returns whether the first tree holds the first node, the second the second, and so on."""
    found = np.zeros(len(nodes), np.bool_)
    for position in range(1, trees.nodes.shape[1]):
        found |= (trees.nodes[:, position] == nodes) & (trees.sizes > position)
    return found
