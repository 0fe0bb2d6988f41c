"""Takes a shadow through the ledger's events, and continues its history.

It changes snapshots where the serving graph did. So it says what a service would have said that
served its detector, and any process that runs it gets the same numbers.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from graphexp.engine.detector.detector import Detector
from graphexp.engine.detector.file_format import detector_to_json
from graphexp.engine.graph.arrays import link_slots
from graphexp.engine.graph.digests import id_digest, id_digests
from graphexp.engine.graph.shape import REVIEW, REVIEWER_LINK, SPAM
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.ledger import Epoch, Events, Ledger
from graphexp.engine.live.replay import replayed
from graphexp.engine.shadows.history import (
    ARRIVAL,
    CHANGE,
    LATE_REMOVAL,
    RECORD,
    REMOVAL,
    History,
    Records,
    Stage,
)
from graphexp.engine.shadows.index import Shadow, Shadows
from graphexp.engine.snapshot import Snapshot, open_snapshot, store
from graphexp.errors import InputError
from graphexp.inputs.building.history.history_tables import Span
from graphexp.inputs.building.scoring.renewal import renewed
from graphexp.inputs.building.shadows.rebuilding import rebuilt


class ShadowRun:
    """It goes on from the shadow's stored history. With `saves`, it stores that at each switch."""

    def __init__(self, shadows: Shadows, shadow: Shadow, *, saves: bool = False) -> None:
        self._shadows, self.shadow, self._saves = shadows, shadow, saves
        self.ledger = Ledger(shadows.root)
        self.history: History = shadows.history_of(shadow)
        self._epoch: Epoch | None = None
        self._graph: LiveGraph | None = None
        self._span: Span
        self._arrived = np.zeros(0, np.uint64)
        """The sorted digests of the reviews that it judged on arrival before the `_span`."""

    def advance(self, last: int) -> Iterator[None]:
        """Bring the history up to a position of the ledger. It yields after each step."""
        start = last if self.shadow.since is None else self.shadow.since
        start = max(start, self.history.position)
        epochs = [epoch for epoch in self.ledger.epochs() if epoch.since <= last]
        ends = [epoch.since - 1 for epoch in epochs[1:]]
        for epoch, end in zip(epochs, [*ends, last], strict=False):
            if end < min(start, last) or not self._enter(epoch, min(start, last), end == last):
                continue
            assert self._graph
            yield
            for events in self.ledger.events_between(self._graph.position, end):
                self.history.add(self._apply(events), self._graph.position)
                yield

    def graph_on(self, serving: Snapshot, position: int) -> LiveGraph:
        """Return a snapshot's shadow at a position, to which the history is brought too."""
        self.history.go_back_to(position)
        for _ in self.advance(position):
            pass
        if self._graph and self._epoch and self._epoch.snapshot_id == serving.id:
            return self._graph
        # The store has never been live, or no service has switched to this snapshot yet.
        stage = self.history.stages[-1]
        return replayed(self._rebuilt(serving, stage.detector, stage.notes), self.ledger, position)

    def present_stage(self) -> Stage:
        """Return the detector with the thresholds that it has by now."""
        last = self.ledger.last_position()
        if any(self.history.position < epoch.since <= last for epoch in self.ledger.epochs()):
            for _ in self.advance(last):
                pass
        return self.history.stages[-1]

    def _enter(self, epoch: Epoch, start: int, is_last: bool) -> bool:
        """Returns False for a past epoch that it cannot judge, whose reviews then stay unscored."""
        if epoch == self._epoch:
            return True
        detector, notes = self._next_detector(epoch)
        self._epoch = self._graph = None
        folder = store.folder_of(self.ledger.root, epoch.snapshot_id)
        if not (is_last or store.holds_snapshot(folder)):
            return False
        try:
            snapshot = self._rebuilt(open_snapshot(folder), detector, notes)
        except InputError:  # A build has taken away a column or a link that it needs.
            if is_last:
                raise
            return False
        graph = replayed(snapshot, self.ledger, max(start, epoch.since))
        self._epoch, self._graph = epoch, graph
        arrivals = self._arrivals().rename({"flagged": "first_flagged"})
        self._span, self._arrived = Span(graph, arrivals), arrivals["review"].sort().to_numpy()
        if graph.position > self.history.position:
            stage = Stage(graph.position, detector_to_json(snapshot.detector), notes)
            if stage[1:] != self.history.stages[-1][1:]:
                self.history.stages.append(stage)
            self.history.add(self._changes_at_switch(graph), graph.position)
            self._save()
        return True

    def _next_detector(self, epoch: Epoch) -> tuple[Detector, dict[str, Any]]:
        if self._graph is None or epoch.since <= self.history.position:
            return self.history.stages[-1].detector, self.history.stages[-1].notes
        self._save()  # The snapshot that has just served may be deleted before the next is built.
        manifest = store.manifest_of(self.ledger.root, epoch.snapshot_id)
        arrivals = self._arrivals().filter(pl.col("position") <= epoch.folded)
        return renewed(
            self._graph.snapshot,
            arrivals.with_columns(detector=self._graph.detector_digest),
            manifest.get("kinds", {}).get("review", 0),
        )

    def _rebuilt(self, snapshot: Snapshot, detector: Detector, notes: dict[str, Any]) -> Snapshot:
        """Its files stay mapped, but have no name, so they go when the process does."""
        with self._shadows.draft_folder(self.shadow) as folder:
            return rebuilt(snapshot, detector, notes, folder / "snapshot")

    def _arrivals(self) -> pl.DataFrame:
        return self.history.frame().filter(kind=ARRIVAL).unique("review", keep="last")

    def _apply(self, events: Events) -> Records:
        assert self._graph
        span, after, records = self._span, self._graph.position, []
        applied = span.add(events)
        for index in applied.indices:
            event, position = events[index], after + 1 + index
            if event.HasField("review"):
                review, _, flagged, log_belief, degree, _ = span.arrivals[event.review.review_id]
                records.append((review, position, ARRIVAL, log_belief, flagged, degree))
            elif left := span.departures.get(event.removal.review_id):
                kind = REMOVAL if self._saw_arrive(event.removal.review_id) else LATE_REMOVAL
                records.append((left.review, position, kind, left.log_belief, left.last_flagged, 0))
        for change in applied.fair_changes:
            review_id = change.review_id
            is_own_removal = change.cause == "removal" and change.cause_id == review_id
            is_own_arrival = change.cause == "review" and change.cause_id == review_id
            if not (is_own_removal or is_own_arrival) and self._saw_arrive(review_id):
                log_belief = math.log(change.belief) if change.belief else -math.inf
                review = id_digest(review_id)
                records.append((review, change.position, CHANGE, log_belief, change.flagged, 0))
        return np.array(records, RECORD)

    def _saw_arrive(self, review_id: str) -> bool:
        """The running audit would be biased if it had only those earlier reviews that changed."""
        if review_id in self._span.arrivals:
            return True
        review = np.uint64(id_digest(review_id))
        return review in self._arrived[self._arrived.searchsorted(review) :][:1]

    def _changes_at_switch(self, graph: LiveGraph) -> Records:
        """As in the journal, there are none once they may owe something to a later decision."""
        if not len(self._arrived) or graph.snapshot.has_had_decisions:
            return np.zeros(0, RECORD)
        said = self.history.frame().join(self._arrivals(), "review", "semi", maintain_order="left")
        last_said = said.group_by("review").agg(was_flagged=pl.col("flagged").last())
        changed = present_verdicts(graph).join(last_said, on="review").sort("review")
        changed = changed.filter(pl.col("flagged") != pl.col("was_flagged"))
        records = np.zeros(changed.height, RECORD)
        for name in ("review", "log_belief", "flagged"):
            records[name] = changed[name].to_numpy()
        records["position"], records["kind"] = graph.position, CHANGE
        return records

    def _save(self) -> None:
        if self._saves:
            self._shadows.save(self.shadow, self.history)


def present_verdicts(graph: LiveGraph) -> pl.DataFrame:
    """Return each present review's digest `review`, `log_belief`, `log_cutoff` and `flagged`."""
    stored, added = graph.snapshot.default_targets(), graph.registry.added[REVIEW]
    ids = pl.concat([graph.snapshot.ids_of(stored), pl.Series(list(added), dtype=pl.String)])
    nodes = np.concatenate([stored, np.array(list(added.values()), np.uint32)])
    is_present = ~np.isin(nodes, list(graph.registry.removed))
    searchable, rows = graph.rows_of(nodes[is_present])
    slots = link_slots(
        searchable.types, searchable.offsets[rows], REVIEWER_LINK, len(graph.snapshot.shape.links)
    )
    _, accounts = graph.rows_of(searchable.neighbors[slots])
    degrees = searchable.ends[accounts] - searchable.offsets[accounts]
    verdicts = {
        "review": id_digests(ids)[is_present],
        "log_belief": searchable.log_beliefs[rows, SPAM],
        "log_cutoff": graph.snapshot.detector.thresholds.log_cutoffs(degrees),
    }
    return pl.DataFrame(verdicts).with_columns(flagged=pl.col("log_belief") >= pl.col("log_cutoff"))
