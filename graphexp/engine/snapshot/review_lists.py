"""Lists of reviews: a reviewer's, a product's, a link's, some of an audit's, or any by their ids.

A worker gives what only it knows, which for a live graph includes the ratings and times of the
reviews since its snapshot. Whoever has that snapshot then adds those of the others.
"""

import json
import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.engine.snapshot.snapshot import Nodes, Snapshot
from graphexp.v1 import audit_pb2 as pb

REVIEWS_PER_PAGE = 50
MOST_LISTED_LINKS = 50
BY_BELIEF, NEWEST_FIRST, OLDEST_FIRST = ORDERS = ("belief", "newest", "oldest")

RatingScale = tuple[float, float]
"""The lowest rating and the highest."""

_PROBES_PER_WANTED = 64


class ListedReview(NamedTuple):
    """In a graph without reviews this is a node, with its own degree and no other ids."""

    review_id: str
    reviewer_id: str
    product_id: str
    reviewer_degree: int
    log_belief: float
    """In spam, or in an audit's positive class."""
    flagged: bool
    label: str
    """The name of its true class; empty where that is unknown."""
    rating: float | None = None
    """On the user's own scale."""
    time: float | None = None
    """When it was written, in Unix seconds."""
    links: Mapping[str, str] = {}
    """By kind, the id of each further link. An audit's lists leave them out."""


class Choice(NamedTuple):
    """Which of a node's reviews to list, and in which of the `ORDERS`."""

    order: str = BY_BELIEF
    only_flagged: bool = False
    least: float | None = None
    """This and the next are ratings, and inclusive."""
    most: float | None = None
    since: int | None = None
    """This and the next are days, as in `RatingCount`. A review of the day `until` is left out."""
    until: int | None = None

    @property
    def is_of_all(self) -> bool:
        return self == Choice(self.order)


class Chosen(NamedTuple):
    ids: list[str]
    """Of one page, or of all."""
    total: int
    flagged: int


class ReviewList(NamedTuple):
    total: int
    """This and the next count the reviews of all pages."""
    flagged: int
    page: int
    """Counted from 1."""
    reviews: list[ListedReview]
    position: int
    """The last event that it reflects."""
    snapshot_id: str
    standings: tuple[pb.Standing, ...] = ()
    """Of the listed reviews. For a node's reviews also of that node and of an account's links, and
    for reviews by their ids also of their accounts and their links."""
    order: str = BY_BELIEF
    """One of `ORDERS`."""
    rating_scale: RatingScale | None = None
    has_times: bool = False

    def standing_of(self, kind: str, node_id: str) -> pb.Standing | None:
        found = (each for each in self.standings if (each.kind, each.id) == (kind, node_id))
        return next(found, None)

    @property
    def last_page(self) -> int:
        return max(math.ceil(self.total / REVIEWS_PER_PAGE), 1)

    @property
    def first_rank(self) -> int:
        return (self.page - 1) * REVIEWS_PER_PAGE + 1

    def completed(self, snapshot: Snapshot) -> Self:
        """Add the ratings and the times that its snapshot's table has."""
        if not snapshot.is_review_network:
            return self
        reviews, among = list(self.reviews), snapshot.nodes_of()
        nodes = np.array([snapshot.index.find(each.review_id, among) for each in reviews], np.int64)
        places = np.flatnonzero(nodes >= 0)
        ratings, times = stored_ratings(snapshot, nodes[places])
        for place, rating, time in zip(places, ratings, times, strict=True):
            reviews[place] = reviews[place]._replace(rating=if_known(rating), time=if_known(time))
        has_times = "time" in snapshot.table_columns("reviews")
        return self._replace(
            reviews=reviews, rating_scale=snapshot.rating_scale, has_times=has_times
        )

    def details(self) -> list[pb.ReviewDetails]:
        return [
            review_details(each.review_id, each.rating, each.time, self.rating_scale, each.label)
            for each in self.reviews
        ]

    def to_bytes(self) -> bytes:
        """As a worker sends it to a service."""
        standings = [each.SerializeToString().hex() for each in self.standings]
        return json.dumps(self._asdict() | {"standings": standings}, default=dict).encode()

    @classmethod
    def from_bytes(cls, serialised: bytes) -> Self:
        fields = json.loads(serialised)
        standings = (pb.Standing.FromString(bytes.fromhex(each)) for each in fields["standings"])
        reviews = [ListedReview(*each) for each in fields["reviews"]]
        return cls(**fields | {"reviews": reviews, "standings": tuple(standings)})


class RatingCount(NamedTuple):
    day: int
    """Counted from 1 January 1970, in UTC."""
    rating: float | None
    reviews: int


class RatingsOverTime(NamedTuple):
    counts: list[RatingCount]
    """By day, and within a day by rating. Reviews without a time are left out."""
    scale: RatingScale | None


def stored_ratings(snapshot: Snapshot, reviews: Nodes) -> tuple[Floats, Floats]:
    """Return the ratings of some of the snapshot's reviews, and their times. NaN is a gap."""
    return snapshot.review_numbers("rating", reviews), snapshot.review_numbers("time", reviews)


def review_details(
    review_id: str,
    rating: float | None,
    time: float | None,
    scale: RatingScale | None,
    label: str = "",
) -> pb.ReviewDetails:
    details = pb.ReviewDetails(review_id=review_id, time=time, label=label)
    if rating is not None and scale:
        details.rating, (details.lowest_rating, details.highest_rating) = rating, scale
    return details


def if_known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def time_scores(times: Floats, order: str) -> Floats:
    """Return scores of which the highest is first in this order. An undated review is last."""
    return np.nan_to_num(times if order == NEWEST_FIRST else -times, nan=-np.inf, neginf=-np.inf)


def places_on_page(scores: Floats, page: int | None) -> Ints:
    """Return the places of a page of the scores or of all, highest first. Ties keep their order.

    Only the pages up to this one are sorted, so the first page of a hub is quick.
    """
    if page is None:
        return np.argsort(-scores, kind="stable")
    skipped = (page - 1) * REVIEWS_PER_PAGE
    wanted = min(skipped + REVIEWS_PER_PAGE, len(scores))
    if wanted <= skipped:
        return np.zeros(0, np.int64)
    # Some of the scores give a bound that the wanted ones reach, and few others do.
    some = scores[:: max(len(scores) // (_PROBES_PER_WANTED * wanted), 1)]
    candidates = np.flatnonzero(scores >= np.partition(some, -wanted)[-wanted])
    lowest = np.partition(scores[candidates], -wanted)[-wanted]
    reaching = candidates[scores[candidates] >= lowest]
    is_tied = scores[reaching] == lowest
    higher = reaching[~is_tied]
    in_order = higher[np.argsort(-scores[higher], kind="stable")]
    return np.concatenate([in_order, reaching[is_tied]])[skipped:wanted]
