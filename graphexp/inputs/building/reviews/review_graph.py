"""The nodes, links and evidence of the review tables: all of a network but its detector."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import polars as pl

from graphexp.engine.detector.priors import Evidence
from graphexp.engine.features.behaviour import Behaviour
from graphexp.engine.features.definitions import scale_ratings
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Bytes, Flags, Floats, Numbers, Singles
from graphexp.engine.graph.shape import NO_LINK, node_ranges
from graphexp.engine.live.past_tables import Sources, StoredPast
from graphexp.engine.live.review_rows import numeric_columns
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns.numbering import look_up, number_ids, pack_pairs, positions
from graphexp.inputs.building.reviews.side_tables import PRIOR_TABLES, Tables
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.summary import Summary


class ReviewGraph:
    """Any number of detectors can judge one, and they share its numbering and its features.

    Each kind of link is read from the reviews' column `KIND_id`. An empty cell is no link.
    """

    def __init__(
        self,
        tables: Tables,
        links: Iterable[str],
        rating_scale: tuple[float, float] | None,
        summary: Summary,
    ) -> None:
        """Without a `rating_scale`, it is the range of the ratings."""
        self.tables, self.summary, self._rating_scale = tables, summary, rating_scale
        self.reviews = tables["reviews"]
        self.ids = {"review": self.reviews["review_id"]}
        self.linked: dict[str, Numbers] = {}
        for kind in links:
            self.ids[kind], self.linked[kind] = self._number_linked(kind)
        self.kinds = {kind: len(ids) for kind, ids in self.ids.items()}
        self.given = {"review": self.column("_prior")}
        """As `Evidence.given`."""
        for kind in self.linked:
            self.given[kind] = self.side_values(PRIOR_TABLES.get(kind, ""), kind)
        summary.counts = {f"{kind}s": count for kind, count in self.kinds.items()} | summary.counts
        self._count_second_reviews()

    @property
    def rating_scale(self) -> tuple[float, float] | None:
        if "rating" not in self.reviews or math.isnan(self._rating_range[0]):
            return None
        return self._rating_range

    @cached_property
    def _rating_range(self) -> tuple[float, float]:
        """The given scale, or else the ratings' own. That is NaN if no review has a rating."""
        low, high = self._rating_scale or _range_of(self.column("rating"))
        return low, high

    def column(self, name: str) -> Floats:
        """Return a column of the reviews as numbers, with NaN where it is empty or absent."""
        if name not in self.reviews:
            return np.broadcast_to(np.nan, self.reviews.height)
        return spilling.as_array(self.reviews[name])

    def side_values(self, table_name: str, kind: str) -> Floats:
        """Return a side table's value for each node of a kind, with NaN where it has none."""
        if table_name not in self.tables:
            return np.broadcast_to(np.nan, self.kinds[kind])
        table_ids, values = self.tables[table_name].get_columns()
        return look_up(spilling.as_array(values), positions(self.ids[kind], table_ids), np.nan)

    def edges(self) -> tuple[Numbers, Numbers, Bytes]:
        """Return the sources, the targets and the types of the edges, one for each link."""
        count = sum(scratch.count_where(_is_link, linked) for linked in self.linked.values())
        sources, targets = scratch.zeros(count, np.int32), scratch.zeros(count, np.int32)
        edge_types, nodes, done = scratch.zeros(count, np.uint8), node_ranges(self.kinds), 0
        for edge_type, (kind, linked) in enumerate(self.linked.items()):
            for rows in scratch.blocks(len(linked)):
                reviews = rows.start + np.flatnonzero(_is_link(linked[rows]))
                edges = slice(done, done + len(reviews))
                sources[edges], targets[edges] = reviews, nodes[kind].start + linked[reviews]
                edge_types[edges], done = edge_type, edges.stop
        return sources, targets, edge_types

    def evidence(self, own_columns: Iterable[str] = (), *, with_past: bool = False) -> Evidence:
        """Return what priors rest on, with those of these `numeric_columns` that there are."""
        stored = numeric_columns(self.reviews)
        columns = {name: self.column(stored[name]) for name in own_columns if name in stored}
        return Evidence(self.behaviour, self.given, columns, self._past if with_past else {})

    @cached_property
    def _past(self) -> dict[str, Singles]:
        if self.behaviour.days is None:
            return {}

        def on_scale(ratings: Floats) -> Floats:
            low, high = self._rating_range
            return scale_ratings(ratings.clip(low, high), low, high)

        sources = Sources(
            behaviour=self.behaviour,
            table=self.tables.get,
            review_ids=lambda: self.ids["review"],
            find=lambda kind, ids: positions(ids, self.ids[kind]).astype(np.int64),
            on_scale=on_scale,
        )
        return StoredPast(sources).features()

    @cached_property
    def behaviour(self) -> Behaviour:
        """Only this checks the ratings and counts the missing ones, since it alone uses them."""
        reviews, ratings, days = self.reviews, None, None
        if "rating" in reviews:
            ratings = self._scaled_ratings()
        if "time" in reviews:
            whole_days = spilling.by_slices(lambda some: some.dt.epoch("d"), reviews["time"])
            days = spilling.as_array(whole_days)
        for name in ("rating", "time"):
            if name in reviews:
                text = (
                    f"Reviews without a {name}, whose priors come from their other features: {{}}."
                )
                self.summary.count_rule(f"missing_{name}s", reviews[name].null_count(), text)
        return Behaviour(self.linked, ratings, days)

    def _number_linked(self, kind: str) -> tuple[pl.Series, Numbers]:
        name = f"{kind}_id"
        if self.reviews.schema.get(name) != pl.String:
            raise InputError(
                f"There is a potential for the link {quoted(kind)}, but the reviews have no text "
                f"column {quoted(name)}. Add the column, or leave that potential out."
            )
        cells = self.reviews[name]
        if not cells.has_nulls():
            return number_ids(cells)
        ids, numbers = number_ids(cells.drop_nulls())
        linked = scratch.full(len(cells), NO_LINK, np.int32)
        linked[cells.is_not_null().to_numpy()] = numbers
        return ids, linked

    def _count_second_reviews(self) -> None:
        pairs = scratch.by_blocks(pack_pairs, self.linked["reviewer"], self.linked["product"])
        pairs.sort()
        count = scratch.count_where(np.equal, pairs[:-1], pairs[1:])
        text = "Further reviews of one product by one reviewer, each kept as a review: {}."
        self.summary.count_rule("second_reviews", count, text)

    def _scaled_ratings(self) -> Floats:
        ratings = self.column("rating")
        low, high = self._rating_range
        if self._rating_scale is None:
            self.summary.note(
                f"Ratings run from {low:g} to {high:g}. If the scale is wider, give --rating-scale."
            )
        else:
            if not -math.inf < low < high < math.inf:
                raise InputError(
                    f"--rating-scale is {low:g} {high:g}; give the lowest rating first."
                )
            outside = scratch.by_blocks(lambda some: (some < low) | (some > high), ratings)
            if outside.any():
                row = int(np.argmax(outside))
                raise InputError(
                    f"The review {quoted(self.ids['review'][row])} has the rating "
                    f"{ratings[row]:g}, outside --rating-scale {low:g} {high:g}. Correct the "
                    "rating or the scale."
                )
        for rows in scratch.blocks(len(ratings)):
            ratings[rows] = scale_ratings(ratings[rows], low, high)
        return ratings


def _range_of(ratings: Floats) -> tuple[float, float]:
    return float(np.fmin.reduce(ratings)), float(np.fmax.reduce(ratings))


def _is_link(linked: Numbers) -> Flags:
    return linked != NO_LINK
