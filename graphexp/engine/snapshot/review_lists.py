"""A page of reviews, most suspicious first: a reviewer's, a product's, or some of an audit's."""

import json
import math
from typing import NamedTuple, Self

import numpy as np

from graphexp.engine.graph.arrays import Floats, Ints

REVIEWS_PER_PAGE = 50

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

    @property
    def last_page(self) -> int:
        return max(math.ceil(self.total / REVIEWS_PER_PAGE), 1)

    @property
    def first_rank(self) -> int:
        return (self.page - 1) * REVIEWS_PER_PAGE + 1

    def to_bytes(self) -> bytes:
        """As a worker sends it to a service."""
        return json.dumps(self).encode()

    @classmethod
    def from_bytes(cls, serialised: bytes) -> Self:
        listed = cls(*json.loads(serialised))
        return listed._replace(reviews=[ListedReview(*fields) for fields in listed.reviews])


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
