"""Lists reviews: those of a linked node, such as a reviewer, or any by their ids."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import starmap

import numpy as np

from graphexp.common.detectors import OWN
from graphexp.common.terms import REVIEW, REVIEWER
from graphexp.engine.decisions.standings import Standings, standings_of
from graphexp.engine.detector.threshold import log_cutoff
from graphexp.engine.graph import shape
from graphexp.engine.graph.arrays import SLOTS_PER_EDGE, Flags, Floats, Indices, Ints, link_slots
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.graph.shape import GENUINE, PRODUCT_LINK, REVIEWER_LINK, SPAM
from graphexp.engine.graph.view import Graph
from graphexp.engine.inference.network import NO_CLASS
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.registry import UNKNOWN
from graphexp.engine.live.score_records import NO_VERDICT
from graphexp.engine.live.scores import Scores, scores_of
from graphexp.engine.live.stored_tables import StoredTables
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.every_review import EveryReview
from graphexp.engine.snapshot.review_lists import (
    MOST_LISTED_LINKS,
    ListedReview,
    ReviewList,
    if_known,
    places_on_page,
)
from graphexp.v1 import audit_pb2 as pb


class Lister(ABC):
    """It reads no table: `ReviewList.completed` adds the ratings and times of stored reviews.

    A subclass says where a node, its row, its id and its label are found.
    """

    def __init__(
        self, snapshot: Snapshot, graph: Graph, standings: Standings, scores: Scores, position: int
    ) -> None:
        self._snapshot, self._graph, self._position = snapshot, graph, position
        self._standings, self._scores = standings, scores

    def reviews_of(self, node_id: str, kind: str, page: int) -> ReviewList:
        """Return a page of a linked node's reviews, most suspicious first."""
        node = self._find(node_id, kind)
        reviews = self._neighbors(node)
        log_beliefs = self._log_beliefs(reviews)
        flagged_count = int(np.count_nonzero(self._are_flagged(reviews, log_beliefs)))
        listed = self.describe(reviews[places_on_page(log_beliefs, page)])
        about = [(kind, self._id_of(node))]
        about += self._links_of(reviews) if kind == REVIEWER else []
        about += [(REVIEW, each.review_id) for each in listed]
        return self._as_list(listed, about)._replace(
            total=len(reviews), flagged=flagged_count, page=page
        )

    def every_review_of(self, node_id: str, kind: str) -> EveryReview:
        reviews = self._neighbors(self._find(node_id, kind))
        is_later = reviews >= self._snapshot.node_count
        later, reviews = reviews[is_later], np.append(reviews[~is_later], reviews[is_later])
        log_beliefs = self._log_beliefs(reviews)
        return EveryReview(
            self._snapshot.id,
            reviews,
            log_beliefs,
            self._are_flagged(reviews, log_beliefs),
            list(map(self._id_of, later.tolist())),
            *self._later_ratings(later),
        )

    def reviews_by_id(self, ids: Sequence[str]) -> ReviewList:
        """Return these reviews as one page, but for those that the graph lacks."""
        nodes = [node for node in map(self._present_review, ids) if node != UNKNOWN]
        listed = self.describe(np.array(nodes, np.uint32))
        about = [(REVIEW, each.review_id) for each in listed]
        about += [(REVIEWER, each.reviewer_id) for each in listed]
        about += [link for each in listed for link in each.links.items()]
        return self._as_list(listed, dict.fromkeys(about))

    def open_flags(self, page: int | None) -> tuple[list[str], int]:
        """Return the ids of one page of them, or of all, the worst first; and their number.

        They are the flagged reviews with no decision on them or on their account.
        """
        reviews = self._present_reviews()
        reviews = reviews[self._are_flagged(reviews, self._log_beliefs(reviews))]
        accounts, _products = self._linked_nodes(reviews)
        is_decided = self._are_decided(reviews, REVIEW) | self._are_decided(accounts, REVIEWER)
        reviews = reviews[~is_decided]
        places = places_on_page(self._log_beliefs(reviews), page)
        return self._ids_of(reviews[places]), len(reviews)

    def describe(self, reviews: Indices) -> list[ListedReview]:
        log_beliefs, (reviewers, products) = self._log_beliefs(reviews), self._linked_nodes(reviews)
        flagged, degrees = self._are_flagged(reviews, log_beliefs), self._degrees(reviewers)
        is_later = reviews >= self._snapshot.node_count
        ratings, times = np.full((2, len(reviews)), np.nan)
        ratings[is_later], times[is_later] = self._later_ratings(reviews[is_later])
        kinds, rows, listed = self._snapshot.shape.links, self._rows_of(reviews), []
        for place, review in enumerate(reviews.tolist()):
            review_id, reviewer_id = self._id_of(review), self._id_of(reviewers.item(place))
            label = self._label_of(review, review_id, reviewer_id)
            links = self._further_links(rows.item(place))
            listed.append(
                ListedReview(
                    review_id=review_id,
                    reviewer_id=reviewer_id,
                    product_id=self._id_of(products.item(place)),
                    reviewer_degree=degrees.item(place),
                    log_belief=log_beliefs.item(place),
                    flagged=flagged.item(place),
                    label="" if label == NO_CLASS else self._snapshot.classes[label],
                    rating=if_known(ratings.item(place)),
                    time=if_known(times.item(place)),
                    links={kinds[link]: self._id_of(node) for link, node in sorted(links)},
                )
            )
        return listed

    def _as_list(self, listed: list[ListedReview], about: Iterable[tuple[str, str]]) -> ReviewList:
        """`about` has the kinds and ids of the nodes whose standings it is to have."""
        standings: tuple[pb.Standing, ...] = ()
        if not self._standings.is_empty:
            standings = tuple(filter(None, starmap(self._standings.describe, about)))
        flagged_count = sum(each.flagged for each in listed)
        return ReviewList(
            len(listed), flagged_count, 1, listed, self._position, self._snapshot.id, standings
        )

    def _are_decided(self, nodes: Indices, kind: str) -> Flags:
        """Only a node with a certain prior can be, so only those ids are read."""
        is_certain = np.isin(self._graph.priors[:, SPAM][self._rows_of(nodes)], (0, 1))
        ids, decisions = self._ids_of(nodes[is_certain]), self._standings.decisions
        are_decided = np.zeros(len(nodes), bool)
        are_decided[is_certain] = [(kind, id_digest(each)) in decisions for each in ids]
        return are_decided

    def _ids_of(self, nodes: Indices) -> list[str]:
        is_stored = nodes < self._snapshot.node_count
        ids = np.empty(len(nodes), object)
        ids[is_stored] = self._snapshot.ids_of(nodes[is_stored]).to_list()
        ids[~is_stored] = list(map(self._id_of, nodes[~is_stored].tolist()))
        return ids.tolist()

    def _neighbors(self, node: int) -> Indices:
        (row,) = self._rows_of(np.array([node], np.uint32))
        return self._graph.neighbors[self._graph.offsets[row] : self._graph.ends[row]]

    def _log_beliefs(self, reviews: Indices) -> Floats:
        return self._graph.log_beliefs[:, SPAM][self._rows_of(reviews)]

    def _further_links(self, row: int) -> list[tuple[int, int]]:
        """Return the number of each one's kind, and its node, given a review's row."""
        if not self._standings.further_links:
            return []
        slots = slice(self._graph.offsets[row], self._graph.ends[row])
        links = (self._graph.types[slots] // SLOTS_PER_EDGE).tolist()
        pairs = zip(links, self._graph.neighbors[slots].tolist(), strict=True)
        return [pair for pair in pairs if pair[0] > PRODUCT_LINK]

    def _links_of(self, reviews: Indices) -> list[tuple[str, str]]:
        """Return the kinds and ids of their further links: the incriminated, then the most used."""
        graph, kinds = self._graph, self._snapshot.shape.links
        uses: Counter[tuple[int, int]] = Counter()
        for row in self._rows_of(reviews).tolist() if self._standings.further_links else ():
            uses.update(self._further_links(row))
        used = [pair for pair, _count in uses.most_common()]
        rows = self._rows_of(np.array([node for _link, node in used], np.uint32))
        order = np.argsort(graph.priors[rows, SPAM] < 1, kind="stable")[:MOST_LISTED_LINKS]
        return [(kinds[used[at][0]], self._id_of(used[at][1])) for at in order.tolist()]

    def _are_flagged(self, reviews: Indices, log_beliefs: Floats) -> Flags:
        """As their explanations say: by a decision, by the detector "own", or by the belief."""
        flagged = self._reach_threshold(reviews, log_beliefs)
        if OWN not in self._scores.detectors:
            return flagged
        verdicts = self._scores.own_verdicts(reviews)
        is_own = verdicts != NO_VERDICT
        is_own[is_own] = ~self._are_decided(reviews[is_own], REVIEW)
        return np.where(is_own, verdicts == 1, flagged)

    def _reach_threshold(self, reviews: Indices, log_beliefs: Floats) -> Flags:
        snapshot = self._snapshot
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
    def was_removed(self, review_id: str) -> bool:
        """Whether the graph once had this review, and has it no more."""

    @abstractmethod
    def _find(self, node_id: str, kind: str) -> int:
        """Return the node with this id, or raise NotFoundError."""

    @abstractmethod
    def _present_review(self, review_id: str) -> int:
        """Return its node, or `UNKNOWN`."""

    @abstractmethod
    def _present_reviews(self) -> Indices: ...

    @abstractmethod
    def _later_ratings(self, reviews: Indices) -> tuple[Floats, Floats]:
        """Return the ratings and the times of reviews that came after the snapshot."""

    @abstractmethod
    def _rows_of(self, nodes: Indices) -> Ints: ...

    @abstractmethod
    def _id_of(self, node: int) -> str: ...

    @abstractmethod
    def _label_of(self, review: int, review_id: str, reviewer_id: str) -> int:
        """Return SPAM, GENUINE or NO_CLASS."""


class FrozenLister(Lister):
    def __init__(self, snapshot: Snapshot, graph: Graph) -> None:
        super().__init__(
            snapshot, graph, standings_of(snapshot), scores_of(snapshot), snapshot.position
        )

    def was_removed(self, review_id: str) -> bool:
        return StoredTables(self._snapshot).removed_links(review_id) is not None

    def _find(self, node_id: str, kind: str) -> int:
        return self._snapshot.find(node_id, kind)

    def _present_review(self, review_id: str) -> int:
        return self._snapshot.index.find(review_id, self._snapshot.nodes_of())

    def _present_reviews(self) -> Indices:
        return self._snapshot.default_targets()

    def _later_ratings(self, reviews: Indices) -> tuple[Floats, Floats]:
        return np.zeros(0), np.zeros(0)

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
            live.snapshot,
            live.memory.searchable_graph(),
            live.standings,
            live.scores,
            live.position,
        )
        self._live = live

    def was_removed(self, review_id: str) -> bool:
        node = self._live.registry.node_of(review_id, shape.REVIEW)
        if node != UNKNOWN:
            return node in self._live.registry.removed
        return self._live.admission.tables.removed_links(review_id) is not None

    def _find(self, node_id: str, kind: str) -> int:
        return self._live.find(node_id, kind)

    def _present_review(self, review_id: str) -> int:
        node = self._live.registry.node_of(review_id, shape.REVIEW)
        return UNKNOWN if node in self._live.registry.removed else node

    def _present_reviews(self) -> Indices:
        registry = self._live.registry
        later = np.fromiter(registry.added[shape.REVIEW].values(), np.uint32)
        reviews = np.append(self._snapshot.default_targets(), later)
        return reviews[~np.isin(reviews, np.fromiter(registry.removed, np.uint32))]

    def _later_ratings(self, reviews: Indices) -> tuple[Floats, Floats]:
        return self._live.later_reviews.of(reviews)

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
