"""Tests a change in a rate between two audits, review by review.

Two audits of the same reviews share most of their noise: a product that is hard for one detector is
hard for the other. Their intervals can then overlap although the change is beyond doubt.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import polars as pl

from graphexp.engine.auditing.populations import MIN_REVIEWS
from graphexp.engine.auditing.uncertainty import Z_95, widening_of_variance
from graphexp.engine.model.arrays import Floats, Ints

_SPAM, _GENUINE = pl.col("label") == "spam", pl.col("label") == "genuine"
# By a rate's name: the reviews that it is a share of, and those of them that it counts.
_RATES = {
    "false_negative": (_SPAM, ~pl.col("flagged")),
    "false_positive": (_GENUINE, pl.col("flagged")),
    "precision": (pl.col("flagged") & (_SPAM | _GENUINE), _SPAM),
    "flagged": (pl.lit(True), pl.col("flagged")),
}
_ID_COLUMNS = ("review_id", "reviewer_id", "product_id")


class PairedRows:
    """The rows of two audits of reviews, in which each label counts once."""

    def __init__(self, before: pl.DataFrame, after: pl.DataFrame) -> None:
        self._audits = before, after

    def clearly_differ(self, rate_name: str, groups: tuple[pl.Expr, pl.Expr]) -> bool:
        """Says whether a rate changed by more than chance, at the 95% level.

        `groups` pick the group's rows from each of the two audits.
        """
        members, event = _RATES[rate_name]
        rows, influences, rates, least_count = [], [], [], math.inf
        for audit, group, sign, first_row in zip(
            self._audits, groups, (-1, 1), (0, len(self._audits[0])), strict=True
        ):
            chosen = audit.with_row_index().filter(group & members).select("index", event=event)
            if len(chosen) < MIN_REVIEWS:
                return False
            events = chosen["event"].to_numpy()
            rows.append(first_row + chosen["index"].to_numpy())
            influences.append(sign * (events - events.mean()) / len(events))
            rates.append(events.mean())
            least_count = min(least_count, len(events))
        members_of_both = np.concatenate(rows)
        reviews, *clusterings = (numbers[members_of_both] for numbers in self._numbers)
        each_row = np.concatenate(influences)
        by_review = (np.bincount(reviews, each_row) ** 2).sum()
        variance = clustered_variance(each_row, clusterings, by_review)
        # A change of one review is taken off, as a correction for continuity.
        return bool(abs(rates[1] - rates[0]) - 1 / least_count > Z_95 * math.sqrt(variance))

    @cached_property
    def _numbers(self) -> list[Ints]:
        """For each of `_ID_COLUMNS`, a number for the id in each row of both audits."""
        ids = pl.concat(audit.select(_ID_COLUMNS) for audit in self._audits)
        return [column.rank("dense").to_numpy() for column in ids]


def clustered_variance(influences: Floats, clusterings: Iterable[Ints], by_review: float) -> float:
    """Adds to the variance by review what shared accounts and shared products each add.

    `influences` say how far each row moves the figure, and a clustering has each row's cluster.
    """
    variance = by_review
    for clusters in clusterings:
        sizes = np.bincount(clusters).astype(float)
        excess = (np.bincount(clusters, influences) ** 2).sum() - by_review
        widening = widening_of_variance(sizes.sum() ** 2 / (sizes**2).sum())
        variance += float(max(excess, 0) * widening)
    return variance
