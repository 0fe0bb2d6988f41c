"""The running audit: rates by reviewer degree, over the reviews that arrived in a window."""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.auditing.dimensions import REVIEWER_DEGREE_STARTS, by_degree
from graphexp.engine.auditing.facts import NO_CLASS, Outcomes
from graphexp.engine.auditing.labelling import Labelling
from graphexp.engine.auditing.populations import Population
from graphexp.engine.auditing.uncertainty import Clusters
from graphexp.engine.live import journal
from graphexp.engine.model.arrays import Floats, Indices, Ints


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


class WindowJournal(NamedTuple):
    """The window's journal, which was published in parts. Each array has an entry for each part."""

    position: int
    """The last event that it holds."""
    records: bytes
    part_ends: Ints
    """In bytes."""
    part_positions: Ints
    """The part's last event."""
    part_times: Floats
    """When the log took that event, in Unix seconds."""

    def positions_of(self, record_numbers: Indices) -> Ints:
        return self.part_positions[self._parts_of(record_numbers)]

    def times_of(self, record_numbers: Indices) -> Floats:
        return self.part_times[self._parts_of(record_numbers)]

    def _parts_of(self, record_numbers: Indices) -> Ints:
        records_up_to = self.part_ends // journal.RECORD.itemsize
        return np.searchsorted(records_up_to, record_numbers, side="right")


def running_rates(packed_journal: bytes) -> dict[str, list[RunningGroup]]:
    """Return the groups by the "first" verdicts and degrees, and by the "current" ones."""
    reviews = latest_facts(packed_journal)
    first, current = outcomes_by_verdict(reviews)
    return {
        "first": _groups(first, reviews["first_degree"].to_numpy()),
        "current": _groups(current, reviews["degree"].to_numpy()),
    }


def outcomes_by_verdict(reviews: pl.DataFrame) -> tuple[Outcomes, Outcomes]:
    """Return the outcomes of `latest_facts` by the first verdicts, and by the current ones."""
    weights = reviews["weight"].to_numpy().astype(float)
    labels, labelled = labels_of(reviews), weights > 0
    clusters = Clusters(reviews["account"].to_numpy())
    first = Labelling(reviews["first_flagged"].to_numpy(), labelled, weights)
    # A team picks what to label by the first verdict, so that settles what a label stands for.
    current = Labelling(reviews["flagged"].to_numpy(), labelled, first.weights())
    if not first.tells_error_rates:
        current.unreached[:] = True
    return Outcomes(labels, clusters, first), Outcomes(labels, clusters, current)


def labels_of(reviews: pl.DataFrame) -> NDArray[np.int16]:
    """Return SPAM, GENUINE or NO_CLASS for each row of `latest_facts`."""
    labelled = reviews["weight"].to_numpy() > 0
    return np.where(labelled, reviews["spam"].to_numpy(), NO_CLASS).astype(np.int16)


def miss_rate_gap(groups: list[RunningGroup]) -> float | None:
    """The highest miss rate less the lowest, among the groups that can be compared."""
    rates = [group.false_negative_rate or 0.0 for group in groups if group.is_comparable]
    return max(rates) - min(rates) if len(rates) > 1 else None


def latest_facts(packed_journal: bytes) -> pl.DataFrame:
    """Return a row for each review that arrived, with what is known of it by now.

    Its `record` is the number of its arrival's record, and `account` numbers the reviewers.
    """
    unpacked = journal.unpack(packed_journal)
    records = pl.LazyFrame({name: unpacked[name].copy() for name in journal.RECORD.names or ()})

    def latest(key: str, kinds: list[int], *columns: str) -> pl.LazyFrame:
        of_kinds = records.filter(pl.col("kind").is_in(kinds))
        return of_kinds.group_by(key).agg(pl.col(*columns).last())

    arrivals = (
        records.with_row_index("record")
        .filter(pl.col("kind") == journal.ARRIVAL)
        .select(
            "record",
            "review",
            "reviewer",
            account=pl.col("reviewer").rank("dense"),
            first_flagged="flagged",
            first_degree="degree",
        )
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
