"""Turns events into the rows of the overlay's kernel: ids into nodes, decisions into priors."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from graphexp.common.detectors import OWN
from graphexp.engine.decisions.standings import NO_OVERRIDE, Override
from graphexp.engine.decisions.table import DecisionRow, Target
from graphexp.engine.detector.learned import GREATEST_VALUE
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.graph.shape import NO_LINK, PRODUCT, REVIEW, REVIEW_KINDS, REVIEWER
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.evidence import LiveEvidence
from graphexp.engine.live.label_records import LabelRecord, label_in
from graphexp.engine.live.later_reviews import LaterReviews
from graphexp.engine.live.overlay import apply
from graphexp.engine.live.overlay.apply import Events
from graphexp.engine.live.overlay.baseline import on_scale, whole_days
from graphexp.engine.live.overlay.records import NONE
from graphexp.engine.live.registry import UNKNOWN, Registry
from graphexp.engine.live.scores import Scores
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

if TYPE_CHECKING:
    from graphexp.engine.live.past_events import LivePast

_NOT_GIVEN = math.nan
_NO_LINK = (NONE, _NOT_GIVEN, *NO_OVERRIDE)

_CAUSES = ("review", "removal", "reinstatement", "decision")
_BY_REVIEW, _BY_REMOVAL, _BY_REINSTATEMENT, _BY_DECISION = range(len(_CAUSES))
_Cause = tuple[int, int]
"""A review's node, or the number of a decision since the snapshot; and one of the four above."""


class _Rows(NamedTuple):
    """`Events` in the making, with ratings and times as they were given."""

    events: list[tuple[Any, ...]]
    links: list[tuple[int, float, float, float]]
    columns: list[float]


