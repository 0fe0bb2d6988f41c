"""The running audit: rates by reviewer degree, over the reviews that arrived in a window."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.common.detectors import GRAPH
from graphexp.engine.audit.comparing import compare_detectors
from graphexp.engine.audit.grouping.dimensions import Dimension, by_degree, one_group
from graphexp.engine.audit.labels.guidance import guiding_detector
from graphexp.engine.audit.labels.label_sources import History, Sources, classes_of, read_history
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.labels.spent_samples import without_spent_samples
from graphexp.engine.audit.rates.groups import groups_by, overall_group
from graphexp.engine.audit.rates.populations import Population, verdict_populations
from graphexp.engine.audit.running.thresholds import top_tenth_by_now
from graphexp.engine.audit.slices.blind_spot import MissesByDegree
from graphexp.engine.audit.statistics.estimator import (
    MISS_RATE,
    Rate,
)
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets.verdicts import Verdicts
from graphexp.engine.graph.arrays import Flags, Floats, Indices, Ints
from graphexp.engine.live import journal, label_records, label_tables
from graphexp.engine.live.journal import Journal
from graphexp.engine.live.score_tables import standing_scores
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

FIRST, CURRENT = VERDICTS = ("first", "current")
"""A review goes by its verdict and its reviewer's degree on arrival, or by the present ones."""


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
    """By the name of a scored detector or a shadow, its `score_records.RECORD`s, oldest first."""
    shadows: frozenset[str] = frozenset()
    """The names among those that are shadows."""

    @property
    def detectors(self) -> list[str]:
        """The graph, and then each other one that has scored a review within the window."""
        return [GRAPH, *sorted(name for name, records in self.scores.items() if records)]

    def times_of(self, positions: Ints) -> Floats:
        return self.part_times[self.part_positions.searchsorted(positions)]


class RunningRates(NamedTuple):
    """Without intervals."""

    by_reviewer_degree: list[pb.Group]
    gap: float | None
    overall: pb.Group


class Judged(NamedTuple):
    """The reviews that one detector has scored, by one of the `VERDICTS`."""

    labelling: Labelling
    populations: dict[Rate, Population]
    degrees: Dimension
    is_scored: Flags
    """Which of all the window's reviews these are."""
    unscored: list[int]
    """The number of the others, in each group of `degrees`."""

    def overall(self) -> pb.Group:
        group = overall_group(self.populations.values(), self.labelling.labelled)
        group.unscored = sum(self.unscored)
        return group

    def groups(self, *, with_intervals: bool = True) -> list[pb.Group]:
        populations, labelled = self.populations.values(), self.labelling.labelled
        groups = groups_by(self.degrees, populations, labelled, with_intervals=with_intervals)
        for group, unscored in zip(groups, self.unscored, strict=True):
            group.unscored = unscored
        return groups

    def rates(self) -> RunningRates:
        misses = self.populations[MISS_RATE]
        gap = None if misses.has_only_counts else MissesByDegree(misses, self.degrees).gap
        populations, labelled = self.populations.values(), self.labelling.labelled
        everything = Dimension("", one_group(len(labelled)), ["all"])
        (overall,) = groups_by(everything, populations, labelled, with_intervals=False)
        return RunningRates(self.groups(with_intervals=False), gap.size if gap else None, overall)


