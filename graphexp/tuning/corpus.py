"""The reviews that a detector is tuned on: their features, their labels and their graph."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.common.terms import REVIEW_COUNT
from graphexp.engine.audit.grouping.dimensions import by_degree
from graphexp.engine.audit.labels.label_sources import Sources
from graphexp.engine.detector.detector import Detector
from graphexp.engine.detector.priors import FeatureValues
from graphexp.engine.graph.arrays import Flags, Floats, Indices, orient_potentials
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.inference.adjacency import adjacency_of
from graphexp.engine.inference.bp import BPOptions, propagate
from graphexp.engine.live.review_rows import numeric_columns
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import FAIR_BELIEFS_TABLE
from graphexp.engine.snapshot.write import write_snapshot
from graphexp.inputs.building.review_network import network_under
from graphexp.inputs.building.reviews.review_graph import ReviewGraph
from graphexp.inputs.building.reviews.side_tables import Tables
from graphexp.inputs.tables.summary import Summary
from graphexp.storage import LocationLike

FITTING_SHARE, CHOOSING_SHARE = 0.4, 0.2
"""Of the accounts. The others are held out, and their labels serve only to measure."""
TRAINING_SHARE = 0.6
_LEAST_DATED = 0.5


class Labels(NamedTuple):
    """Each array has one entry per review."""

    classes: NDArray[np.int16]
    sources: Sources
    weights: Floats
    """0 for a review without a label, or with one that stands for nothing."""
    draws: Floats
    """The draw of the review's account, which settles its part."""

    @property
    def is_spam(self) -> Flags:
        return self.classes == SPAM

    @property
    def labelled(self) -> Flags:
        return self.weights > 0

    @property
    def fitting(self) -> Flags:
        return self.draws < FITTING_SHARE

    @property
    def choosing(self) -> Flags:
        return ~self.fitting & ~self.held_out

    @property
    def held_out(self) -> Flags:
        return self.draws >= TRAINING_SHARE

    @property
    def trained_on(self) -> Flags:
        """The reviews whose labels may shape a detector."""
        return self.labelled & ~self.held_out

    def among(self, rows: Flags) -> Self:
        return type(self)(
            self.classes[rows], self.sources.among(rows), self.weights[rows], self.draws[rows]
        )


class Setup(NamedTuple):
    """What is the same for all the reviews and for the earlier ones alone."""

    potentials: dict[str, Floats]
    """The current detector's, which name the kinds of link."""
    rating_scale: tuple[float, float] | None
    bp: BPOptions
    group_starts: tuple[int, ...]


class Corpus:
    """A review network without a detector, on which any detector can be tried."""

    def __init__(self, tables: Tables, labels: Labels, setup: Setup) -> None:
        self.tables, self.labels, self.setup = tables, labels, setup
        self.reviews: pl.DataFrame = tables["reviews"]
        self._graph = ReviewGraph(tables, setup.potentials, setup.rating_scale, Summary())
        days = self._graph.behaviour.days
        self.days = days if days is not None and np.isfinite(days).mean() >= _LEAST_DATED else None
        """None if too few reviews have times to tell what was known when they came."""
        columns = numeric_columns(self.reviews)
        self.evidence = self._graph.evidence(columns, with_past=self.days is not None)
        accounts = self.accounts = self._graph.linked["reviewer"]
        self.degrees: Indices = np.bincount(accounts)[accounts].astype(np.uint32)
        self.groups = by_degree("reviewer_degree", self.degrees, setup.group_starts).codes

    def __len__(self) -> int:
        return self.reviews.height

    @cached_property
    def linked_on_arrival(self) -> FeatureValues:
        """The features that each review's account and further links had when it came."""
        kinds = (
            [] if self.days is None else [kind for kind in self._graph.linked if kind != "product"]
        )
        return {kind: self.evidence.behaviour.features_on_arrival(kind) for kind in kinds}

    @property
    def degrees_on_arrival(self) -> Indices:
        return self.linked_on_arrival["reviewer"][REVIEW_COUNT].astype(np.uint32)

    def log_beliefs(self, detector: Detector) -> Floats:
        """Returns the `fair_log_beliefs` that a build would give."""
        network = network_under(detector, self._graph, self.evidence)
        if FAIR_BELIEFS_TABLE in network.tables:
            return network.tables[FAIR_BELIEFS_TABLE]["log_belief"].to_numpy()
        potentials = orient_potentials(network.detector.potentials.values())
        inference = propagate(adjacency_of(network), network.priors, potentials, self.setup.bp)
        return inference.log_beliefs[: len(self), SPAM].copy()

    def build(self, detector: Detector, folder: LocationLike) -> Snapshot:
        """Write the snapshot that `graphexp build --detector` would, but for the labels."""
        notes = {"build": {"settings": {"rating_scale": self.setup.rating_scale}}}
        network = network_under(detector, self._graph, self.evidence)
        return write_snapshot(network, folder, bp=self.setup.bp, notes=notes)
