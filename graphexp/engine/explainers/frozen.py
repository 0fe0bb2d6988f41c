"""Explains from a snapshot alone."""

import threading
from collections.abc import Iterable, Iterator
from functools import cached_property
from weakref import WeakKeyDictionary, proxy

import numpy as np

from graphexp.common.options import FreshReview, SearchOptions, Target
from graphexp.engine.explain.encoding.encoder import Encoder
from graphexp.engine.explain.fresh import (
    FreshReviewGraph,
    find_stored_review,
    require_review_network,
)
from graphexp.engine.explainers.base import BaseExplainer, Observer, Subject
from graphexp.engine.explainers.listing import FrozenLister, Lister
from graphexp.engine.explainers.live import LiveExplainer
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.search.methods import graph_for
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

# A live graph reads all the snapshot's ratings and times, which is too slow to repeat for each
# call. It refers to its snapshot weakly, so that the entry goes when the snapshot does.
_live_graphs: WeakKeyDictionary[Snapshot, LiveGraph] = WeakKeyDictionary()
_using_live_graphs = threading.Lock()


class Explainer(BaseExplainer):
    """Explains the nodes of one snapshot, and reviews that are newer than it."""

    def __init__(self, snapshot: Snapshot, observe: Observer | None = None) -> None:
        super().__init__(snapshot, observe)
        self._encoder = Encoder(snapshot)
        position = pb.Explanation(position=snapshot.position).SerializeToString()
        self._stored = Subject(graph_for(snapshot), self._encoder, position)

    def _find(self, node_id: str, kind: str | None) -> int:
        return self.snapshot.find(node_id, kind)

    def _find_fresh(self, review: FreshReview) -> int | None:
        return find_stored_review(self.snapshot, review)

    def _lister(self) -> Lister:
        return FrozenLister(self.snapshot, self._stored.graph)

    def _subject(self) -> Subject:
        return self._stored

    def _explain_fresh(
        self, review: FreshReview, options: SearchOptions, threshold: float | None
    ) -> bytes:
        if review.rating is not None or review.time is not None or self.snapshot.learned_prior:
            return self._explain_with_computed_priors(review, options, threshold)
        with self._fresh_review_graph.holding(review) as (graph, ids):
            subject = self._stored._replace(graph=graph, ids=ids)
            (explanation,) = self._explain_nodes(subject, [graph.stored_nodes], options, threshold)
        outdated = pb.Explanation(outdated_features=self._linked_kinds_with_features(review))
        return explanation + outdated.SerializeToString()

    def _linked_kinds_with_features(self, review: FreshReview) -> list[str]:
        """The snapshot's features of a reviewer or a product do not count the fresh review."""
        snapshot, kinds = self.snapshot, []
        for kind, node_id in (("reviewer", review.reviewer_id), ("product", review.product_id)):
            if snapshot.manifest["features"].get(kind):
                node = snapshot.index.find(node_id, snapshot.nodes_of(kind))
                if node >= 0 and not np.isnan(snapshot.arrays["feature_tails"][node]).all():
                    kinds.append(kind)
        return kinds

    @cached_property
    def _fresh_review_graph(self) -> FreshReviewGraph:
        return FreshReviewGraph(self.snapshot)

    def _explain_with_computed_priors(
        self, review: FreshReview, options: SearchOptions, threshold: float | None
    ) -> bytes:
        require_review_network(self.snapshot)
        with _using_live_graphs:
            if self.snapshot not in _live_graphs:
                _live_graphs[self.snapshot] = LiveGraph(proxy(self.snapshot))
            explainer = LiveExplainer(_live_graphs[self.snapshot], self._observe)
            return explainer._explain_fresh(review, options, threshold)


def explain_each(
    snapshot: Snapshot,
    targets: Iterable[Target],
    options: SearchOptions,
    *,
    kind: str | None = None,
    threshold: float | None = None,
) -> Iterator[pb.Explanation]:
    """As `Explainer.explain_each`, for a caller that has only the snapshot."""
    return Explainer(snapshot).explain_each(targets, options, kind=kind, threshold=threshold)
