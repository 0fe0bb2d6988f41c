"""The behaviour of a whole graph, and the features of all its nodes, on scratch arrays."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from graphexp.common.terms import REVIEW_COUNT
from graphexp.engine.features.definitions import FEATURES, features_of
from graphexp.engine.features.evaluation import (
    PLACES,
    FeatureBuffers,
    evaluate_linked,
    evaluate_review,
    new_feature_buffers,
)
from graphexp.engine.features.feature import DAYS, NOTHING, RATINGS, ReviewFacts
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Ints, Numbers, Singles, read_only
from graphexp.engine.graph.shape import NO_LINK, REQUIRED_LINKS
from graphexp.engine.jit import as_int64, inline, kernel

RATING_SUM, RATED, FIRST_DAY = range(3)
"""The columns of `ReviewColumns.product_totals`."""

_NODE_SHIFT = 32  # A node and a review are packed into one number, so that one sort orders both.
_REVIEW_MASK = (1 << _NODE_SHIFT) - 1
# A hub's features lag a little, as they do on a live graph. Else their cost would be quadratic.
_MOST_EVALUATED_EACH_TIME, _GROWTH_BETWEEN_EVALUATIONS = 128, 1.05


class ReviewColumns(NamedTuple):
    """A `Behaviour` as kernels read it. A missing column is empty."""

    ratings: Floats
    days: Floats
    accounts: Numbers
    products: Numbers
    product_totals: Floats
    """(products, 3): the sum and the number of each one's ratings, and its first day."""


class Arrivals(NamedTuple):
    """How the reviews came to the nodes of one linked kind."""

    order: Ints
    """The reviews that have such a link: node by node, and each node's as they came."""
    linked: Numbers
    """This and the next have an entry for every review."""
    product_means: Floats


@dataclass(frozen=True)
class Behaviour:
    """Each array has one entry per review. NaN marks a missing value, and None a missing column."""

    linked: Mapping[str, Numbers]
    """By kind of link: the linked node, numbered from 0 within its kind, or `NO_LINK`."""
    ratings: Floats | None
    days: Floats | None

    def node_count(self, kind: str) -> int:
        if kind == "review":
            return len(self.linked["reviewer"])
        return int(self.linked[kind].max()) + 1

    def of_reviews(self, kind: str, values: Singles) -> Singles:
        """Turn a value for each node of a kind into the one that each review gets from it."""
        if kind == "review":
            return values
        return np.append(values, np.float32(np.nan))[self.linked[kind]]  # `NO_LINK` picks the last.

    @cached_property
    def columns(self) -> ReviewColumns:
        products = self.linked["product"]
        totals = scratch.zeros((self.node_count("product"), 3))
        totals[:, FIRST_DAY] = np.inf
        ratings, days = (
            np.zeros(0) if each is None else each for each in (self.ratings, self.days)
        )
        for rows in scratch.blocks(len(ratings)):
            np.add.at(totals[:, RATING_SUM], products[rows], np.nan_to_num(ratings[rows]))
            np.add.at(totals[:, RATED], products[rows], ~np.isnan(ratings[rows]) * 1.0)
        for rows in scratch.blocks(len(days)):
            np.fmin.at(totals[:, FIRST_DAY], products[rows], days[rows])
        arrays: list[Any] = [ratings, days, self.linked["reviewer"], products, totals]
        return ReviewColumns(*map(read_only, arrays))

    def features(self, kind: str) -> dict[str, Singles]:
        """Return each feature of a kind that the columns allow, for all the nodes of that kind.

        Single precision halves the memory, and keeps rounding noise from breaking ties.
        """
        names = self._feature_names(kind)
        if not names:
            return {}
        places = np.array([PLACES[name] for name in names])
        values = scratch.zeros((len(names), self.node_count(kind)), np.float32)
        if kind == "review":
            account_reviews = scratch.take(self._counts("reviewer"), self.linked["reviewer"])
            review_features(self.columns, account_reviews, new_feature_buffers(0), places, values)
        else:
            buffers = new_feature_buffers(int(self._counts(kind).max(initial=0)))
            pairs, is_further = self._by_node(kind), kind not in REQUIRED_LINKS
            linked_features(self.columns, pairs, is_further, buffers, places, values)
        return dict(zip(names, values, strict=True))

    def learnable_features(self, kind: str) -> dict[str, Singles]:
        """Return the `features` as a learned prior sees them."""
        features = self.features(kind)
        if kind == "reviewer":
            counts = self._counts(kind)
            for name, values in features.items():
                for nodes in scratch.blocks(len(counts)):
                    values[nodes][counts[nodes] < FEATURES[name].least_reviews] = np.nan
        return {name: values for name, values in features.items() if FEATURES[name].is_learnable}

    def features_on_arrival(self, kind: str) -> dict[str, Singles]:
        """Return for each review the `learnable_features` that its linked node had when it came.

        The reviews come by their days, those without one first. Only `tune` asks, so all of this
        is in memory.
        """
        days = np.zeros(self.node_count("review")) if self.days is None else self.days
        by_day = np.argsort(np.nan_to_num(days, nan=-np.inf), kind="stable")
        linked, names = self.linked[kind], self._feature_names(kind)
        order = by_day[np.argsort(linked[by_day], kind="stable")]
        values = np.full((len(names), len(linked)), np.nan, np.float32)
        features_so_far(
            self.columns,
            Arrivals(
                order[linked[order] != NO_LINK], read_only(linked), self._means_so_far(by_day)
            ),
            kind not in REQUIRED_LINKS,
            new_feature_buffers(int(self._counts(kind).max(initial=0))),
            np.array([PLACES[name] for name in names]),
            values,
        )
        features = dict(zip(names, values, strict=True))
        if kind == "reviewer":
            for name, of_reviews in features.items():
                of_reviews[features[REVIEW_COUNT] < FEATURES[name].least_reviews] = np.nan
        return {name: values for name, values in features.items() if FEATURES[name].is_learnable}

    def _means_so_far(self, by_day: Ints) -> Floats:
        """Return for each review the mean rating that its product had once it had come."""
        means = np.full(len(by_day), np.nan)
        if self.ratings is not None:
            products = self.linked["product"]
            order = by_day[np.argsort(products[by_day], kind="stable")]
            order = order[~np.isnan(self.ratings[order])]
            firsts = np.searchsorted(products[order], products[order])
            sums, ends = np.append(0, self.ratings[order].cumsum()), np.arange(1, len(order) + 1)
            means[order] = (sums[ends] - sums[firsts]) / (ends - firsts)
        return means

    def _feature_names(self, kind: str) -> list[str]:
        meets = {NOTHING: True, RATINGS: self.ratings is not None, DAYS: self.days is not None}
        return [feature.name for feature in features_of(kind) if meets[feature.needs]]

    def _counts(self, kind: str) -> Numbers:
        """Return each node's number of reviews. Those with `NO_LINK` go to an entry past them."""
        return scratch.counts_of(self.linked[kind], self.node_count(kind) + 1)[:NO_LINK]

    def _by_node(self, kind: str) -> Ints:
        """Return the pairs of a linked node and one of its reviews, packed and sorted."""

        def packed(rows: slice) -> Ints:
            nodes = self.linked[kind][rows].astype(np.int64)
            return nodes << _NODE_SHIFT | np.arange(rows.start, rows.stop)

        pairs = scratch.from_blocks(self.node_count("review"), packed)
        pairs.sort()
        return pairs[np.searchsorted(pairs, 0) :]


