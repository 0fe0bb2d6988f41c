"""The difference between two detectors' figures on the same reviews, for `tune` and `compare`.

The two share most of their noise: a product that is hard for one detector is hard for the other.
Their intervals can then overlap although the change is beyond doubt. So each figure comes with
every review's *influence* on it, and in a difference those largely cancel.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.audit.statistics.estimator import MIN_REVIEWS, Bounded
from graphexp.engine.audit.statistics.uncertainty import Z_95, Clusters, Spread
from graphexp.engine.graph.arrays import Flags, Floats

_SPAM, _GENUINE = pl.col("label") == "spam", pl.col("label") == "genuine"
# By a rate's name: the reviews that it is a share of, and those of them that it counts.
_RATES = {
    "false_negative": (_SPAM, ~pl.col("flagged")),
    "false_positive": (_GENUINE, pl.col("flagged")),
    "precision": (pl.col("flagged") & (_SPAM | _GENUINE), _SPAM),
    "flagged": (pl.lit(True), pl.col("flagged")),
}
_ID_COLUMNS = ("review_id", "reviewer_id", "product_id")


class Figure(NamedTuple):
    value: float
    influence: Floats
    """(reviews,): how far each moves the value."""

    @classmethod
    def mean(cls, values: Flags | Floats, weights: Flags | Floats) -> "Figure":
        """The value is 0 if all weights are."""
        shares = weights / (weights.sum() or 1)
        mean = float((shares * values).sum())
        return cls(mean, shares * (values - mean))

    def less(self, other: "Figure") -> "Figure":
        return Figure(self.value - other.value, self.influence - other.influence)

    def standard_error(self, clusters: Clusters) -> float:
        spread = Spread.of_influences(self.influence, clusters)
        return math.sqrt(spread.variance * spread.design_effect())

    def bounded(self, clusters: Clusters) -> Bounded:
        radius = Z_95 * self.standard_error(clusters)
        return Bounded(self.value, self.value - radius, self.value + radius)


class PairedRows:
    """The rows of two audits of reviews, in which each label counts once."""

    def __init__(self, before: pl.DataFrame, after: pl.DataFrame) -> None:
        self._audits = before, after

    def clearly_differ(self, rate_name: str, groups: tuple[pl.Expr, pl.Expr]) -> bool:
        """Says whether a rate changed by more than chance, at the 95% level.

        `groups` pick the group's rows from each of the two audits.
        """
        members, event = _RATES[rate_name]
        reviews, clusters = self._reviews_and_clusters
        rates, least_count = [], math.inf
        for audit, group, numbers in zip(self._audits, groups, reviews, strict=True):
            chosen = audit.select(member=group & members, event=event).fill_null(False)
            least_count = min(least_count, int(chosen["member"].sum()))
            rate = Figure.mean(chosen["event"].to_numpy(), chosen["member"].to_numpy())
            by_review = np.bincount(numbers, rate.influence, len(clusters.nodes[0]))
            rates.append(rate._replace(influence=by_review.astype(float)))
        if least_count < MIN_REVIEWS:
            return False
        change = rates[1].less(rates[0]).bounded(clusters)
        # A change of one review is taken off, as a correction for continuity.
        return max(change.low, -change.high) > 1 / least_count

    @cached_property
    def _reviews_and_clusters(self) -> tuple[list[np.ndarray], Clusters]:
        """Returns a number for the review in each audit's rows, and the clusters by that number."""
        ids = pl.concat(audit.select(_ID_COLUMNS) for audit in self._audits)
        numbers = ids.select(pl.all().rank("dense") - 1)
        each_once = numbers.unique("review_id").sort("review_id")
        clusters = Clusters(each_once["reviewer_id"].to_numpy(), each_once["product_id"].to_numpy())
        return np.split(numbers["review_id"].to_numpy(), [len(self._audits[0])]), clusters
