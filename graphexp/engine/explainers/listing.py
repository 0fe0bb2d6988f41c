"""Lists the reviews of a linked node, such as a reviewer, most suspicious first."""

from abc import ABC, abstractmethod
from collections import Counter
from itertools import starmap

import numpy as np

from graphexp.common.formatting import CERTAIN_LOG
from graphexp.common.terms import REVIEW, REVIEWER
from graphexp.engine.decisions.standings import Standings, standings_of
from graphexp.engine.detector.threshold import log_cutoff
from graphexp.engine.graph.arrays import SLOTS_PER_EDGE, Flags, Floats, Indices, Ints, link_slots
from graphexp.engine.graph.shape import GENUINE, PRODUCT_LINK, REVIEWER_LINK, SPAM
from graphexp.engine.graph.view import Graph
from graphexp.engine.inference.network import NO_CLASS
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.review_lists import (
    MOST_LISTED_LINKS,
    ListedReview,
    ReviewList,
    places_on_page,
)


class Lister(ABC):
    """A subclass says where a node's row, its id and its label are found."""

    def __init__(
        self, snapshot: Snapshot, graph: Graph, standings: Standings, position: int
    ) -> None:
        self._snapshot, self._graph, self._position = snapshot, graph, position
        self._standings = standings

    def reviews_of(self, linked_node: int, kind: str, page: int) -> ReviewList:
        graph = self._graph
        (row,) = self._rows_of(np.array([linked_node], np.uint32))
        reviews = graph.neighbors[graph.offsets[row] : graph.ends[row]]
        log_beliefs = graph.log_beliefs[:, SPAM][self._rows_of(reviews)]
        flagged = self._are_flagged(reviews, log_beliefs)

        places = places_on_page(log_beliefs, page)
        reviewers, products = self._linked_nodes(reviews[places])
        degrees = self._degrees(reviewers)
        listed = []
        for place, reviewer, product, degree in zip(
            places, reviewers, products, degrees, strict=True
        ):
            review = int(reviews[place])
            review_id, reviewer_id = self._id_of(review), self._id_of(int(reviewer))
            label = self._label_of(review, review_id, reviewer_id)
            listed.append(
                ListedReview(
                    review_id=review_id,
                    reviewer_id=reviewer_id,
                    product_id=self._id_of(int(product)),
                    reviewer_degree=int(degree),
                    log_belief=float(log_beliefs[place]),
                    flagged=bool(flagged[place]),
                    label="" if label == NO_CLASS else self._snapshot.classes[label],
                )
            )
        about = [(kind, self._id_of(linked_node))]
        about += self._links_of(reviews) if kind == REVIEWER else []
        about += [(REVIEW, each.review_id) for each in listed]
        standings = tuple(filter(None, starmap(self._standings.describe, about)))
        flagged_count = int(np.count_nonzero(flagged))
        return ReviewList(len(reviews), flagged_count, page, listed, self._position, standings)

    def _links_of(self, reviews: Indices) -> list[tuple[str, str]]:
        """Return the kinds and ids of their further links: the incriminated, then the most used."""
        graph, kinds = self._graph, self._snapshot.shape.links
        uses: Counter[tuple[int, int]] = Counter()
        for row in self._rows_of(reviews).tolist() if self._standings.further_links else ():
            slots = slice(graph.offsets[row], graph.ends[row])
            links = (graph.types[slots] // SLOTS_PER_EDGE).tolist()
            pairs = zip(links, graph.neighbors[slots].tolist(), strict=True)
            uses.update(pair for pair in pairs if pair[0] > PRODUCT_LINK)
        used = [pair for pair, _count in uses.most_common()]
        rows = self._rows_of(np.array([node for _link, node in used], np.uint32))
        order = np.argsort(graph.priors[rows, SPAM] < 1, kind="stable")[:MOST_LISTED_LINKS]
        return [(kinds[used[at][0]], self._id_of(used[at][1])) for at in order.tolist()]

    def _are_flagged(self, reviews: Indices, log_beliefs: Floats) -> Flags:
        snapshot = self._snapshot
        if snapshot.flagged is not None:  # The verdicts are those of the user's own detector.
            flagged = snapshot.flagged.take(reviews)
            for place in np.flatnonzero((log_beliefs == 0) | (log_beliefs <= -CERTAIN_LOG)):
                if decision := self._standings.decision_on(REVIEW, self._id_of(reviews[place])):
                    flagged[place] = decision.spam
            return flagged
        cutoffs = [log_cutoff(belief) for belief in snapshot.detector.thresholds.beliefs]
        flagged = log_beliefs >= max(cutoffs)
        if snapshot.detector.thresholds.are_by_group:
            # Only between the lowest and the highest threshold does the account's group decide.
            between = np.flatnonzero(~flagged & (log_beliefs >= min(cutoffs)))
            reviewers, _products = self._linked_nodes(reviews[between])
            own_cutoffs = snapshot.detector.thresholds.log_cutoffs(self._degrees(reviewers))
            flagged[between] = log_beliefs[between] >= own_cutoffs
        return flagged

    def _linked_nodes(self, reviews: Indices) -> tuple[Indices, Indices]:
        """Return the reviewers of these reviews, and their products."""
        graph = self._graph
        first_slots, links = graph.offsets.take(self._rows_of(reviews)), self._snapshot.shape.links
        reviewers, products = (
            graph.neighbors.take(link_slots(graph.types, first_slots, link, len(links)))
            for link in (REVIEWER_LINK, PRODUCT_LINK)
        )
        return reviewers, products

    def _degrees(self, nodes: Indices) -> Indices:
        rows = self._rows_of(nodes)
        return self._graph.ends[rows] - self._graph.offsets[rows]

    @abstractmethod
    def _rows_of(self, nodes: Indices) -> Ints: ...

    @abstractmethod
    def _id_of(self, node: int) -> str: ...

    @abstractmethod
    def _label_of(self, review: int, review_id: str, reviewer_id: str) -> int:
        """Return SPAM, GENUINE or NO_CLASS."""


class FrozenLister(Lister):
    def __init__(self, snapshot: Snapshot, graph: Graph) -> None:
        super().__init__(snapshot, graph, standings_of(snapshot), snapshot.position)

    def _rows_of(self, nodes: Indices) -> Ints:
        return nodes.astype(np.int64)

    def _id_of(self, node: int) -> str:
        return self._snapshot.index.id_of(node)

    def _label_of(self, review: int, review_id: str, reviewer_id: str) -> int:
        return self._snapshot.labels.item(review)


class LiveLister(Lister):
    """It is valid until the next event."""

    def __init__(self, live: LiveGraph) -> None:
        super().__init__(
            live.snapshot, live.memory.searchable_graph(), live.standings, live.position
        )
        self._live = live

    def _rows_of(self, nodes: Indices) -> Ints:
        _graph, rows = self._live.rows_of(nodes)
        return rows

    def _id_of(self, node: int) -> str:
        return self._live.registry.id_of(node)

    def _label_of(self, review: int, review_id: str, reviewer_id: str) -> int:
        from graphexp.engine.live.label_tables import class_of  # An explain must not load polars.

        is_spam = class_of(self._live.labels_of(review_id, reviewer_id))
        if is_spam is None:
            return NO_CLASS
        return SPAM if is_spam else GENUINE