class Translator:
    """It changes the registry and the standings, so its rows must all reach the kernel."""

    def __init__(self, admission: Admission, registry: Registry) -> None:
        snapshot, self._tables, self._registry = admission.snapshot, admission.tables, registry
        self._link_count = len(snapshot.shape.links)
        self.later_reviews = LaterReviews(self._tables, self._link_count)
        self._evidence = LiveEvidence(admission, registry, self.later_reviews)
        self.standings = self._evidence.standings
        self._waiting_priors = {
            REVIEWER: self._tables.waiting_values("reviewers", "reviewer"),
            PRODUCT: self._tables.waiting_values("products", "product"),
        }
        self._further_kinds = list(enumerate(snapshot.kinds))[len(REVIEW_KINDS) :]
        self._column_names = snapshot.detector.prior.columns if snapshot.detector.prior else []
        self._past = _past_of(admission, registry)
        self.labels: dict[str, list[LabelRecord]] = {}
        """By review, the labels that events have given it. They never reach the kernel."""
        self.scores = Scores(snapshot, self._tables.scores)
        self._decided: list[tuple[str, str]] = []
        """The kind and the id of each decision's target."""
        self._decided_at = [0]
        """The positions at which something was decided. The first stands for the snapshot."""
        self._next_nodes = [registry.first_added if snapshot.has_had_decisions else 0]
        """For each of those, the next node's number."""

    def translate(
        self, events: Sequence[log_pb2.LoggedEvent], after: int
    ) -> tuple[list[int], Events]:
        """Return for each row the index of its event, and the rows. They follow a position."""
        indices: list[int] = []
        rows = _Rows([], [], [])
        for index, event in enumerate(events):
            kind, position = event.WhichOneof("kind"), after + 1 + index
            if kind != "review" and (label := label_in(event, position)):
                review_id, record = label
                self.labels.setdefault(review_id, []).append(record)
            if kind == "review":
                if self._registry.node_of(event.review.review_id, REVIEW) == UNKNOWN:
                    self._add(event.review, _BY_REVIEW, position, rows)
            elif kind == "score":
                self._note_score(event.score, position)
            elif kind == "removal":
                self._remove(event.removal.review_id, rows)
            elif kind == "reinstatement":
                node = self._registry.node_of(event.reinstatement.review_id, REVIEW)
                if node == UNKNOWN or node in self._registry.removed:
                    self._add(event.reinstatement.review, _BY_REINSTATEMENT, position, rows)
            elif kind == "decision":
                row = DecisionRow.of_event(event.decision, position)
                self.standings.history.add(row)
                if self._past:
                    self._past.note_decision(row)
                self._follow_decision(row, self._evidence.decide(row), position, rows)
            elif kind == "expiry":
                for row, changed in self.standings.expire(event.expiry.time):
                    self._follow_decision(row, changed, position, rows)
            elif kind == "settle":
                self._put_settle(rows)
            indices += [index] * (len(rows.events) - len(indices))
        return indices, self._as_arrays(rows)

    @contextmanager
    def trying(self, review: pb.NewReview) -> Iterator[tuple[int, Events]]:
        """Give one more review's node and rows, and forget the review at the end of the block."""
        added_before, rows = len(self._registry), _Rows([], [], [])
        account, links = self._evidence.targets_of(review)
        try:
            with self.standings.trying_uses(account, links) as changed:
                node = self._put_review(review, _BY_REVIEW, rows, findable=False)
                self._put_overrides(changed.difference(links), None, (node, _BY_REVIEW), rows)
                yield node, self._as_arrays(rows)
        finally:
            self._registry.truncate(added_before)

    @contextmanager
    def trying_decisions(self, decisions: Sequence[DecisionRow]) -> Iterator[Events]:
        """Give the rows of some decisions, and forget those at the end of the block."""
        rows = _Rows([], [], [])
        with self.standings.trying_decisions((row.kind, row.target) for row in decisions):
            for row in decisions:
                changed = self._evidence.decide(row)
                self._put_overrides(changed, row.target_id, (NONE, _BY_DECISION), rows)
            yield self._as_arrays(rows)

    def settling(self) -> Events:
        """Return the row that gives BP more work. It changes nothing here."""
        rows = _Rows([], [], [])
        self._put_settle(rows)
        return self._as_arrays(rows)

    def first_fair_review(self, position: int) -> int:
        """Return the first node since whose arrival nothing was decided up to a position."""
        return self._next_nodes[bisect_right(self._decided_at, position) - 1]

    def describe_cause(self, cause: int, cause_kind: int) -> pb.VerdictUpdate:
        """Return a change that has only its cause."""
        if cause_kind == _BY_DECISION:
            kind, cause_id = self._decided[cause]
        else:
            kind, cause_id = "review", self._registry.id_of(cause)
        return pb.VerdictUpdate(cause=_CAUSES[cause_kind], cause_id=cause_id, cause_kind=kind)

    def _add(self, review: pb.NewReview, cause_kind: int, position: int, rows: _Rows) -> None:
        """A decision that came first takes effect last, so the verdict on arrival is without it."""
        if self.standings.is_empty:
            self.standings.account_sizes.add(id_digest(review.reviewer_id), 1)
            self._put_review(review, cause_kind, rows, findable=True)
            return
        account, links = self._evidence.targets_of(review)
        changed = self.standings.count_uses(account, links, 1)
        node = self._put_review(review, cause_kind, rows, findable=True)
        self._put_overrides(changed.difference(links), None, (node, cause_kind), rows)
        if changed := self.standings.place_decision(review.review_id, account, is_present=True):
            self._put_overrides(changed, review.review_id, (node, cause_kind), rows)
            self._note_decision(position)

    def _note_score(self, score: pb.Score, position: int) -> None:
        node = self._registry.node_of(score.review_id, REVIEW) if score.detector == OWN else UNKNOWN
        self.scores.note_score(score, position, node)

    def _remove(self, review_id: str, rows: _Rows) -> None:
        node = self._registry.node_of(review_id, REVIEW)
        if node != UNKNOWN and node not in self._registry.removed:
            self._registry.removed.add(node)
            cause = node, _BY_REMOVAL
            self._put_other(apply.REMOVE, node, cause, NO_OVERRIDE, rows)
            self._put_overrides(self._evidence.remove(review_id, node), None, cause, rows)

    def _follow_decision(
        self, row: DecisionRow, changed: set[Target], position: int, rows: _Rows
    ) -> None:
        self._put_overrides(changed, row.target_id, (len(self._decided), _BY_DECISION), rows)
        self._decided.append((row.kind, row.target_id or ""))
        self._note_decision(position)

    def _note_decision(self, position: int) -> None:
        self._decided_at.append(position)
        self._next_nodes.append(self._registry.first_added + len(self._registry))

    def _put_overrides(
        self, changed: set[Target], review_id: str | None, cause: _Cause, rows: _Rows
    ) -> None:
        for node, override in self._evidence.overrides(changed, review_id) if changed else ():
            self._put_other(apply.OVERRIDE, node, cause, override, rows)

    def _put_review(
        self, review: pb.NewReview, cause_kind: int, rows: _Rows, *, findable: bool
    ) -> int:
        """A link of a kind that the snapshot lacks is left out. Returns the review's node."""
        given = review.HasField
        node = self._registry.add(review.review_id, REVIEW, findable=findable)
        self.scores.note_review(review, node, is_kept=findable)
        prior = review.prior if given("prior") else _NOT_GIVEN
        rating = review.rating if given("rating") else _NOT_GIVEN
        time = review.time if given("time") else _NOT_GIVEN
        rows.events.append((apply.ADD, node, node, cause_kind, prior, 0.0, rating, time))
        reviewer, prior = self._link_to(review.reviewer_id, REVIEWER, findable)
        prior = review.reviewer_prior if given("reviewer_prior") else prior
        rows.links.append((reviewer, prior, *self._override_of("reviewer", review.reviewer_id)))
        product, prior = self._link_to(review.product_id, PRODUCT, findable)
        prior = review.product_prior if given("product_prior") else prior
        rows.links.append((product, prior, *NO_OVERRIDE))
        linked = [reviewer, product]
        for kind, name in self._further_kinds:
            if link_id := review.links.get(name):
                link, prior = self._link_to(link_id, kind, findable)
                rows.links.append((link, prior, *self._override_of(name, link_id)))
                linked.append(link)
            else:
                rows.links.append(_NO_LINK)
                linked.append(NO_LINK)
        for name in self._column_names:
            rows.columns.append(review.columns.get(name, _NOT_GIVEN))
        if self._past:
            nodes, is_new = (node, reviewer, product), cause_kind == _BY_REVIEW
            self._past.note_review(review, nodes, is_kept=findable, is_new=is_new)
        if findable:
            self.later_reviews.note(node, rating, time, linked, cause_kind == _BY_REINSTATEMENT)
        return node

    def _override_of(self, kind: str, node_id: str) -> Override:
        if self.standings.is_empty:
            return NO_OVERRIDE
        return self.standings.override_of((kind, id_digest(node_id)))

    def _put_settle(self, rows: _Rows) -> None:
        self._put_other(apply.SETTLE, NONE, (NONE, _BY_REVIEW), NO_OVERRIDE, rows)

    def _put_other(
        self, kind: int, node: int, cause: _Cause, override: Override, rows: _Rows
    ) -> None:
        rows.events.append((kind, node, *cause, *override, _NOT_GIVEN, _NOT_GIVEN))
        rows.links.extend([_NO_LINK] * self._link_count)
        rows.columns.extend([_NOT_GIVEN] * len(self._column_names))

    def _link_to(self, node_id: str, kind: int, findable: bool) -> tuple[int, float]:
        """Return a linked node, and if it is new, the prior that the build has for it."""
        node = self._registry.node_of(node_id, kind)
        if node != UNKNOWN:
            return node, _NOT_GIVEN
        node = self._registry.add(node_id, kind, findable=findable)
        return node, self._waiting_priors.get(kind, {}).get(node_id, _NOT_GIVEN)

    def _as_arrays(self, rows: _Rows) -> Events:
        events = np.array(rows.events, apply.EVENT)
        events["rating"] = on_scale(events["rating"], self._tables)
        events["day"] = whole_days(events["day"])
        links = np.array(rows.links, apply.EVENT_LINK)
        columns = np.array(rows.columns).clip(-GREATEST_VALUE, GREATEST_VALUE)
        columns = columns.reshape(len(events), len(self._column_names))
        if self._past:
            columns = np.hstack([columns, self._past.features(events["kind"] == apply.ADD)])
        return Events(
            rows=events,
            links=links.reshape(len(events), self._link_count),
            columns=columns,
            outcomes=np.zeros(len(events), apply.OUTCOME),
        )


def _past_of(admission: Admission, registry: Registry) -> "LivePast | None":
    prior = admission.snapshot.detector.prior
    if prior is None or not prior.past_features:
        return None
    from graphexp.engine.live.past_events import LivePast  # This imports polars.

    return LivePast(admission.snapshot, admission.tables, registry, prior.past_features)
