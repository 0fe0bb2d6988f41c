"""The running audit: rates by reviewer degree, over the reviews that arrived in a window."""

from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.auditing.dimensions import REVIEWER_DEGREE_STARTS, by_degree
from graphexp.engine.auditing.facts import NO_CLASS, Outcomes
from graphexp.engine.auditing.labelling import Labelling
from graphexp.engine.auditing.populations import Population
from graphexp.engine.auditing.uncertainty import Clusters
from graphexp.engine.live import journal
from graphexp.engine.model.arrays import Indices


class RunningGroup(NamedTuple):
    """The reviews of one range of reviewer degrees. A rate that cannot be told is None."""

    name: str
    counts: dict[str, int]
    """Of reviews: all, flagged, spam, missed, genuine and falsely_flagged."""
    flag_rate: float | None
    false_negative_rate: float | None
    """This and the next weigh the labels as an audit does."""
    false_positive_rate: float | None
    is_comparable: bool
    """Whether the miss rate rests on enough labels and accounts to enter the gap."""


def running_rates(packed_journal: bytes) -> dict[str, list[RunningGroup]]:
    """Return the groups by the "first" verdicts and degrees, and by the "current" ones."""
    reviews = _latest_facts(packed_journal)
    weights = reviews["weight"].to_numpy().astype(float)
    labelled = weights > 0
    labels = np.where(labelled, reviews["spam"].to_numpy(), NO_CLASS).astype(np.int16)
    clusters = Clusters(reviews["reviewer"].to_numpy().astype(np.uint32))
    first = Labelling(reviews["first_flagged"].to_numpy(), labelled, weights)
    # A team picks what to label by the first verdict, so that settles what a label stands for.
    current = Labelling(reviews["flagged"].to_numpy(), labelled, first.weights())
    if not first.tells_error_rates:
        current.unreached[:] = True
    return {
        "first": _groups(Outcomes(labels, clusters, first), reviews["first_degree"].to_numpy()),
        "current": _groups(Outcomes(labels, clusters, current), reviews["degree"].to_numpy()),
    }


def miss_rate_gap(groups: list[RunningGroup]) -> float | None:
    """The highest miss rate less the lowest, among the groups that can be compared."""
    rates = [group.false_negative_rate or 0.0 for group in groups if group.is_comparable]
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


def _groups(outcomes: Outcomes, reviewer_degrees: Indices) -> list[RunningGroup]:
    degrees = by_degree("reviewer_degree", reviewer_degrees, REVIEWER_DEGREE_STARTS)
    misses = Population.of_misses(outcomes)
    # By the names of the population's count and of its event's.
    populations = {
        ("all", "flagged"): Population.of_flags(outcomes),
        ("spam", "missed"): misses,
        ("genuine", "falsely_flagged"): Population.of_false_flags(outcomes),
    }
    tallies = {each: each.tally(degrees.codes, len(degrees.names)) for each in populations.values()}
    groups = []
    for code, name in enumerate(degrees.names):
        counts, rates = {}, []
        for (total_name, event_name), population in populations.items():
            estimate = population.estimate(tallies[population][code])
            without_event, with_event = map(int, estimate.counts)
            counts[total_name], counts[event_name] = without_event + with_event, with_event
            rates.append(None if np.isnan(estimate.rate) else float(estimate.rate))
        flag_rate, miss_rate, false_flag_rate = rates
        is_comparable = bool(misses.is_comparable(tallies[misses][code]))
        groups.append(
            RunningGroup(name, counts, flag_rate, miss_rate, false_flag_rate, is_comparable)
        )
    return groups
