"""Continues a snapshot's `Past` with the events since, for a detector that has past features."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.decisions.table import DecisionRow, Target
from graphexp.engine.features import past
from graphexp.engine.features.evaluation import PAST_PLACES
from graphexp.engine.features.past import NOBODY
from graphexp.engine.graph.arrays import Flags, Floats, Ints
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.graph.shape import REVIEW, REVIEWER
from graphexp.engine.live.overlay.baseline import on_scale, stored_behaviour
from graphexp.engine.live.past_tables import DECIDED_KINDS, Sources, StoredPast, first_day_counted
from graphexp.engine.live.registry import UNKNOWN, Registry
from graphexp.engine.live.stored_tables import StoredTables
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_NO_CHANGES = np.zeros(0, past.CHANGE)


class _Decision(NamedTuple):
    """A `past.DECISION`."""

    account: int
    product: int
    spam: bool
    first_day: float
    end_day: float


class _Subject(NamedTuple):
    """What a decision is about. An account has no product and no day."""

    account: int
    product: int = NOBODY
    day: float = math.nan


class LivePast:
    """It is told the reviews and the decisions of a batch in order, and then asked `features`."""

    def __init__(
        self, snapshot: Snapshot, tables: StoredTables, registry: Registry, names: Sequence[str]
    ) -> None:
        self._tables, self._registry = tables, registry
        self._places = [PAST_PLACES[name] for name in names]
        self._stored = StoredPast(_sources_of(snapshot, tables))
        self._past, self._newest_day = self._stored.fold(), self._stored.newest_day
        self._later: dict[int, _Subject] = {}
        """By node, the reviews since the snapshot."""
        self._counted: dict[Target, _Decision] = {}
        self._waiting: dict[Target, _Decision] = {}
        """The decisions whose review or account is still to come."""
        last = self._stored.decisions.filter("is_last")
        for kind, target, *fields in last.select("kind", "target", *_Decision._fields).iter_rows():
            decision = _Decision(*fields)
            is_waiting = decision.account == decision.product == NOBODY
            (self._waiting if is_waiting else self._counted)[kind, target] = decision
        self._reviews: list[tuple[int, int, float, float, bool]] = []
        self._decisions: list[_Decision] = []
        self._effects: list[tuple[int, int]] = []
        """For each of those: the number of reviews before it, and -1 if it is taken back."""

    def note_review(
        self, review: pb.NewReview, nodes: tuple[int, int, int], *, is_kept: bool, is_new: bool
    ) -> None:
        """`nodes` are the review, its account and its product. A reinstated one is not new."""
        node, account, product = nodes
        rating = review.rating if review.HasField("rating") else math.nan
        day = review.time // SECONDS_PER_DAY if review.HasField("time") else math.nan
        self._reviews.append((account, product, rating, day, is_kept and is_new))
        if not is_kept:
            return
        self._later[node] = _Subject(account, product, day)
        if day > self._newest_day:
            self._newest_day = day
        if self._waiting:
            self._place(("review", id_digest(review.review_id)), self._later[node])
            self._place(("reviewer", id_digest(review.reviewer_id)), _Subject(account))

    def note_decision(self, row: DecisionRow) -> None:
        if row.kind not in DECIDED_KINDS:
            return
        target, time = (row.kind, row.target), math.nan if row.time is None else row.time
        day = float(first_day_counted(time, self._newest_day))
        self._waiting.pop(target, None)
        if earlier := self._counted.pop(target, None):
            self._count(earlier, -1)
            self._count(earlier._replace(end_day=min(earlier.end_day, day)), 1)
        if row.spam is not None:
            end_day = math.inf if row.expires is None else np.ceil(row.expires / SECONDS_PER_DAY)
            self._waiting[target] = _Decision(NOBODY, NOBODY, row.spam, day, end_day)
            if subject := self._subject_of(row):
                self._place(target, subject)

    def features(self, is_review: Flags) -> Floats:
        """Take in what was noted. Returns the detector's features, in the rows of the reviews."""
        reviews = np.array(self._reviews, past.REVIEW)
        reviews["rating"] = on_scale(reviews["rating"], self._tables)
        changes, changes_before = _NO_CHANGES, np.zeros(len(reviews), np.int64)
        if self._decisions:
            changes, origins = past.changes_of(np.array(self._decisions, past.DECISION))
            reviews_before, signs = np.array(self._effects)[origins].T
            changes["amount"] *= signs
            changes_before = reviews_before.searchsorted(np.arange(len(reviews)), "right")
        self._reviews, self._decisions, self._effects = [], [], []
        values = np.full((len(is_review), len(self._places)), math.nan)
        values[is_review] = self._past.advance(reviews, changes, changes_before)[:, self._places]
        return values

    def _place(self, target: Target, subject: _Subject) -> None:
        if decision := self._waiting.pop(target, None):
            first_day = float(np.fmax(decision.first_day, subject.day + 1))
            self._counted[target] = decision._replace(
                account=subject.account, product=subject.product, first_day=first_day
            )
            self._count(self._counted[target], 1)

    def _count(self, decision: _Decision, sign: int) -> None:
        self._decisions.append(decision)
        self._effects.append((len(self._reviews), sign))

    def _subject_of(self, row: DecisionRow) -> _Subject | None:
        is_of_review = row.kind == "review"
        node = self._registry.node_of(row.target_id or "", REVIEW if is_of_review else REVIEWER)
        if not is_of_review:
            return None if node == UNKNOWN else _Subject(node)
        if node in self._later:
            return self._later[node]
        if node == UNKNOWN:
            node = self._stored.places_of_removed(np.array([row.target], np.uint64)).item()
            if node == NOBODY:
                return None
        account, product, _, day, _ = self._stored.reviews[node].item()
        return _Subject(account, product, day)


def _sources_of(snapshot: Snapshot, tables: StoredTables) -> Sources:
    def find(kind: str, ids: pl.Series) -> Ints:
        among = snapshot.nodes_of(kind)
        nodes = np.array([snapshot.index.find(each, among) for each in ids.to_list()], np.int64)
        return np.where(nodes < 0, NOBODY, nodes - among.start)

    return Sources(
        behaviour=stored_behaviour(snapshot, tables),
        table=snapshot.table,
        review_ids=lambda: snapshot.ids_of(snapshot.default_targets()),
        find=find,
        on_scale=lambda ratings: on_scale(ratings, tables),
    )
