"""Runs every test on some anchors, and gives the signals in ids."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import xxhash

from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.graph.arrays import Ints
from graphexp.engine.graph.shape import Shape
from graphexp.engine.signals.bursts import find_bursts
from graphexp.engine.signals.history import (
    MOST_REVIEWS_OF_ACCOUNT,
    History,
    NewReviews,
    Source,
)
from graphexp.engine.signals.lockstep import MOST_DAYS_APART, find_lockstep
from graphexp.engine.signals.shared_links import SharedLinks
from graphexp.engine.signals.signal import Finding, Member, Removed, Signal, in_order

_NAME_DIGITS = 12


class Search:
    """`id_of` gives a node's id, and must also know the nodes of reviews that are added."""

    def __init__(self, source: Source, id_of: Callable[[int], str]) -> None:
        self._history, self._id_of = History(source), id_of
        further_links = Shape(tuple(source.kinds)).further_links
        self._links = {kind: SharedLinks(self._history, kind) for kind in further_links}
        self._later_nodes: list[int] = []

    def everywhere(self) -> list[Signal]:
        """Search all the anchors of the source."""
        kinds = ["product", *self._links]
        signals = (self._search(kind, self._history.lists[kind].stored_blocks()) for kind in kinds)
        return in_order(signal for of_kind in signals for signal in of_kind)

    def at(self, kind: str, anchors: Ints) -> list[Signal]:
        """Search some ascending products, or links of one kind."""
        return list(self._search(kind, self._history.lists[kind].in_blocks(anchors)))

    def add(self, nodes: Ints, reviews: NewReviews, reinstated: Iterable[int]) -> dict[str, Ints]:
        """Take in later reviews, and return by kind the anchors whose signals they may change.

        `reinstated` are the digests of those that the source has as removed ones.
        """
        history = self._history
        anchors = {kind: np.unique(reviews.linked[kind]) for kind in self._links}
        anchors = {kind: links[links >= 0] for kind, links in anchors.items()}
        for digest in reinstated:
            history.forget_removed(digest)
        for kind, links in anchors.items():
            self._links[kind].count(links, -1)
        history.add(reviews)
        self._later_nodes += nodes.tolist()
        for kind, links in anchors.items():
            self._links[kind].count(links, 1)
        accounts = np.unique(reviews.linked["reviewer"])
        by_accounts, _ = history.lists["reviewer"].reviews_of(accounts, MOST_REVIEWS_OF_ACCOUNT)
        # An older review of theirs neither pairs with a new one, nor stops being a first review.
        earliest = np.fmin.reduce(reviews.times, initial=np.inf)
        is_near = history.times[by_accounts] >= earliest - (MOST_DAYS_APART + 1) * SECONDS_PER_DAY
        products = np.union1d(reviews.linked["product"], history.products[by_accounts[is_near]])
        return {"product": products[products >= 0], **anchors}

    def _search(self, kind: str, blocks: Iterable[Ints]) -> Iterator[Signal]:
        for anchors in blocks:
            for finding in self._findings(kind, anchors):
                yield self._signal_of(finding, kind)

    def _findings(self, kind: str, anchors: Ints) -> Iterator[Finding]:
        if kind in self._links:
            yield from self._links[kind].find(anchors)
        elif self._history.graded.total:
            reviews, keys = self._history.dated_reviews(anchors)
            yield from find_bursts(self._history, reviews, keys)
            yield from find_lockstep(self._history, anchors, reviews)

    def _signal_of(self, finding: Finding, anchor_kind: str) -> Signal:
        removed, reviews = self._history.removed, sorted(finding.reviews.tolist())
        origin = [
            finding.kind,
            anchor_kind,
            *sorted(map(self._id_of, finding.origin)),
            finding.mark,
        ]
        return Signal(
            kind=finding.kind,
            anchor_kind=anchor_kind,
            anchor_id=self._id_of(finding.anchor),
            score=round(finding.score, 6),  # The last digits differ between processors.
            reason=finding.reason,
            name=name_of(origin),
            since=finding.since,
            members=[self._member(review) for review in reviews if review not in removed],
            removed=[self._removed(review) for review in reviews if review in removed],
        )

    def _removed(self, review: int) -> Removed:
        history, row = self._history, review - self._history.removed.start
        digest, account = history.removed_digests.item(row), history.removed_accounts.item(row)
        return Removed(review, digest, account)

    def _member(self, review: int) -> Member:
        history = self._history
        later = review - history.removed.stop
        time = history.times.item(review)
        return Member(
            review_id=self._id_of(self._later_nodes[later] if later >= 0 else review),
            reviewer_id=self._id_of(history.accounts.item(review)),
            product_id=self._id_of(history.products.item(review)),
            time=None if math.isnan(time) else time,
        )


def name_of(parts: Iterable[str]) -> str:
    """Make a campaign's id. Its first letter keeps a spreadsheet from reading it as a number."""
    return "c" + xxhash.xxh3_64_hexdigest("\0".join(parts).encode())[:_NAME_DIGITS]
