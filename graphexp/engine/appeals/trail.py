"""Follows one review through the eras of its store, and notes each verdict as it was served."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from graphexp.common import appeals as kinds
from graphexp.common.answers import raise_if_failed
from graphexp.common.options import SearchOptions
from graphexp.engine.appeals.eras import Era
from graphexp.engine.appeals.past import Past, When, is_removal
from graphexp.engine.appeals.remains import Remains
from graphexp.engine.campaigns.records import Records
from graphexp.engine.detector.threshold import log_cutoff
from graphexp.engine.explainers import Explainer, LiveExplainer
from graphexp.engine.explainers.base import BaseExplainer
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.served_detectors import served_name, swaps_detector
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import NotFoundError
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

Place = tuple[int, int]
"""The number of an era, and a position in it."""


class View(NamedTuple):
    """A full explanation, with what is shown beside it."""

    explanation: pb.Explanation
    snapshot: pb.SnapshotInfo
    reviews: list[pb.ReviewDetails]


class _Replay:
    """One snapshot's graph, which only moves forward."""

    def __init__(self, snapshot: Snapshot, era: Era, past: Past, records: Records) -> None:
        self._ledger, self.position = past.ledger, snapshot.position
        self.is_altered = "replaces" in snapshot.manifest
        """Whether an erasure has taken something out of the snapshot, or of the events so far."""
        self._graph = LiveGraph(snapshot) if era.is_live or era.last > self.position else None
        self.explainer: BaseExplainer = (
            LiveExplainer(self._graph, records=records)
            if self._graph
            else Explainer(snapshot, records=records)
        )

    def advance(self, position: int, review_id: str) -> list[pb.VerdictUpdate]:
        """Apply the events up to a position, and return the changes of one review's verdict."""
        changes = []
        if self._graph and self._ledger and position > self.position:
            for events in self._ledger.events_between(self.position, position):
                applied = self._graph.apply(events)
                self.is_altered |= any(event.HasField("forgotten") for event in events)
                changes += [each for each in applied.changes if each.review_id == review_id]
            self.position = position
        return changes

    def explain(self, review_id: str, *, in_full: bool = False) -> pb.Explanation | None:
        """Returns None while the graph lacks the review. Looking for its campaign is slow."""
        self.explainer.names_campaigns = in_full
        try:
            return raise_if_failed(next(self.explainer.explain_each([review_id], SearchOptions())))
        except NotFoundError:
            return None


