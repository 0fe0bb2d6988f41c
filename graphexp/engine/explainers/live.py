"""Explains from a live graph."""

from collections.abc import Iterator
from itertools import chain

from graphexp.common.events import clean_review
from graphexp.common.options import FreshReview, SearchOptions
from graphexp.engine.campaigns.found import Found
from graphexp.engine.campaigns.records import Records
from graphexp.engine.explain.encoding.descriptions import NodeDescriptions
from graphexp.engine.explain.encoding.encoder import Encoder
from graphexp.engine.explain.reasons import Reasons, kinds_among
from graphexp.engine.explain.standings import StandingFields
from graphexp.engine.explainers.base import BaseExplainer, Observer, Subject
from graphexp.engine.explainers.listing import Lister, LiveLister
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.graph.shape import PRODUCT, REVIEW, REVIEWER
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.overlay.outdated import outdated_links
from graphexp.engine.live.registry import UNKNOWN
from graphexp.errors import InputError, quoted
from graphexp.v1 import audit_pb2 as pb


class LiveExplainer(BaseExplainer):
    """Explains the graph as of its last event. No event may be applied during a call."""

    def __init__(
        self, live: LiveGraph, observe: Observer | None = None, records: Records | None = None
    ) -> None:
        super().__init__(live.snapshot, observe, records)
        self._live = live
        self._descriptions: NodeDescriptions | None = None
        self._fields_position: int | None = None

    @property
    def live(self) -> LiveGraph:
        return self._live

    def default_ids(self) -> Iterator[str]:
        registry = self._live.registry
        nodes = chain(self.snapshot.nodes_of(), registry.added[REVIEW].values())
        return (registry.id_of(node) for node in nodes if node not in registry.removed)

    def _find(self, node_id: str, kind: str | None) -> int:
        if not isinstance(node_id, str):
            return self.snapshot.find(node_id)  # This raises the error for it.
        return self._live.find(node_id, kind)

    def explain_fresh(
        self, review: FreshReview, options: SearchOptions, threshold: float | None
    ) -> bytes:
        registry, event = self._live.registry, _as_event(review)
        node = registry.node_of(event.review_id, REVIEW)
        if node != UNKNOWN and node not in registry.removed:
            # The graph has taken it in meanwhile. Its copy must not count as evidence about it.
            reviewer = registry.node_of(event.reviewer_id, REVIEWER)
            product = registry.node_of(event.product_id, PRODUCT)
            if not {reviewer, product} <= set(self._live.neighbors_of(node).tolist()):
                raise InputError(
                    f"The graph has a review {quoted(review.review_id)} with another reviewer or "
                    "product. Give the fresh review an id of its own."
                )
            return self._explain_nodes([node], [event.review_id], None, options, threshold)[0]
        self._live.admission.check_review(event)
        was_settled = self._live.is_settled
        self._fields_position = None  # The trial changes standings, but not the position.
        try:
            with self._live.trying(event) as node:
                (explanation,) = self._explain_nodes(
                    [node], [event.review_id], None, options, threshold, is_fresh=True
                )
        finally:
            self._fields_position = None
        marks = pb.Explanation(provisional=True, unsettled=not was_settled)
        return explanation + marks.SerializeToString()

    def lister(self) -> Lister:
        return LiveLister(self._live)

    def list_campaigns(self) -> pb.ListCampaignsResponse:
        found, position = self._live.campaigns.latest(self._records.names)
        return found.listed(self.snapshot, self._live.standings.decisions, position)

    def _campaigns_for(self, reviews: list[int]) -> Found:
        return self._live.campaigns.found_for(reviews, self._records.names)

    def _subject(self) -> Subject:
        graph, descriptions = self._live.for_search()
        if descriptions is not self._descriptions:
            self._descriptions, self._encoder = descriptions, Encoder(self.snapshot, descriptions)
            self._reasons = Reasons(self.snapshot, descriptions)
        marks = pb.Explanation(position=self._live.position, unsettled=not self._live.is_settled)
        outdated = self._outdated_kinds if self._encoder.features_per_node else None
        return Subject(
            graph,
            self._encoder,
            self._reasons,
            self._standing_fields(),
            self._live.scores,
            marks.SerializeToString(),
            outdated,
        )

    def _standing_fields(self) -> StandingFields | None:
        live = self._live
        if live.standings.is_empty:
            return None
        if self._fields_position != live.position:
            self._fields = StandingFields(
                live.standings, self.snapshot.shape.kinds, live.registry.id_of
            )
            self._fields_position = live.position
        return self._fields

    def _outdated_kinds(self, targets: Indices) -> list[tuple[str, ...]]:
        links, bits = self.snapshot.shape.links, outdated_links(self._live.memory.overlay, targets)
        return [kinds_among(links, each) for each in bits.tolist()]


def _as_event(review: FreshReview) -> pb.NewReview:
    fields = {field.name: value for field, value in review.to_proto().ListFields()}
    event = pb.NewReview(**fields)
    clean_review(event)
    return event
