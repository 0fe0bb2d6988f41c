"""The running audit: rates by reviewer degree, over the reviews that arrived in a window."""

from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.audit.grouping.dimensions import REVIEWER_DEGREE_STARTS, Dimension, by_degree
from graphexp.engine.audit.labels.label_sources import Sources, classes_of, read_history
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.labels.spent_samples import spent_through, without_spent
from graphexp.engine.audit.rates.gap import miss_rate_gap
from graphexp.engine.audit.rates.groups import GroupMaker
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.rates.slices import find_blind_spot
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets.target_columns import Outcomes
from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.engine.live import journal, label_records, label_tables
from graphexp.engine.live.journal import Journal
from graphexp.v1 import audit_pb2 as pb


class WindowJournal(NamedTuple):
    """The window's journal, which was published in parts. Each array has an entry for each part."""

    position: int
    """The last event that it holds."""
    records: Journal
    part_positions: Ints
    """The part's last event."""
    part_times: Floats
    """When the log took that event, in Unix seconds."""

    def times_of(self, positions: Ints) -> Floats:
        return self.part_times[self.part_positions.searchsorted(positions)]


class Judged(NamedTuple):
    """The window's reviews by their verdicts and degrees on arrival, or by the present ones."""

    outcomes: Outcomes
    degrees: Dimension

    def populations(self) -> list[Population]:
        """Those of the flag rate, the miss rate, the false-flag rate and the precision."""
        kinds = (
            Population.of_flags,
            Population.of_misses,
            Population.of_false_flags,
            Population.of_right_flags,
        )
        return [of_kind(self.outcomes) for of_kind in kinds]


class RunningRates(NamedTuple):
    by_reviewer_degree: list[pb.Group]
    """Without intervals."""
    gap: float | None


def running_rates(records: Journal) -> dict[str, RunningRates]:
    """Return the rates by the "first" verdicts and degrees, and by the "current" ones."""
    judged = judge(latest_facts(records), records)
    return dict(zip(("first", "current"), map(_rates_of, judged), strict=True))


def _rates_of(judged: Judged) -> RunningRates:
    populations, (outcomes, degrees) = judged.populations(), judged
    maker = GroupMaker(populations, outcomes.labelling.labelled, with_intervals=False)
    misses = populations[1]
    gap = miss_rate_gap(misses, degrees, find_blind_spot(misses, degrees))
    return RunningRates(maker.by(degrees), gap.size if gap else None)


def judge(reviews: pl.DataFrame, records: Journal) -> tuple[Judged, Judged]:
    """Return the `latest_facts` by the first verdicts, and by the current ones."""
    arrivals = reviews.select("review", "position", "first_flagged", built=False)
    standing = standing_labels(records)
    history = read_history(arrivals, standing, has_built_sample=False)
    first_sources = current_sources = history.sources
    if (spent := spent_through(reviews, standing, first_sources, len(reviews))) is not None:
        fresh = without_spent(standing, spent)
        current_sources = read_history(arrivals, fresh, has_built_sample=False).sources
    labels = classes_of(history.spam)
    clusters = Clusters(
        *(reviews[kind].rank("dense").to_numpy() for kind in ("reviewer", "product"))
    )

    def judged(flagged: str, degree: str, sources: Sources) -> Judged:
        labelling = Labelling(reviews[flagged].to_numpy(), labels, sources)
        degrees = by_degree("reviewer_degree", reviews[degree].to_numpy(), REVIEWER_DEGREE_STARTS)
        return Judged(Outcomes(labels, clusters, labelling), degrees)

    first = judged("first_flagged", "first_degree", first_sources)
    current = judged("flagged", "degree", current_sources)
    return first, current


def standing_labels(records: Journal) -> pl.DataFrame:
    unpacked = np.frombuffer(records.labels, label_records.RECORD)
    return label_tables.standing_labels(label_tables.as_frame(unpacked))


def latest_facts(records: Journal) -> pl.DataFrame:
    """Return a row for each review that arrived, with its verdict and degree then and by now.

    A removed review keeps its last verdict, and still counts in its reviewer's `degree`. It
    `left_earlier` if another detector gave that verdict.
    """
    unpacked = np.frombuffer(records.reviews, journal.RECORD)
    frame = pl.LazyFrame({name: unpacked[name].copy() for name in journal.RECORD.names or ()})
    arrivals = frame.filter(kind=journal.ARRIVAL).select(
        "review",
        "position",
        "reviewer",
        "product",
        first_flagged="flagged",
        first_degree="degree",
        degree=pl.col("written").last().over("reviewer"),
    )
    of_verdicts = frame.filter(pl.col("kind").is_in([journal.ARRIVAL, journal.VERDICT]))
    verdicts = of_verdicts.group_by("review").agg(pl.col("flagged").last())
    with_detector = frame.filter(pl.col("kind").is_in([journal.REMOVAL, journal.SWITCH]))
    left_earlier = with_detector.filter(pl.col("detector") != pl.col("detector").last()).collect()
    return (
        arrivals.join(verdicts, on="review", maintain_order="left")
        .with_columns(left_earlier=pl.col("review").is_in(left_earlier["review"].implode()))
        .collect()
    )
