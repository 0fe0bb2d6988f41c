"""The running audit: rates by reviewer degree, over the reviews that arrived in a window."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.audit.grouping.dimensions import Dimension, by_degree
from graphexp.engine.audit.labels.label_sources import Sources, classes_of, read_history
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.labels.spent_samples import without_spent_samples
from graphexp.engine.audit.rates.groups import groups_by
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.slices.blind_spot import MissesByDegree
from graphexp.engine.audit.statistics.estimator import MISS_RATE, VERDICT_RATES, Rate
from graphexp.engine.audit.statistics.uncertainty import Clusters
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
    scores: Mapping[str, bytes] = {}
    """By the name of a scored detector or a shadow, its `score_tables.RECORD`s, oldest first."""
    shadows: frozenset[str] = frozenset()
    """The names among those that are shadows."""

    def times_of(self, positions: Ints) -> Floats:
        return self.part_times[self.part_positions.searchsorted(positions)]


class Judged(NamedTuple):
    """The window's reviews by their verdicts and degrees on arrival, or by the present ones."""

    labelling: Labelling
    populations: dict[Rate, Population]
    degrees: Dimension


class RunningRates(NamedTuple):
    by_reviewer_degree: list[pb.Group]
    """Without intervals."""
    gap: float | None


def running_rates(records: Journal) -> dict[str, RunningRates]:
    """Return the rates by the "first" verdicts and degrees, and by the "current" ones."""
    judged = judge(latest_facts(records), records)
    return dict(zip(("first", "current"), map(_rates_of, judged), strict=True))


def _rates_of(judged: Judged) -> RunningRates:
    labelling, populations, degrees = judged
    groups = groups_by(degrees, populations.values(), labelling.labelled, with_intervals=False)
    gap = MissesByDegree(populations[MISS_RATE], degrees).gap
    return RunningRates(groups, gap.size if gap else None)


def judge(reviews: pl.DataFrame, records: Journal) -> tuple[Judged, Judged]:
    """Return the `latest_facts` by the first verdicts, and by the current ones."""
    arrivals = reviews.select("review", "position", "first_flagged", "left_earlier", built=False)
    standing = standing_labels(records)
    history = read_history(arrivals, standing, has_built_sample=False)
    still_valid = without_spent_samples(history, arrivals, standing, len(reviews))
    labels = classes_of(history.spam)
    clusters = Clusters(
        *(reviews[kind].rank("dense").to_numpy() for kind in ("reviewer", "product"))
    )

    def judged(flagged: str, degree: str, sources: Sources) -> Judged:
        labelling = Labelling(reviews[flagged].to_numpy(), labels, sources)
        populations = {rate: Population(rate, labelling, clusters) for rate in VERDICT_RATES}
        degrees = by_degree("reviewer_degree", reviews[degree].to_numpy())
        return Judged(labelling, populations, degrees)

    first = judged("first_flagged", "first_degree", history.sources)
    return first, judged("flagged", "degree", still_valid.sources)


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
    changed = frame.filter(kind=journal.VERDICT).group_by("review").agg(pl.col("flagged").last())
    with_detector = frame.filter(pl.col("kind").is_in([journal.REMOVAL, journal.SWITCH]))
    left_earlier = with_detector.filter(pl.col("detector") != pl.col("detector").last()).collect()
    return (
        arrivals.join(changed, on="review", how="left", maintain_order="left")
        .with_columns(pl.col("flagged").fill_null(pl.col("first_flagged")))
        .with_columns(left_earlier=pl.col("review").is_in(left_earlier["review"].implode()))
        .collect()
    )