class Trail:
    """What `follow` has found.

    Attributes:
        entries: The review's comings, goings and verdicts, and the gaps among them.
        views: Its explanation at each `wanted` place at which that is still known.
        altered_up_to: As in `AppealRecord`.
    """

    def __init__(
        self,
        review_id: str,
        past: Past,
        remains: Remains,
        records: Records,
        *,
        wanted: Collection[Place],
        likely_changes: Collection[int],
    ) -> None:
        """A change at a position in `likely_changes` is explained without a second replay."""
        self.entries: list[pb.HistoryEntry] = []
        self.views: dict[Place, View] = {}
        self.altered_up_to: int | None = None
        self._review_id, self._past, self._remains = review_id, past, remains
        self._records, self._wanted, self._likely_changes = records, wanted, likely_changes
        self._moves = {at: event for at, event in past.own_events if not event.HasField("score")}
        """By position, the events that bring the review or take it away."""
        self._is_present = False
        self._flagged: bool | None = None
        self._serving: Snapshot | None = None
        """That of the last era that had the review. None after a gap."""

    def follow(self, eras: Sequence[Era]) -> None:
        """An era is opened only if it may have the review, and replayed only while it does."""
        for number, era in enumerate(eras):
            earlier = eras[number - 1] if number else None
            is_same_build = bool(earlier and earlier.source and earlier.build == era.build)
            if era.source is None:
                self._pass_gap(era, eras[number + 1] if number + 1 < len(eras) else None)
            elif self._is_present or not is_same_build or self._comes_in(era.since, era.last):
                self._pass_era(number, era, is_same_build)
        if not self.entries and (removed_by := self._remains.removed_by()):
            self._note_tables_alone(*removed_by)

    def _note_tables_alone(self, position: int, time: float) -> None:
        """A snapshot without its ledger knows that the review came and went, but not when."""
        origin, when = self._remains.origin(), When(latest=time)
        gap, removal = when.entry(kinds.GAP, origin.position), when.entry(kinds.REMOVAL, position)
        gap.last_position, gap.until = position, time
        if last := self._remains.last_verdict():
            removal.flagged, removal.detector = last
        self.entries += [origin.entry(when), gap, removal]

    def _comes_in(self, first: int, last: int) -> bool:
        moves = self._moves.items()
        return any(first <= at <= last and not is_removal(event) for at, event in moves)

    def _starts_with_review(self, era: Era, snapshot: Snapshot) -> bool:
        moves = [each for at, each in self._moves.items() if snapshot.position < at <= era.since]
        if moves:
            return not is_removal(moves[-1])
        return snapshot.index.find(self._review_id, snapshot.nodes_of()) >= 0

    def _pass_era(self, number: int, era: Era, is_same_build: bool) -> None:
        snapshot, review_id = era.open(), self._review_id
        if not self._starts_with_review(era, snapshot):
            if self._is_present:
                self._note(era.began.entry(kinds.REPLACEMENT, era.since), None)
            if not self._comes_in(era.since + 1, era.last):
                return
        scout = _Replay(snapshot, era, self._past, self._records)
        scout.advance(era.since, review_id)
        earlier, self._serving = self._serving, snapshot
        if explanation := scout.explain(review_id):
            entry = era.began.entry(kinds.VERDICT if self._is_present else kinds.BUILD, era.since)
            if self._is_present and earlier:
                entry.cause = _cause_of_switch(earlier, snapshot, era, is_same_build)
                entry.cause_id = snapshot.id
            if not self._is_present or _graph_flags(explanation) != self._flagged:
                self._note(entry, explanation)
        self._pass_events(number, era, scout)
        if scout.is_altered:
            self.altered_up_to = scout.position

    def _pass_events(self, number: int, era: Era, scout: _Replay) -> None:
        """The scout finds the changes. A second replay explains those that it has gone past."""
        review_id, second = self._review_id, None
        wanted = {position for of_era, position in self._wanted if of_era == number}
        stops = {*wanted, *self._moves, *self._likely_changes, era.last}
        for stop in sorted(each for each in stops if era.since <= each <= era.last):
            if not (self._is_present or self._comes_in(stop, era.last)):
                return
            move = self._moves.get(stop) if stop > era.since else None
            for change in scout.advance(stop, review_id):
                if move is not None and change.position == stop:
                    continue
                replay = scout
                if change.position < stop:
                    snapshot = scout.explainer.snapshot
                    replay = second = second or _Replay(snapshot, era, self._past, self._records)
                    replay.advance(change.position, review_id)
                entry = self._past.when(change.position).entry(kinds.VERDICT, change.position)
                entry.cause, entry.cause_id = change.cause, change.cause_id
                entry.cause_kind = change.cause_kind
                self._note(entry, replay.explain(review_id))
            if move is not None:
                explanation = scout.explain(review_id)
                if (explanation is not None) != self._is_present:
                    self._note(self._past.when(stop).entry(_kind_of(move), stop), explanation)
            if stop in wanted and (explanation := scout.explain(review_id, in_full=True)):
                details = list(scout.explainer.details_of([explanation]).values())
                info = scout.explainer.snapshot.info()
                self.views[number, stop] = View(explanation, info, details)

    def _note(self, entry: pb.HistoryEntry, explanation: pb.Explanation | None) -> None:
        """Without an explanation the review has gone, and the entry gets its last verdict."""
        if explanation:
            self._flagged, entry.reason = _graph_flags(explanation), explanation.reason
        if self._flagged is not None and self._serving:
            entry.flagged, entry.detector = self._flagged, served_name(self._serving)
        self._is_present = explanation is not None
        self.entries.append(entry)

    def _pass_gap(self, era: Era, following: Era | None) -> None:
        """Note what the ledger and the tables still tell of a span whose snapshots are gone."""
        self._flagged = self._serving = None
        end = following.began.latest if following else math.inf
        found = self._moves_in_gap(era, following, end)
        if not (found or self._is_present):
            return
        gap = era.began.entry(kinds.GAP, era.since)
        if not self._is_present:  # It begins with the review.
            first = found.pop(0)
            self.entries.append(first)
            gap.CopyFrom(first)
            for name in ("flagged", "detector"):
                gap.ClearField(name)
        gap.kind, gap.last_position = kinds.GAP, era.last
        self._is_present = not found or found[-1].kind != kinds.REMOVAL
        if not self._is_present:
            gap.last_position, end = found[-1].position, self._past.when(found[-1].position).latest
        if end < math.inf:
            gap.until = end
        self.entries += [gap, *found]

    def _moves_in_gap(self, era: Era, following: Era | None, end: float) -> list[pb.HistoryEntry]:
        past, origin = self._past, self._remains.origin()
        moves = {at: each for at, each in self._moves.items() if era.since <= at <= era.last}
        found = []
        if not self.entries and origin.position <= era.last:
            if not origin.is_built:
                found.append(origin.entry(past.when(origin.position)))
            elif moves or (following and self._starts_with_review(following, following.open())):
                is_from_start = era.is_live and not origin.position
                latest = min(end, past.when(1).latest) if is_from_start else end
                earliest = max(era.began.earliest, past.when(origin.position).earliest)
                found.append(origin.entry(When(earliest, latest)))
        is_present = self._is_present or bool(found)
        for position, event in moves.items():
            if is_removal(event) == is_present and position > origin.position:
                found.append(past.when(position).entry(_kind_of(event), position))
                is_present = not is_present
        is_last_move = bool(found) and found[-1].position == max(self._moves, default=None)
        if is_last_move and not is_present and (last := self._remains.last_verdict()):
            found[-1].flagged, found[-1].detector = last
        return found


def _kind_of(event: log_pb2.LoggedEvent) -> str:
    if is_removal(event):
        return kinds.REMOVAL
    return kinds.ARRIVAL if event.HasField("review") else kinds.REINSTATEMENT


def _graph_flags(explanation: pb.Explanation) -> bool:
    """The graph's own verdict, also where the explanation gives that of a table's column."""
    verdict = explanation.verdict
    if verdict.from_detector:
        return explanation.log_belief[SPAM] >= log_cutoff(verdict.threshold)
    return verdict.flagged


def _cause_of_switch(earlier: Snapshot, snapshot: Snapshot, era: Era, is_same_build: bool) -> str:
    if era.is_live and swaps_detector(earlier, snapshot):
        return "promotion"
    return "compaction" if is_same_build else "build"
