"""Explains from a snapshot alone."""

import threading
from collections.abc import Iterable, Iterator
from weakref import WeakKeyDictionary, proxy

from graphexp.common.options import FreshReview, SearchOptions, Target
from graphexp.engine.campaigns.found import Found
from graphexp.engine.campaigns.records import Records
from graphexp.engine.campaigns.stored import campaigns_of, listed_campaigns
from graphexp.engine.decisions.standings import standings_of
from graphexp.engine.explain.encoding.descriptions import describe_nodes
from graphexp.engine.explain.encoding.encoder import Encoder
from graphexp.engine.explain.reasons import Reasons
from graphexp.engine.explain.standings import StandingFields
from graphexp.engine.explainers.base import BaseExplainer, Observer, Subject
from graphexp.engine.explainers.listing import FrozenLister, Lister
from graphexp.engine.explainers.live import LiveExplainer
from graphexp.engine.graph.arrays import Flags, read_only
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.scores import scores_of
from graphexp.engine.search.methods import graph_for
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb

# A fresh review is tried on a live graph without events. That reads all the snapshot's ratings and
# times, so it is kept. It refers to its snapshot weakly, so that it goes when the snapshot does.
_live_graphs: WeakKeyDictionary[Snapshot, LiveGraph] = WeakKeyDictionary()
_using_live_graphs = threading.Lock()


class Explainer(BaseExplainer):
    """Explains the nodes of one snapshot, and reviews that are newer than it."""

    def __init__(
        self,
        snapshot: Snapshot,
        observe: Observer | None = None,
        records: Records | None = None,
        *,
        verdicts: Flags | None = None,
    ) -> None:
        """An audit gives its detector's `verdicts`, which are empty for the graph's."""
        super().__init__(snapshot, observe, records)
        position = pb.Explanation(position=snapshot.position).SerializeToString()
        descriptions = describe_nodes(snapshot)
        if verdicts is not None:
            descriptions = descriptions._replace(flagged=read_only(verdicts))
        encoder = Encoder(snapshot, descriptions)
        reasons = Reasons(snapshot, encoder.descriptions)
        fields = None
        if snapshot.is_review_network and not (standings := standings_of(snapshot)).is_empty:
            fields = StandingFields(standings, snapshot.shape.kinds, snapshot.index.id_of)
        self._stored = Subject(
            graph_for(snapshot),
            encoder,
            reasons,
            fields,
            scores_of(snapshot),
            position,
            has_given_verdicts=verdicts is not None,
        )

    def _find(self, node_id: str, kind: str | None) -> int:
        return self.snapshot.find(node_id, kind)

    def lister(self) -> Lister:
        return FrozenLister(self.snapshot, self._stored.graph)

    def list_campaigns(self) -> pb.ListCampaignsResponse:
        return listed_campaigns(self.snapshot, self._records.names)

    def _campaigns_for(self, reviews: list[int]) -> Found:
        return campaigns_of(self.snapshot, self._records.names)

    def _subject(self) -> Subject:
        return self._stored

    def explain_fresh(
        self, review: FreshReview, options: SearchOptions, threshold: float | None
    ) -> bytes:
        if not self.snapshot.is_review_network:
            raise InputError(
                "A fresh review can only be explained in a review network, and this snapshot "
                "holds another kind of graph. Give the id of one of its nodes instead."
            )
        with _using_live_graphs:
            if self.snapshot not in _live_graphs:
                _live_graphs[self.snapshot] = LiveGraph(proxy(self.snapshot))
            explainer = LiveExplainer(_live_graphs[self.snapshot], self._observe, self._records)
            return explainer.explain_fresh(review, options, threshold)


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
