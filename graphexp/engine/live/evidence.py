"""Keeps a live graph's `Standings` up to date, and finds the nodes whose priors they change."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from graphexp.engine.decisions.standings import Override, read_standings
from graphexp.engine.decisions.table import DecisionRow, Target
from graphexp.engine.graph.digests import DigestIndex, id_digest, id_digests
from graphexp.engine.graph.shape import PRODUCT, REVIEW
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.later_reviews import LaterReviews
from graphexp.engine.live.registry import UNKNOWN, Registry
from graphexp.v1 import audit_pb2 as pb


class LiveEvidence:
    """Each method that takes an event returns the targets whose priors may have changed."""

    def __init__(self, admission: Admission, registry: Registry, later: LaterReviews) -> None:
        self._admission, self._registry, self._later = admission, registry, later
        self._snapshot = snapshot = admission.snapshot
        self.standings = read_standings(snapshot)
        self._linked_kinds = {
            name: kind for kind, name in enumerate(snapshot.kinds) if kind not in (REVIEW, PRODUCT)
        }
        self._added_nodes: dict[str, dict[int, int]] = {name: {} for name in self._linked_kinds}
        if not self.standings.is_empty:
            _ = self._stored_nodes  # So that no event waits for it.

    def targets_of(self, review: pb.NewReview) -> tuple[int, list[Target]]:
        """Return a new review's account and its further links."""
        ids = ((kind, review.links.get(kind)) for kind in self.standings.further_links)
        links = [(kind, id_digest(link_id)) for kind, link_id in ids if link_id]
        return id_digest(review.reviewer_id), links

    def remove(self, review_id: str, review: int) -> set[Target]:
        account, links = self._links_of(review)
        changed = self.standings.count_uses(account, links, -1)
        return changed | self.standings.place_decision(review_id, account, is_present=False)

    def decide(self, row: DecisionRow) -> set[Target]:
        if row.kind == "review" and row.target_id:
            review = self._registry.node_of(row.target_id, REVIEW)
            if review == UNKNOWN:
                account = self._admission.tables.account_of_removed(row.target)
                is_removed = account is not None
            else:
                account, is_removed = self._links_of(review)[0], review in self._registry.removed
            row = row._replace(account=account, target_id=None if is_removed else row.target_id)
        return self.standings.decide(row)

    def overrides(
        self, changed: Iterable[Target], review_id: str | None
    ) -> Iterator[tuple[int, Override]]:
        """Yield those that the graph has, in a set order. Only one of them can be a review."""
        for target in sorted(changed):
            if target[0] == "review":
                node = self._registry.node_of(review_id, REVIEW) if review_id else UNKNOWN
            else:
                node = self._node_of(target)
            if node != UNKNOWN and node not in self._registry.removed:
                yield node, self.standings.override_of(target)

    def _links_of(self, review: int) -> tuple[int, list[Target]]:
        if review < self._registry.first_added:
            arrays = self._snapshot.arrays
            linked = arrays["neighbors"][slice(*arrays["offsets"][review : review + 2].tolist())]
            account, _product, *links = sorted(linked.tolist())  # The kinds are in this order.
        else:
            account, _product, *links = self._later.linked_to(review)
        kinds, registry = self._snapshot.shape.kinds, self._registry
        targets = [
            (kinds[registry.kind_of(each)], id_digest(registry.id_of(each))) for each in links
        ]
        return id_digest(registry.id_of(account)), targets

    def _node_of(self, target: Target) -> int:
        name, digest = target
        if name not in self._linked_kinds:
            return UNKNOWN
        for place in self._stored_nodes[name].places_of(digest):
            return self._snapshot.nodes_of(name).start + int(place)
        added, known = self._registry.added[self._linked_kinds[name]], self._added_nodes[name]
        for node_id in islice(reversed(added), len(added) - len(known)):
            known[id_digest(node_id)] = added[node_id]
        return known.get(digest, UNKNOWN)

    @cached_property
    def _stored_nodes(self) -> dict[str, DigestIndex]:
        snapshot, indexes = self._snapshot, {}
        for name in self._linked_kinds:
            nodes = snapshot.nodes_of(name)
            ids = snapshot.ids_of(np.arange(nodes.start, nodes.stop))
            indexes[name] = DigestIndex(id_digests(ids))
        return indexes
