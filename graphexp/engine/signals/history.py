"""Who rated what, when and how: every review that a graph has or had, as columns."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.features.definitions import MIDDLE_RATING, is_extreme, scale_ratings
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Indices, Ints
from graphexp.engine.graph.shape import REQUIRED_LINKS, node_ranges
from graphexp.engine.signals.daily_counts import DailyCounts
from graphexp.engine.signals.linked_reviews import LinkedReviews
from graphexp.engine.signals.windows import LAST_DAY, keys_of, order_of

if TYPE_CHECKING:
    import polars as pl

BOTTOM, LOW, NEUTRAL, HIGH, TOP = range(-2, 3)
"""A review's *grade*. One without a rating or a time is neutral."""
MOST_REVIEWS_OF_ACCOUNT = 64
"""An account with more is in no lockstep, and has no first review."""

_MOST_SEARCHED = 1 << 18  # Of a product's newest reviews. It bounds the memory that a hub takes.
_DAY_OF_1970 = LAST_DAY // 2
_DAY_MARGIN = 1024  # No window or past reaches this far, so none runs into another group's keys.
_PRODUCTS_NEARBY = 40  # People choose among about this many, however large the platform is.
_NOWHERE = -1


class Source(NamedTuple):
    """A review network, in a build or in a snapshot."""

    kinds: dict[str, int]
    offsets: Indices
    neighbors: Indices
    ratings: Floats | None
    times: Floats | None
    """In Unix seconds. This and the ratings have NaN for a gap."""
    rating_scale: tuple[float, float] | None
    removed: "pl.DataFrame | None"
    """The table of removed reviews."""
    find: "Callable[[str, pl.Series], Ints]"
    """Gives the node of each id of a kind, or a negative number."""


class NewReviews(NamedTuple):
    """Some reviews that the source's graph does not have."""

    ratings: Floats
    times: Floats
    linked: Mapping[str, Ints]
    """By kind, each one's node. For a further link it is negative where there is none."""


