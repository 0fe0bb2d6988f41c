"""Explains from a live graph."""

from collections.abc import Iterator
from itertools import chain

from graphexp.common.events import clean_review
from graphexp.common.options import FreshReview, SearchOptions
from graphexp.engine.explain.encoding.descriptions import NodeDescriptions
from graphexp.engine.explain.encoding.encoder import Encoder
from graphexp.engine.explain.fresh import taken_id_error
from graphexp.engine.explainers.base import BaseExplainer, Observer, Subject
from graphexp.engine.explainers.listing import Lister, LiveLister
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.graph.shape import PRODUCT, REVIEW, REVIEWER
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.outdated import outdated_links
from graphexp.engine.live.registry import UNKNOWN
from graphexp.v1 import audit_pb2 as pb

_OUTDATED_FIELDS = [
    pb.Explanation(outdated_features=kinds).SerializeToString()
    for kinds in ([], ["reviewer"], ["product"], ["reviewer", "product"])
]
"""By the bits that `outdated_links` gives."""


class LiveExplainer(BaseExplainer):
    """Explains the graph as of its last event. No event may be applied during a call."""

    def __init__(self, live: LiveGraph, observe: Observer | None = None) -> None:
        super().__init__(live.snapshot, observe)
        self._live = live
        self._descriptions: NodeDescriptions | None = None

    def default_ids(self) -> Iterator[str]:
        registry = self._live.registry
        nodes = chain(self.snapshot.nodes_of(), registry.added[REVIEW].values())
        return (registry.id_of(node) for node in nodes if node not in registry.absent)

    def _find(self, node_id: str, kind: str | None) -> int:
        if not isinstance(node_id, str):
            return self.snapshot.find(node_id)  # This raises the error for it.
        return self._live.registry.find(node_id, kind)

    def _find_fresh(self, review: FreshReview) -> int | None:
        registry, event = self._live.registry, _as_event(review)
        node = registry.node_of(event.review_id, REVIEW)
        if node == UNKNOWN or node in registry.absent:
            return None
        given = {
            registry.node_of(event.reviewer_id, REVIEWER),
            registry.node_of(event.product_id, PRODUCT),
        }
        if given != set(self._live.linked_nodes(node)):
            raise taken_id_error(review)
        return node

    def _explain_fresh(
        self, review: FreshReview, options: SearchOptions, threshold: float | None
    ) -> bytes:
        event = _as_event(review)
        self._live.admission.check_review(event)
        was_settled = self._live.is_settled
        with self._live.trying(event) as node:
            (explanation,) = self._explain_nodes(self._subject(), [node], options, threshold)
        marks = pb.Explanation(provisional=True, unsettled=not was_settled)
        return explanation + marks.SerializeToString()

    def _lister(self) -> Lister:
        return LiveLister(self._live)

    def _subject(self) -> Subject:
        graph, descriptions = self._live.for_search()
        if descriptions is not self._descriptions:
            self._descriptions, self._encoder = descriptions, Encoder(self.snapshot, descriptions)
        marks = pb.Explanation(position=self._live.position, unsettled=not self._live.is_settled)
        own_fields = self._outdated_features if self._encoder.features_per_node else None
        return Subject(graph, self._encoder, marks.SerializeToString(), own_fields=own_fields)

    def _outdated_features(self, targets: Indices) -> list[bytes]:
        overlay = self._live.storage.overlay
        bits = outdated_links(overlay.graph, overlay.records, overlay.tails, overlay.state, targets)
        return [_OUTDATED_FIELDS[links] for links in bits.tolist()]


def _as_event(review: FreshReview) -> pb.NewReview:
    fields = {field.name: value for field, value in review.to_proto().ListFields()}
    event = pb.NewReview(**fields)
    clean_review(event)
    return event