@inline
def rating_and_day(columns: ReviewColumns, review: int) -> tuple[float, float]:
    rating = columns.ratings[review] if len(columns.ratings) else math.nan
    return rating, columns.days[review] if len(columns.days) else math.nan


@inline
def mean_and_first_day(columns: ReviewColumns, product: int) -> tuple[float, float]:
    totals = columns.product_totals
    return totals[product, RATING_SUM] / totals[product, RATED], totals[product, FIRST_DAY]


@kernel
def review_features(
    columns: ReviewColumns,
    account_reviews: Numbers,
    buffers: FeatureBuffers,
    places: Ints,
    values: Singles,
) -> None:
    """Fill `values`, which is (places, reviews), with the features at these places."""
    for review in range(len(account_reviews)):
        rating, day = rating_and_day(columns, review)
        mean, first_day = mean_and_first_day(columns, columns.products[review])
        facts = ReviewFacts(rating, day, mean, first_day, as_int64(account_reviews[review]))
        evaluate_review(buffers, facts)
        for row in range(len(places)):
            values[row, review] = buffers.values[places[row]]


@kernel
def linked_features(
    columns: ReviewColumns,
    pairs: Ints,
    is_further_link: bool,
    buffers: FeatureBuffers,
    places: Ints,
    values: Singles,
) -> None:
    """As `review_features`, for the nodes of one linked kind. `pairs` are its `_by_node`."""
    done = 0
    for node in range(values.shape[1]):
        count = 0
        while done < len(pairs) and pairs[done] >> _NODE_SHIFT == node:
            review = pairs[done] & _REVIEW_MASK
            buffers.ratings[count], buffers.days[count] = rating_and_day(columns, review)
            buffers.product_means[count], _ = mean_and_first_day(columns, columns.products[review])
            buffers.accounts[count] = columns.accounts[review]
            count, done = count + 1, done + 1
        evaluate_linked(buffers, count, is_further_link)
        for row in range(len(places)):
            values[row, node] = buffers.values[places[row]]


@kernel
def features_so_far(
    columns: ReviewColumns,
    arrivals: Arrivals,
    is_further_link: bool,
    buffers: FeatureBuffers,
    places: Ints,
    values: Singles,
) -> None:
    """As `linked_features`, but for each review, and of its node's reviews up to that one."""
    order, first, evaluated = arrivals.order, 0, 0
    for last in range(len(order)):
        if arrivals.linked[order[last]] != arrivals.linked[order[first]]:
            first = last
        count = last + 1 - first
        if count <= _MOST_EVALUATED_EACH_TIME or count >= _GROWTH_BETWEEN_EVALUATIONS * evaluated:
            for index in range(count):
                review = order[first + index]
                buffers.ratings[index], buffers.days[index] = rating_and_day(columns, review)
                buffers.product_means[index] = arrivals.product_means[review]
                buffers.accounts[index] = columns.accounts[review]
            evaluate_linked(buffers, count, is_further_link)
            evaluated = count
        for row in range(len(places)):
            values[row, order[last]] = buffers.values[places[row]]