class History:
    """Reviews are numbered: the source's as in its graph, then its removed ones, then later ones.

    Removed reviews still count, so that taking part of a campaign down does not hide the rest.
    """

    def __init__(self, source: Source) -> None:
        self.lists = {
            kind: LinkedReviews(source.offsets, source.neighbors, nodes)
            for kind, nodes in node_ranges(source.kinds).items()
            if kind != "review"
        }
        self.count = self.stored_count = source.kinds["review"]
        self.rating_scale = source.rating_scale
        self.accounts, self.products = (
            self.lists[kind].linked_nodes(self.count) for kind in REQUIRED_LINKS
        )
        self.times = scratch.full(self.count, np.nan) if source.times is None else source.times
        self.grades = scratch.zeros(self.count, np.int8)
        self.items = scratch.full(self.count, _NOWHERE, np.int64)
        """A key of its day and of its *item*: twice its product, plus 1 if it is rated high.

        It is negative for a neutral review. Lockstep reads this alone, which spares the caches.
        """
        self.is_first = scratch.zeros(self.count, np.bool_)
        """Whether it was written on its account's first day."""
        self.extremes = {
            (grade, only_first): DailyCounts()
            for grade in (TOP, BOTTOM)
            for only_first in (True, False)
        }
        """Those of all products, by grade and by whether they are only the first reviews."""
        self.graded = DailyCounts()
        """The same for all the reviews that are not neutral."""
        if source.ratings is not None and source.times is not None:
            for rows in scratch.blocks(self.count):
                self._grade(rows, source.ratings[rows])
            for accounts in self.lists["reviewer"].stored_blocks():
                self._mark_first_reviews(accounts)
        self._meetings = sum(map(self._meetings_on, self.lists["product"].stored_blocks()))
        """The number of ordered pairs of reviews that are of one product."""
        self.removed_digests = self.removed_accounts = np.zeros(0, np.uint64)
        if source.removed is not None and {"rating", "time"} <= set(source.removed.columns):
            self._add_removed(source, source.removed)
        self.removed = range(self.stored_count, self.count)

    @property
    def local_lift(self) -> float:
        """How much likelier a product is among its neighbours' accounts than among all."""
        effective_products = self.count**2 / self._meetings
        return max(effective_products / _PRODUCTS_NEARBY, 1.0)

    def add(self, reviews: NewReviews) -> None:
        products = np.unique(reviews.linked["product"][reviews.linked["product"] >= 0])
        self._meetings -= self._meetings_on(products)
        rows = slice(self.count, self.count + len(reviews.times))
        self.count = rows.stop
        for name in ("accounts", "products", "times", "grades", "items", "is_first"):
            column = getattr(self, name)
            if len(column) < self.count:
                room = self.count - len(column) + (self.count - self.stored_count)
                setattr(self, name, scratch.concatenate([column, np.zeros(room, column.dtype)]))
        self.accounts[rows] = reviews.linked["reviewer"]
        self.products[rows] = reviews.linked["product"]
        self.times[rows], self.items[rows] = reviews.times, _NOWHERE
        for kind, nodes in reviews.linked.items():
            self.lists[kind].add(nodes, np.arange(rows.start, rows.stop))
        self._meetings += self._meetings_on(products)
        self._grade(rows, reviews.ratings)
        self._mark_first_reviews(np.unique(reviews.linked["reviewer"]))

    def forget_removed(self, digest: int) -> None:
        """Stop counting one of the source's removed reviews, since it is added again."""
        reviews = self.removed.start + np.flatnonzero(self.removed_digests == np.uint64(digest))
        self._count_extremes(reviews[self.is_first[reviews]], -1, only_first=True)
        self._count_graded(reviews, -1)
        self.grades[reviews], self.is_first[reviews], self.times[reviews] = NEUTRAL, False, np.nan
        self.items[reviews] = _NOWHERE

    def days(self, reviews: Ints) -> Ints:
        """Return the days of dated reviews."""
        days = np.floor(self.times[reviews] / SECONDS_PER_DAY) + _DAY_OF_1970
        return days.clip(_DAY_MARGIN, LAST_DAY - _DAY_MARGIN).astype(np.int64)

    def dated_reviews(self, products: Ints) -> tuple[Ints, Ints]:
        """Return those of the ascending products, and their keys of product and day, in order."""
        is_hub = self.lists["product"].sizes_of(products) > _MOST_SEARCHED
        parts = [self.lists["product"].reviews_of(products[~is_hub], _MOST_SEARCHED)[0]]
        parts += map(self._newest_reviews, products[is_hub].tolist())
        reviews = np.concatenate(parts)
        reviews = reviews[~np.isnan(self.times[reviews])]
        keys = keys_of(self.products[reviews].astype(np.int64), self.days(reviews))
        order = order_of(keys)
        return reviews[order], keys[order]

    def _newest_reviews(self, product: int) -> Ints:
        newest = np.zeros(0, np.int64)
        for part in self.lists["product"].parts_of(product, _MOST_SEARCHED):
            newest = np.concatenate([newest, part])
            newest = newest[np.lexsort((newest, -self.times[newest]))[:_MOST_SEARCHED]]
        return newest

    def _meetings_on(self, products: Ints) -> int:
        return int(np.square(self.lists["product"].sizes_of(products)).sum())

    def _grade(self, rows: slice, ratings: Floats) -> None:
        if self.rating_scale is None:
            return
        scaled = scale_ratings(ratings.clip(*self.rating_scale), *self.rating_scale)
        scaled[np.isnan(scaled) | np.isnan(self.times[rows])] = MIDDLE_RATING
        self.grades[rows] = np.sign(scaled - MIDDLE_RATING) * np.where(
            is_extreme(scaled), TOP, HIGH
        )
        graded = rows.start + np.flatnonzero(self.grades[rows] != NEUTRAL)
        items = 2 * self.products[graded].astype(np.int64) + (self.grades[graded] > NEUTRAL)
        self.items[graded] = keys_of(items, self.days(graded))
        self._count_graded(graded, 1)

    def _count_graded(self, reviews: Ints, amount: int) -> None:
        self.graded.add(self.days(reviews[self.grades[reviews] != NEUTRAL]), amount)
        self._count_extremes(reviews, amount, only_first=False)

    def _count_extremes(self, reviews: Ints, amount: int, *, only_first: bool) -> None:
        for grade in (TOP, BOTTOM):
            days = self.days(reviews[self.grades[reviews] == grade])
            self.extremes[grade, only_first].add(days, amount)

    def _mark_first_reviews(self, accounts: Ints) -> None:
        reviews, places = self.lists["reviewer"].reviews_of(accounts, MOST_REVIEWS_OF_ACCOUNT)
        is_dated = ~np.isnan(self.times[reviews])
        reviews, places = reviews[is_dated], places[is_dated]
        days, first_days = self.days(reviews), np.full(len(accounts), LAST_DAY)
        np.minimum.at(first_days, places, days)
        is_first, was_first = days == first_days[places], self.is_first[reviews]
        self._count_extremes(reviews[is_first & ~was_first], 1, only_first=True)
        self._count_extremes(reviews[was_first & ~is_first], -1, only_first=True)
        self.is_first[reviews] = is_first

    def _add_removed(self, source: Source, table: "pl.DataFrame") -> None:
        accounts, products = (
            source.find(kind, table[f"{kind}_id"].fill_null("")) for kind in REQUIRED_LINKS
        )
        self.removed_digests = table["_review"].to_numpy()
        self.removed_accounts = table["_reviewer"].to_numpy()
        # An account that has no review left gets a number below those of all nodes.
        gone = _NOWHERE - np.unique(self.removed_accounts, return_inverse=True)[1]
        self.add(
            NewReviews(
                ratings=table["rating"].cast(float).to_numpy(),
                times=seconds_of(table["time"]),
                linked={"reviewer": np.where(accounts < 0, gone, accounts), "product": products},
            )
        )


def seconds_of(times: "pl.Series") -> Floats:
    """Turn a column of times into Unix seconds, with NaN for a gap."""
    return times.dt.epoch("us").cast(float).to_numpy() / 1e6