class RunningAudit:
    """Judges a window's reviews by any of its detectors. What those share is worked out once.

    Attributes:
        reviews: The `latest_facts`. An array of all the window's reviews is in their order.
    """

    def __init__(self, window: WindowJournal, snapshot: Snapshot | None = None) -> None:
        """Without the `snapshot` that serves, a top tenth is that of the window's reviews alone."""
        self.window, self.reviews = window, latest_facts(window.records)
        self.snapshot = snapshot
        self._verdicts: dict[str, Verdicts] = {}

    def judge(self, detector: str = GRAPH) -> tuple[Judged, Judged]:
        """Return its reviews by the first verdicts, and by the current ones."""
        return self.judged(detector, FIRST), self.judged(detector, CURRENT)

    def rates(self, detector: str = GRAPH) -> dict[str, RunningRates]:
        """Return them by each of the `VERDICTS`."""
        return {verdict: self.judged(detector, verdict).rates() for verdict in VERDICTS}

    def compare(self, names: tuple[str, str], verdict: str) -> pb.DetectorComparison | None:
        """Set the first detector against the second, on the reviews that both have scored.

        Returns None if one of them sends only its flags, on which it would seem to miss nothing.
        """
        if any(self.verdicts(name).are_only_flags for name in names):
            return None
        (flagged, is_scored), (other, other_is_scored) = (self.flags(n, verdict) for n in names)
        rows = is_scored & other_is_scored
        return compare_detectors(
            names,
            flagged[rows],
            other[rows],
            self.labels[rows],
            self._sources(verdict, *names).among(rows),
            self._clusters(rows),
            [by_degree("reviewer_degree", self.degrees(verdict)[rows])],
        )

    def flags(self, detector: str, verdict: str) -> tuple[Flags, Flags]:
        """Return whether it flags each review, and whether it has scored it."""
        verdicts = self.verdicts(detector)
        if verdict == FIRST:
            return verdicts.first_flagged, verdicts.first_is_scored
        return verdicts.flagged, verdicts.is_scored

    def degrees(self, verdict: str) -> Indices:
        return self.reviews["first_degree" if verdict == FIRST else "degree"].to_numpy()

    def verdicts(self, detector: str) -> Verdicts:
        if detector not in self._verdicts:
            self._verdicts[detector] = self._read_verdicts(detector)
        return self._verdicts[detector]

    @cached_property
    def labels(self) -> NDArray[np.int16]:
        return classes_of(self._usual_history.spam)

    def _read_verdicts(self, detector: str) -> Verdicts:
        if detector == GRAPH:
            first, now = (self.reviews[name].to_numpy() for name in ("first_flagged", "flagged"))
            every = np.ones(len(now), np.bool_)
            return Verdicts(every, now, every, first, None, None, gives_verdicts=True)
        scores = standing_scores(detector, self.window.scores.get(detector, b""))
        digests = self.reviews["review"].to_numpy()
        verdicts = Verdicts.of_scores(scores, digests)
        if verdicts.threshold is not None and self.snapshot is not None:
            threshold = top_tenth_by_now(self.snapshot, detector, scores, digests)
            return Verdicts.of_scores(scores, digests, threshold)
        return verdicts

    def judged(self, detector: str, verdict: str) -> Judged:
        flagged, rows = self.flags(detector, verdict)
        sources, clusters = self._sources(verdict, detector).among(rows), self._clusters(rows)
        labelling = Labelling(flagged[rows], self.labels[rows], sources)
        are_only_flags = self.verdicts(detector).are_only_flags
        populations = verdict_populations(labelling, clusters, are_only_flags=are_only_flags)
        of_all = by_degree("reviewer_degree", self.degrees(verdict))
        unscored = np.bincount(of_all.codes[~rows], minlength=len(of_all.names)).tolist()
        degrees = of_all._replace(codes=of_all.codes[rows])
        return Judged(labelling, populations, degrees, rows, unscored)

    def _clusters(self, rows: Flags) -> Clusters:
        return Clusters(*(numbers[rows] for numbers in self._cluster_numbers))

    @cached_property
    def _cluster_numbers(self) -> list[Indices]:
        return [self.reviews[kind].rank("dense").to_numpy() for kind in ("reviewer", "product")]

    def _sources(self, verdict: str, *detectors: str) -> Sources:
        """Only the graph's present verdicts can be another detector's than a sample was for."""
        arrivals, history = self._guided_history
        if verdict == CURRENT and GRAPH in detectors:
            history = without_spent_samples(history, arrivals, self._standing, len(arrivals))
        return history.sources

    @cached_property
    def _guided_history(self) -> tuple[pl.DataFrame, History]:
        """The arrivals with the verdicts by which the team chose what to label, and the labels."""
        arrivals, usual = self._arrivals, self._usual_history
        acted_on = [name for name in self.window.detectors[1:] if name not in self.window.shadows]
        are_all_drawn = (self._standing["reviews"] > 0).all()  # Then the console chose them.
        if not acted_on or are_all_drawn:
            return arrivals, usual
        flags = {name: self.verdicts(name).first_flagged for name in acted_on}
        if (guide := guiding_detector(usual.sources, flags)) is None:
            return arrivals, usual
        arrivals = arrivals.with_columns(first_flagged=flags[guide])
        return arrivals, read_history(arrivals, self._standing, has_built_sample=False)

    @cached_property
    def _usual_history(self) -> History:
        return read_history(self._arrivals, self._standing, has_built_sample=False)

    @cached_property
    def _arrivals(self) -> pl.DataFrame:
        return self.reviews.select(
            "review", "position", "first_flagged", "left_earlier", built=False
        )

    @cached_property
    def _standing(self) -> pl.DataFrame:
        return standing_labels(self.window.records)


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
        "detector",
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
