"""Lists of reviews: a reviewer's, a product's, a link's, some of an audit's, or any by their ids.

A worker gives what only it knows, which for a live graph includes the ratings and times of the
reviews since its snapshot. Whoever has that snapshot then adds those of the others.
"""

import io
import json
import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.graph.arrays import Flags, Floats, Indices, Ints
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


class EveryReview(NamedTuple):
    """All the reviews of one node, as columns, which are quick to send however long they are."""

    snapshot_id: str
    nodes: Indices
    """Those that the snapshot has come first."""
    log_beliefs: Floats
    flagged: Flags
    later_ids: list[str]
    """This and the next two are of the others."""
    later_ratings: Floats
    later_times: Floats

    def choose(self, snapshot: Snapshot, choice: Choice, page: int | None = None) -> Chosen:
        ratings, times = self._cells(snapshot)
        days = times // SECONDS_PER_DAY
        is_chosen = self.flagged.copy() if choice.only_flagged else np.ones(len(days), bool)
        for meets, values, bound in (
            (np.greater_equal, ratings, choice.least),
            (np.less_equal, ratings, choice.most),
            (np.greater_equal, days, choice.since),
            (np.less, days, choice.until),
        ):
            if bound is not None:
                is_chosen &= meets(values, bound)
        chosen = np.flatnonzero(is_chosen)
        is_by_belief = choice.order == BY_BELIEF
        scores = (self.log_beliefs if is_by_belief else time_scores(times, choice.order))[chosen]
        places = places_on_page(scores, page) if page else np.argsort(-scores, kind="stable")
        flagged_count = int(np.count_nonzero(self.flagged[chosen]))
        return Chosen(self._ids_at(snapshot, chosen[places]), len(chosen), flagged_count)

    def _ids_at(self, snapshot: Snapshot, places: Ints) -> list[str]:
        stored = self._stored_nodes
        stored_ids = iter(snapshot.ids_of(stored[places[places < len(stored)]]).to_list())
        return [
            next(stored_ids) if place < len(stored) else self.later_ids[place - len(stored)]
            for place in places.tolist()
        ]

    def ratings_over_time(self, snapshot: Snapshot) -> RatingsOverTime:
        ratings, times = self._cells(snapshot)
        is_dated = ~np.isnan(times)
        values, codes = np.unique(ratings[is_dated], return_inverse=True)
        keys = (times[is_dated] // SECONDS_PER_DAY).astype(np.int64) * len(values) + codes
        distinct_keys, sizes = np.unique(keys, return_counts=True)
        days, codes = np.divmod(distinct_keys, max(len(values), 1))
        named = map(if_known, values[codes].tolist())
        counts = list(map(RatingCount, days.tolist(), named, sizes.tolist()))
        return RatingsOverTime(counts, snapshot.rating_scale)

    @property
    def _stored_nodes(self) -> Indices:
        return self.nodes[: len(self.nodes) - len(self.later_ids)]

    def _cells(self, snapshot: Snapshot) -> tuple[Floats, Floats]:
        ratings, times = stored_ratings(snapshot, self._stored_nodes)
        return np.append(ratings, self.later_ratings), np.append(times, self.later_times)

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        ids = np.frombuffer(json.dumps([self.snapshot_id, *self.later_ids]).encode(), np.uint8)
        later = self.later_ratings, self.later_times
        np.savez(buffer, ids, self.nodes, self.log_beliefs, self.flagged, *later)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, serialised: bytes) -> Self:
        ids, nodes, log_beliefs, flagged, ratings, times = np.load(io.BytesIO(serialised)).values()
        snapshot_id, *later_ids = json.loads(ids.tobytes())
        return cls(snapshot_id, nodes, log_beliefs, flagged, later_ids, ratings, times)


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


def places_on_page(scores: Floats, page: int) -> Ints:
    """Return the places of one page of the scores, highest first. Ties keep their order.

    Only the pages up to this one are sorted, so the first page of a hub is quick.
    """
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
