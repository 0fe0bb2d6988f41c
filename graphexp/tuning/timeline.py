"""Scores each later review as a live graph would have, at the moment that it arrived."""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.decisions.table import DecisionRow, decision_frame
from graphexp.engine.detector.detector import Detector
from graphexp.engine.graph.arrays import Flags, Floats, Indices
from graphexp.engine.graph.digests import id_digests
from graphexp.engine.graph.shape import REQUIRED_LINKS
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.past_tables import newest_at
from graphexp.engine.live.review_rows import reviews_of
from graphexp.engine.snapshot.layout import ARRIVALS_TABLE, DECISIONS_TABLE, LINK_USES_TABLE
from graphexp.tuning.corpus import Corpus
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
        last_past_row = int(_PAST_SHARE * len(dated))
        self.last_past_time: str = dated[last_past_row].isoformat()
        self._seconds, end_of_past = _seconds_of(times), _seconds_of(dated)[last_past_row]
        self.is_later: Flags = self._seconds > end_of_past
        later = np.flatnonzero(self.is_later)
        self._order = later[np.argsort(self._seconds[later], kind="stable")]

        decisions = self._dated_decisions()
        self._later_decisions = decisions.filter(pl.col("time") > end_of_past)
        self._expiries = decisions["expires"].filter(decisions["expires"] > end_of_past).unique()
        of_now = (ARRIVALS_TABLE, DECISIONS_TABLE, LINK_USES_TABLE)
        tables = {name: table for name, table in corpus.tables.items() if name not in of_now}
        tables["reviews"] = corpus.reviews.filter(~self.is_later)
        if (earlier := decisions.filter(pl.col("time") <= end_of_past)).height:
            has_expired = (pl.col("expires") <= end_of_past).fill_null(False)
            tables[DECISIONS_TABLE] = earlier.with_columns(expired=has_expired)
        self.past = Corpus(tables, corpus.labels.among(~self.is_later), corpus.setup)

    def replay(self, detector: Detector) -> Arrivals:
        """Takes the later reviews and decisions through a live graph of the past, in order."""
        graph, parts = LiveGraph(self.past.build(detector, self._scratch)), []
        for batch in self._batches:
            applied = graph.apply(batch.events)
            is_review = [batch.events[index].HasField("review") for index in applied.indices]
            parts.append(applied.outcomes[np.array(is_review, np.bool_)])
        outcomes = np.concatenate(parts)
        arrivals = Arrivals(np.zeros(len(self._corpus)), np.zeros(len(self._corpus), np.uint32))
        arrivals.log_beliefs[self._order] = outcomes["log_belief"]
        arrivals.degrees[self._order] = outcomes["reviewer_degree"]
        return arrivals

    def _dated_decisions(self) -> pl.DataFrame:
        """Gives each decision its time among the reviews, which is never before its own review."""
        tables, ids = self._corpus.tables, self._corpus.reviews["review_id"]
        decisions = tables.get(DECISIONS_TABLE, decision_frame([])).drop_nulls("target_id")
        times = decisions["time"].to_numpy()
        if ARRIVALS_TABLE in tables and decisions.height:
            positions = decisions["position"]
            newest = newest_at(positions, tables[ARRIVALS_TABLE], id_digests(ids), self._seconds)
            times = np.where(positions.to_numpy() > 0, np.fmin(times, newest), times)
        written = pl.DataFrame({"target_id": ids, "written": self._seconds}, nan_to_null=True)
        return (
            decisions.with_columns(time=times, position=pl.lit(0, pl.Int64), expired=False)
            .filter(pl.col("time").is_not_nan())
            .join(
                written.with_columns(kind=pl.lit("review")),
                ["kind", "target_id"],
                how="left",
                maintain_order="left",
            )
            .with_columns(
                time=pl.max_horizontal("time", "written").cum_max().over("kind", "target")
            )
            .drop("written")
        )

    @cached_property
    def _batches(self) -> list[log_pb2.EventBatch]:
        """At one time, the reviews come before the decisions."""
        further_links = list(self._corpus.setup.potentials)[len(REQUIRED_LINKS) :]
        reviews = reviews_of(self._corpus.reviews[self._order], further_links)
        decisions = map(DecisionRow._make, self._later_decisions.iter_rows())
        events = [
            *(log_pb2.LoggedEvent(review=review) for review in reviews),
            *(log_pb2.LoggedEvent(decision=row.to_proto()) for row in decisions),
            *(log_pb2.LoggedEvent(expiry=log_pb2.Expiry(time=time)) for time in self._expiries),
        ]
        times = [
            self._seconds[self._order],
            self._later_decisions["time"].to_numpy(),
            self._expiries.to_numpy(),
        ]
        order = np.argsort(np.concatenate(times), kind="stable").tolist()
        return [
            log_pb2.EventBatch(
                events=[events[each] for each in order[first : first + _EVENTS_PER_BATCH]]
            )
            for first in range(0, len(order), _EVENTS_PER_BATCH)
        ]


def _seconds_of(times: pl.Series) -> Floats:
    return (times.dt.epoch("us") / 1e6).to_numpy()
