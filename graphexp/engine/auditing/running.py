"""The running audit: rates by reviewer degree, over the reviews that arrived in a window."""

from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.auditing.dimensions import REVIEWER_DEGREE_STARTS, by_degree
from graphexp.engine.auditing.populations import MIN_REVIEWS
from graphexp.engine.live import journal


class RunningGroup(NamedTuple):
    """The reviews of one range of reviewer degrees. A rate over no reviews is None."""

    name: str
    counts: dict[str, int]
    """Of reviews: all, flagged, spam, missed, genuine and falsely_flagged."""
    flag_rate: float | None
    false_negative_rate: float | None
    """This and the next weigh each label by its weight."""
    false_positive_rate: float | None


def running_rates(packed_journal: bytes) -> dict[str, list[RunningGroup]]:
    """Return the groups by the "first" verdicts and degrees, and by the "current" ones."""
    reviews = _latest_facts(packed_journal)
    return {
        "first": _groups(reviews, "first_flagged", "first_degree"),
        "current": _groups(reviews, "flagged", "degree"),
    }


def miss_rate_gap(groups: list[RunningGroup]) -> float | None:
    """The highest miss rate less the lowest, among the groups with enough labelled spam."""
    rates = [
        group.false_negative_rate or 0.0 for group in groups if group.counts["spam"] >= MIN_REVIEWS
    ]
    return max(rates) - min(rates) if len(rates) > 1 else None


def _latest_facts(packed_journal: bytes) -> pl.DataFrame:
    """Return a row for each review that arrived, with what is known of it by now."""
    unpacked = journal.unpack(packed_journal)
    records = pl.LazyFrame({name: unpacked[name].copy() for name in journal.RECORD.names or ()})

    def latest(key: str, kinds: list[int], *columns: str) -> pl.LazyFrame:
        of_kinds = records.filter(pl.col("kind").is_in(kinds))
        return of_kinds.group_by(key).agg(pl.col(*columns).last())

    arrivals = records.filter(pl.col("kind") == journal.ARRIVAL).select(
        "review", "reviewer", first_flagged="flagged", first_degree="degree"
    )
    return (
        arrivals.join(latest("review", [journal.ARRIVAL, journal.VERDICT], "flagged"), on="review")
        .join(latest("review", [journal.ARRIVAL, journal.LABEL], "spam", "weight"), on="review")
        .join(latest("reviewer", [journal.ARRIVAL, journal.REMOVAL], "degree"), on="reviewer")
        .collect()
    )


def _groups(reviews: pl.DataFrame, verdict_column: str, degree_column: str) -> list[RunningGroup]:
    degrees = by_degree(degree_column, reviews[degree_column].to_numpy(), REVIEWER_DEGREE_STARTS)
    flagged, weights = reviews[verdict_column].to_numpy(), reviews["weight"].to_numpy()
    spam = (weights > 0) & reviews["spam"].to_numpy()
    genuine = (weights > 0) & ~spam
    subsets = {
        "all": np.ones(len(reviews), bool),
        "flagged": flagged,
        "spam": spam,
        "missed": spam & ~flagged,
        "genuine": genuine,
        "falsely_flagged": genuine & flagged,
    }
    groups = []
    for code, name in enumerate(degrees.names):
        in_group = degrees.codes == code
        members = {subset: mask & in_group for subset, mask in subsets.items()}
        counts = {subset: int(mask.sum()) for subset, mask in members.items()}
        weighed = {subset: weights[mask].sum(dtype=float) for subset, mask in members.items()}
        group = RunningGroup(
            name=name,
            counts=counts,
            flag_rate=_share(counts["flagged"], counts["all"]),
            false_negative_rate=_share(weighed["missed"], weighed["spam"]),
            false_positive_rate=_share(weighed["falsely_flagged"], weighed["genuine"]),
        )
        groups.append(group)
    return groups


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None
