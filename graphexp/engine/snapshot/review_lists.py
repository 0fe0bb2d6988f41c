"""A page of reviews, most suspicious first: a reviewer's, a product's, or some of an audit's."""

import json
import math
from typing import NamedTuple, Self

import numpy as np

from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.v1 import audit_pb2 as pb

REVIEWS_PER_PAGE = 50
MOST_LISTED_LINKS = 50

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


class ReviewList(NamedTuple):
    total: int
    """This and the next count the reviews of all pages."""
    flagged: int
    page: int
    """Counted from 1."""
    reviews: list[ListedReview]
    position: int
    """The last event that it reflects."""
    standings: tuple[pb.Standing, ...] = ()
    """Of the node whose reviews these are, of an account's links, and of the page's reviews."""

    def standing_of(self, kind: str, node_id: str) -> pb.Standing | None:
        found = (each for each in self.standings if (each.kind, each.id) == (kind, node_id))
        return next(found, None)

    @property
    def last_page(self) -> int:
        return max(math.ceil(self.total / REVIEWS_PER_PAGE), 1)

    @property
    def first_rank(self) -> int:
        return (self.page - 1) * REVIEWS_PER_PAGE + 1

    def to_bytes(self) -> bytes:
        """As a worker sends it to a service."""
        *fields, _ = self
        standings = [each.SerializeToString().hex() for each in self.standings]
        # An earlier release's service takes no further field, and serves no graph that needs it.
        return json.dumps([*fields, standings] if standings else fields).encode()

    @classmethod
    def from_bytes(cls, serialised: bytes) -> Self:
        listed = cls(*json.loads(serialised))
        standings = (pb.Standing.FromString(bytes.fromhex(str(each))) for each in listed.standings)
        reviews = [ListedReview(*fields) for fields in listed.reviews]
        return listed._replace(reviews=reviews, standings=tuple(standings))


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
