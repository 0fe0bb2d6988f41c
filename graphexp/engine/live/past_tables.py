"""Takes a graph's tables through a `Past`: its reviews, the removed ones, and the decisions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.decisions.table import decision_frame
from graphexp.engine.features import past
from graphexp.engine.features.behaviour import Behaviour
from graphexp.engine.features.evaluation import PAST_PLACES
from graphexp.engine.features.past import NOBODY, Past, Records
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Ints, Singles
from graphexp.engine.graph.digests import Digests, id_digests, places_in
from graphexp.engine.snapshot.layout import ARRIVALS_TABLE, DECISIONS_TABLE, REMOVED_REVIEWS_TABLE

DECIDED_KINDS = ("review", "reviewer")
"""A decision on a link tells nothing of a product or an account."""


class Sources(NamedTuple):
    """A graph with times, in a build or in a snapshot."""

    behaviour: Behaviour
    table: Callable[[str], pl.DataFrame | None]
    review_ids: Callable[[], pl.Series]
    find: Callable[[str, pl.Series], Ints]
    """Gives the place of each id among those of a kind, or a negative number."""
    on_scale: Callable[[Floats], Floats]


def first_day_counted(seconds: Any, newest_day: Any) -> Any:
    """Return the first day whose reviews know of a decision, or of each of many.

    `newest_day` is that of the newest review when the decision came. A replay of old reviews has
    decisions that bear today's time, and the reviews that follow them must know of them too.
    """
    return np.fmin(np.ceil(seconds / SECONDS_PER_DAY), newest_day + 1)


class StoredPast:
    def __init__(self, sources: Sources) -> None:
        self._sources, behaviour = sources, sources.behaviour
        self._review_count = behaviour.node_count("review")
        self._first_nodes = {"account": self._review_count}
        self._first_nodes["product"] = self._review_count + behaviour.node_count("reviewer")
        removed = sources.table(REMOVED_REVIEWS_TABLE)
        self._removed = np.zeros(0, np.uint64) if removed is None else removed["_review"].to_numpy()
        self.reviews = self._read_reviews(removed)
        """A `past.REVIEW` for each of the graph's, and then for each removed one."""
        self.newest_day = float(np.fmax.reduce(self.reviews["day"], initial=-np.inf))
        self.decisions = self._read_decisions()
        """The fields of a `past.DECISION`, its `kind` and `target`, and if it `is_last` there."""

    def places_of_removed(self, digests: Digests) -> Ints:
        """Return where these reviews are in `reviews`, or `NOBODY`."""
        places = places_in(self._removed, digests)
        return np.where(places >= 0, self._review_count + places, NOBODY)

    def features(self) -> dict[str, Singles]:
        """Return the past features of each of the graph's reviews."""
        values = scratch.zeros((len(PAST_PLACES), len(self.reviews)), np.float32)
        self.fold(into=values)
        return dict(zip(PAST_PLACES, values[:, : self._review_count], strict=True))

    def fold(self, into: Singles | None = None) -> Past:
        """Take everything in, day by day. `into` gets the features, as (features, reviews)."""
        decisions = self.decisions.select(past.DECISION.names or ()).to_numpy(structured=True)
        changes, _ = past.changes_of(decisions)
        changes = changes[np.argsort(changes["day"], kind="stable")]
        days = scratch.by_blocks(lambda some: np.nan_to_num(some["day"]), self.reviews)
        days, order = scratch.sorted_pairs(days, scratch.from_blocks(len(days), _numbers_in))
        folded, change_days, done = Past(), changes["day"].copy(), 0
        for block in scratch.blocks(len(days)):
            rows, before = (
                order[block].astype(np.int64),
                change_days.searchsorted(days[block], "right"),
            )
            end = len(changes) if block.stop == len(days) else before[-1]
            values = folded.advance(self.reviews[rows], changes[done:end], before - done)
            done = end
            if into is not None:
                into[:, rows] = values.T
        return folded

    def _read_reviews(self, removed: pl.DataFrame | None) -> Records:
        sources, behaviour = self._sources, self._sources.behaviour
        reviews = scratch.zeros(self._review_count + len(self._removed), past.REVIEW)
        reviews["rating"], reviews["day"], reviews["is_new"] = np.nan, np.nan, True
        present, gone = reviews[: self._review_count], reviews[self._review_count :]
        for field, kind in (("account", "reviewer"), ("product", "product")):
            present[field] = behaviour.linked[kind]
            present[field] += self._first_nodes[field]
            if removed is not None:
                gone[field] = self._nodes_of(kind, field, removed[f"{kind}_id"])
        present["day"] = behaviour.days
        if behaviour.ratings is not None:
            present["rating"] = behaviour.ratings
        if removed is not None and "time" in removed:
            gone["day"] = removed["time"].dt.epoch("d").cast(float).to_numpy()
        if removed is not None and "rating" in removed and behaviour.ratings is not None:
            gone["rating"] = sources.on_scale(removed["rating"].cast(float).to_numpy())
        return reviews

    def _nodes_of(self, kind: str, field: str, ids: pl.Series) -> Ints:
        places = self._sources.find(kind, ids.fill_null(""))
        return np.where(places < 0, NOBODY, self._first_nodes[field] + places)

    def _read_decisions(self) -> pl.DataFrame:
        table = self._sources.table(DECISIONS_TABLE)
        table = decision_frame([]) if table is None else table
        table = table.filter(pl.col("kind").is_in(DECIDED_KINDS))
        is_of_review = (table["kind"] == "review").to_numpy()
        ids = table["target_id"].fill_null("")
        places = self._sources.find("review", ids)
        places = np.where(places < 0, self.places_of_removed(table["target"].to_numpy()), places)
        reviews, has_review = self.reviews[places], is_of_review & (places >= 0)
        accounts = np.where(is_of_review, NOBODY, self._nodes_of("reviewer", "account", ids))
        came = first_day_counted(table["time"].to_numpy(), self._newest_days(table["position"]))
        table = table.with_columns(came=came)
        replaced = pl.col("came").shift(-1).over("kind", "target")
        expiry = (pl.col("expires") / SECONDS_PER_DAY).ceil()
        return table.select(
            "kind",
            "target",
            "spam",
            account=np.where(has_review, reviews["account"], accounts),
            product=np.where(has_review, reviews["product"], NOBODY),
            first_day=np.fmax(came, np.where(has_review, reviews["day"] + 1, np.nan)),
            end_day=pl.min_horizontal(replaced, expiry, np.inf),
            is_last=replaced.is_null(),
        ).drop_nulls("spam")

    def _newest_days(self, positions: pl.Series) -> Floats:
        """Return the day of the newest review that the graph had at each of these positions."""
        arrivals = self._sources.table(ARRIVALS_TABLE) if len(positions) else None
        if arrivals is None:
            return np.full(len(positions), self.newest_day)
        digests = np.append(id_digests(self._sources.review_ids()), self._removed)
        return newest_at(positions, arrivals, digests, self.reviews["day"])


def newest_at(
    positions: pl.Series, arrivals: pl.DataFrame, digests: Digests, times: Floats
) -> Floats:
    """Return for each position the latest of the times of the reviews that had come by then."""
    reviews = pl.DataFrame({"review": digests, "time": times})
    reviews = reviews.join(arrivals, "review", how="left").select("time", "position")
    reviews = reviews.fill_null(0).sort("position")
    newest = np.fmax.accumulate(np.append(-np.inf, reviews["time"].to_numpy()))
    return newest[reviews["position"].search_sorted(positions, "right").to_numpy()]


def _numbers_in(rows: slice) -> Ints:
    return np.arange(rows.start, rows.stop)
