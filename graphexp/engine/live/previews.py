"""Finds what decisions would change, by trying them on the live graph."""

from collections.abc import Iterable, Sequence
from itertools import product

from graphexp.engine.decisions.effects import MOST_LISTED, ChangedLink, ChangedReviews, Effects
from graphexp.engine.decisions.table import DecisionRow
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.graph.shape import PRODUCT, REVIEW
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.registry import UNKNOWN
from graphexp.v1 import audit_pb2 as pb


def preview(graph: LiveGraph, decisions: Sequence[pb.Decision]) -> Effects:
    """The decisions must be clean. The graph is left as it was."""
    registry, standings, was_settled = graph.registry, graph.standings, graph.is_settled
    rows = [DecisionRow.of_event(decision, graph.position + 1) for decision in decisions]

    def is_incriminated(link: tuple[str, str]) -> bool:
        kind, link_id = link
        return standings.override_of((kind, id_digest(link_id))).prior == 1

    with graph.trying_decisions(rows) as tried:
        is_settled = was_settled and graph.is_settled
        kinds = {node: registry.kind_of(node) for node in tried.overridden.tolist()}
        links = [
            (graph.snapshot.shape.kinds[kind], registry.id_of(node))
            for node, kind in kinds.items()
            if kind > PRODUCT
        ]
        afterwards = list(map(is_incriminated, links))
    changed_links = [
        ChangedLink(*link, incriminated, standing.accounts)
        for link, incriminated in zip(links, afterwards, strict=True)
        if incriminated != is_incriminated(link) and (standing := standings.describe(*link))
    ]
    changed_links.sort(key=lambda link: (not link.incriminated, -link.accounts, link))
    targets = [(decision.kind, decision.target_id) for decision in decisions]
    changes = tried.changes[["review", "flagged"]].tolist()
    return Effects(group_changes(graph, changes, targets), changed_links, is_settled)


def group_changes(
    graph: LiveGraph, changes: Iterable[tuple[int, bool]], targets: Iterable[tuple[str, str]]
) -> list[ChangedReviews]:
    """Sort reviews' changes of verdict, given in order. Two that undo each other go."""
    verdicts: dict[int, bool] = {}
    for review, flagged in changes:
        if verdicts.pop(review, None) is None:
            verdicts[review] = flagged
    own, groups = _reviews_of(graph, targets), []
    for flagged, are_own in product((True, False), (False, True)):
        reviews = [
            review
            for review, verdict in verdicts.items()
            if verdict == flagged and (review in own) == are_own
        ]
        if reviews:
            listed = [ids_around(graph, review) for review in reviews[:MOST_LISTED]]
            listed.sort(key=lambda ids: (ids[1], ids[0]))
            groups.append(ChangedReviews(flagged, are_own, len(reviews), listed))
    return groups


def ids_around(graph: LiveGraph, review: int) -> tuple[str, str, str]:
    """Return the ids of a present review, of its account and of its product."""
    registry = graph.registry
    account, product, *_links = sorted(graph.neighbors_of(review).tolist(), key=registry.kind_of)
    return registry.id_of(review), registry.id_of(account), registry.id_of(product)


def _reviews_of(graph: LiveGraph, targets: Iterable[tuple[str, str]]) -> set[int]:
    reviews: set[int] = set()
    for name, target_id in targets:
        kind = graph.snapshot.shape.kinds.index(name)
        node = graph.registry.node_of(target_id, kind)
        if node != UNKNOWN:
            reviews.update([node] if kind == REVIEW else graph.neighbors_of(node).tolist())
    return reviews
