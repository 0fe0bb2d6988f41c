"""Scores each later review as a live graph would have, at the moment that it arrived."""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.detector.detector import Detector
from graphexp.engine.graph.arrays import Flags, Floats, Indices
from graphexp.engine.graph.shape import REQUIRED_LINKS
from graphexp.engine.live.graph import LiveGraph
from graphexp.inputs.building.reviews.review_graph import numeric_columns
from graphexp.tuning.corpus import Corpus
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

_PAST_SHARE = 0.75
_EVENTS_PER_BATCH = 8192


class Arrivals(NamedTuple):
    """Each array has an entry per review of the corpus, which is 0 for those of the past."""

    log_beliefs: Floats
    degrees: Indices


class Timeline:
    """A corpus, cut in two by time. A review without a time belongs to the past."""

    def __init__(self, corpus: Corpus, scratch: Path) -> None:
        """The reviews must have times. `scratch` is a folder for the snapshots of the past."""
        self._corpus, self._scratch = corpus, scratch
        times = corpus.reviews["time"]
        dated = times.drop_nulls().sort()
        last_past_time = dated[int(_PAST_SHARE * len(dated))]
        self.last_past_time: str = last_past_time.isoformat()
        self.is_later: Flags = (times > last_past_time).fill_null(False).to_numpy()
        later = np.flatnonzero(self.is_later)
        self._order = later[np.argsort(times.gather(later).to_numpy(), kind="stable")]
        tables = {**corpus.tables, "reviews": corpus.reviews.filter(~self.is_later)}
        self.past = Corpus(tables, corpus.labels.among(~self.is_later), corpus.setup)
        self._replays: list[tuple[Detector, Arrivals]] = []

    def replay(self, detector: Detector) -> Arrivals:
        """Takes the later reviews through a live graph of the past, in the order of their times."""
        for earlier, arrivals in self._replays:  # Thresholds change no belief.
            if earlier.prior is detector.prior and earlier.potentials is detector.potentials:
                return arrivals
        graph = LiveGraph(self.past.build(detector, self._scratch))
        outcomes = np.concatenate([graph.apply(batch.events).outcomes for batch in self._batches])
        arrivals = Arrivals(np.zeros(len(self._corpus)), np.zeros(len(self._corpus), np.uint32))
        arrivals.log_beliefs[self._order] = outcomes["log_belief"]
        arrivals.degrees[self._order] = outcomes["reviewer_degree"]
        self._replays.append((detector, arrivals))
        return arrivals

    @cached_property
    def _batches(self) -> list[log_pb2.EventBatch]:
        reviews = self._corpus.reviews
        fields = [pl.col("review_id", "reviewer_id", "product_id"), pl.col("time").dt.epoch("s")]
        fields += [
            pl.col(stored).alias(name)
            for name, stored in (("rating", "rating"), ("prior", "_prior"))
            if stored in reviews
        ]
        own = [pl.col(stored).alias(name) for name, stored in numeric_columns(reviews).items()]
        if own:
            fields.append(pl.struct(column.fill_null(np.nan) for column in own).alias("columns"))
        if further := list(self._corpus.setup.potentials)[len(REQUIRED_LINKS) :]:
            links = (pl.col(f"{kind}_id").fill_null("").alias(kind) for kind in further)
            fields.append(pl.struct(links).alias("links"))
        return [
            log_pb2.EventBatch(
                events=[log_pb2.LoggedEvent(review=pb.NewReview(**row)) for row in rows.to_dicts()]
            )
            for rows in reviews[self._order].select(fields).iter_slices(_EVENTS_PER_BATCH)
        ]
