"""What the team's own detectors have said of each review: in a snapshot, and in later events."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING
from weakref import proxy

import numpy as np
from numpy.typing import NDArray

from graphexp.common.detectors import OWN
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.graph.digests import Digests, id_digest
from graphexp.engine.live import score_records
from graphexp.engine.live.score_records import FROM_TABLES, NO_VERDICT, ScoreRecord
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import (
    CELL_COLUMNS,
    FLAGGED_COLUMN,
    OWN_THRESHOLD_TABLE,
    REMOVED_REVIEWS_TABLE,
    SCORE_COLUMN,
    SCORES_TABLE,
)
from graphexp.engine.snapshot.memo import once_per_snapshot
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

if TYPE_CHECKING:
    import polars as pl

Words = tuple[ScoreRecord, ScoreRecord]
"""The first and the last thing that a detector has said of a review. They may be one."""

_SCORE_AS_FEATURE = SCORE_COLUMN.removeprefix("_")
_SPARE_NODES = 1 << 16


class _Rows:
    """One detector's rows of a table of `score_tables.SCHEMA`."""

    def __init__(self, table: "pl.DataFrame") -> None:
        from graphexp.engine.live.score_tables import as_records  # This imports polars.

        self._reviews: Digests = table["review"].to_numpy()
        self._first, self._last = as_records(table)

    def words_on(self, review: int) -> Words | None:
        place = self._reviews.searchsorted(np.uint64(review))
        if place == len(self._reviews) or self._reviews.item(place) != review:
            return None
        return ScoreRecord(*self._first.item(place)), ScoreRecord(*self._last.item(place))


class StoredScores:
    """Looks scores up in a snapshot's tables. Each is read when it is first needed."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self.has_cells = bool(cell_columns(snapshot))

    @cached_property
    def detectors(self) -> list[str]:
        """The names of those that have said anything, sorted."""
        has_cells = self.has_cells or self._cells_of_removed
        return sorted({*self._rows, OWN} if has_cells else self._rows)

    @cached_property
    def own_threshold(self) -> float:
        """The score from which "own" flags a review that it gives no verdict on; NaN for none."""
        table = self._snapshot.table(OWN_THRESHOLD_TABLE)
        return math.nan if table is None else table.item()

    def load(self) -> None:
        _ = self.detectors, self._cells, self._cells_of_removed, self.own_threshold

    def words_on(self, detector: str, review: int, node: int) -> Words | None:
        """`review` is the digest of an id, and `node` is -1 if the snapshot lacks that review."""
        rows = self._rows.get(detector)
        words = rows.words_on(review) if rows else None
        if words or detector != OWN:
            return words
        if node < 0:
            return self._cells_of_removed.words_on(review) if self._cells_of_removed else None
        if self._cells is None:
            return None
        scores, verdicts = self._cells
        cells = ScoreRecord(review, FROM_TABLES, scores.item(node), verdicts.item(node))
        return None if math.isnan(cells.score) and cells.flagged == NO_VERDICT else (cells, cells)

    @cached_property
    def _rows(self) -> dict[str, _Rows]:
        table = self._snapshot.table(SCORES_TABLE)
        parts = [] if table is None else table.partition_by("detector")
        return {part["detector"][0]: _Rows(part) for part in parts}

    @cached_property
    def _cells(self) -> tuple[NDArray[np.float64], NDArray[np.int8]] | None:
        """Each review's `detector_score` and `flagged`, as in a `ScoreRecord`."""
        if not self.has_cells:
            return None
        snapshot, count = self._snapshot, len(self._snapshot.nodes_of())
        scores = snapshot.hold_review_numbers(SCORE_COLUMN)
        flags = snapshot.read_review_numbers(FLAGGED_COLUMN)
        if flags is None:
            verdicts = np.broadcast_to(np.int8(NO_VERDICT), count)
        else:
            verdicts = np.nan_to_num(flags, nan=NO_VERDICT).astype(np.int8)
        return np.broadcast_to(math.nan, count) if scores is None else scores, verdicts

    @cached_property
    def _cells_of_removed(self) -> _Rows | None:
        """A reinstatement brings these back."""
        has_cells = cell_columns(self._snapshot, REMOVED_REVIEWS_TABLE)
        removed = self._snapshot.table(REMOVED_REVIEWS_TABLE) if has_cells else None
        if removed is None:
            return None
        from graphexp.engine.live.score_tables import rows_of_cells

        return _Rows(rows_of_cells(removed, removed["_review"]))


class Scores:
    """A snapshot's scores with those of any events since. They never reach the kernel."""

    def __init__(self, snapshot: Snapshot, stored: StoredScores) -> None:
        self._snapshot, self._stored = snapshot, stored
        self._later: dict[str, dict[int, Words]] = {}
        """By detector and review."""
        self._later_cells: dict[int, Words] = {}
        self._keeps_score_column = SCORE_COLUMN in snapshot.table_columns("reviews")
        self._own_verdicts = np.zeros(0, np.int8)
        """By node. Any beyond its end has none."""
        if snapshot.flagged is not None:
            self._own_verdicts = snapshot.flagged.astype(np.int8)
            self._own_verdicts[~snapshot.is_own_judged] = NO_VERDICT

    @property
    def detectors(self) -> list[str]:
        stored = self._stored.detectors
        return sorted({*stored, *self._later}) if self._later else stored

    def note_score(self, score: pb.Score, position: int, node: int) -> None:
        """`node` matters only for "own". It is that of the review, or -1 if that is to come."""
        record = score_records.record_of(score, position)
        by_review = self._later.setdefault(score.detector, {})
        first, _ = by_review.get(record.review, (record, record))
        by_review[record.review] = first, record
        if score.detector == OWN and node >= 0:
            self._set_own_verdict(node, record)

    def note_review(self, review: pb.NewReview, node: int, *, is_kept: bool) -> None:
        """Call it for each review that gets a node."""
        if OWN not in self._later and OWN not in self._stored.detectors:
            return
        digest = id_digest(review.review_id)
        score = review.columns.get(_SCORE_AS_FEATURE, math.nan)
        if is_kept and self._keeps_score_column and not math.isnan(score):
            # A compaction will put this into the review's cell.
            cell = ScoreRecord(digest, FROM_TABLES, score, NO_VERDICT)
            self._later_cells[digest] = cell, cell
        words = self.words_on(OWN, digest, self._stored_node(review.review_id, node))
        self._set_own_verdict(node, words[1] if words else None)

    def own_verdicts(self, reviews: Indices) -> NDArray[np.int8]:
        """Return the verdicts of "own" that take the place of the graph's, as in a record."""
        verdicts = np.full(len(reviews), NO_VERDICT, np.int8)
        is_known = reviews < len(self._own_verdicts)
        verdicts[is_known] = self._own_verdicts[reviews[is_known]]
        return verdicts

    def last_words(self, review_id: str, node: int) -> Iterator[tuple[str, ScoreRecord]]:
        """Yield each detector that has said something of a present review, and its last word."""
        review, stored_node = id_digest(review_id), self._stored_node(review_id, node)
        for detector in self.detectors:
            if words := self.words_on(detector, review, stored_node):
                yield detector, words[1]

    def _stored_node(self, review_id: str, node: int) -> int:
        """A review that was put back has a new node, and its cells under the old one."""
        snapshot = self._snapshot
        if node < snapshot.node_count:
            return node
        return snapshot.index.find(review_id, snapshot.nodes_of()) if self._stored.has_cells else -1

    def _set_own_verdict(self, node: int, said: ScoreRecord | None) -> None:
        if self._snapshot.detector.is_tuned:  # Its verdicts replace those of "own".
            return
        verdict, threshold = said.flagged if said else NO_VERDICT, self._stored.own_threshold
        if said and verdict == NO_VERDICT and not math.isnan(threshold):
            verdict = said.score >= threshold
        if node >= len(self._own_verdicts):
            room = node + _SPARE_NODES - len(self._own_verdicts)
            self._own_verdicts = np.pad(self._own_verdicts, (0, room), constant_values=NO_VERDICT)
        self._own_verdicts[node] = verdict

    def words_on(self, detector: str, review: int, node: int) -> Words | None:
        """As in `StoredScores`."""
        earlier = self._stored.words_on(detector, review, node)
        if earlier is None and detector == OWN:
            earlier = self._later_cells.get(review)
        later = self._later[detector].get(review) if detector in self._later else None
        if not (earlier and later):
            return earlier or later
        is_bare_cell = earlier[0] == (review, FROM_TABLES, later[0].score, NO_VERDICT) == earlier[1]
        return later if is_bare_cell and detector == OWN else (earlier[0], later[1])

    def journal_of(self, events: Sequence[log_pb2.LoggedEvent], after: int) -> bytes:
        """Pack the scores among the events that follow a position, which have just been applied.

        An arrival repeats what was said of it before, since the window may not reach back to that.
        """
        detectors = self.detectors
        records: dict[str, list[ScoreRecord]] = {}
        for position, event in enumerate(events if detectors else (), after + 1):
            kind = event.WhichOneof("kind")
            if kind == "score":
                record = score_records.record_of(event.score, position)
                records.setdefault(event.score.detector, []).append(record)
            elif kind == "review":
                review = id_digest(event.review.review_id)
                for detector in detectors:
                    if earlier := self._said_up_to(after, detector, review):
                        records.setdefault(detector, []).extend(earlier)
        return score_records.pack(records)

    def _said_up_to(self, position: int, detector: str, review: int) -> list[ScoreRecord]:
        first, last = self.words_on(detector, review, -1) or (None, None)
        words = [last] if first == last else [first, last]
        return [word for word in words if word and word.position <= position]


@once_per_snapshot
def scores_of(snapshot: Snapshot) -> Scores:
    """Those of a snapshot alone. They are shared, so note no event in them."""
    return Scores(proxy(snapshot), StoredScores(proxy(snapshot)))


def cell_columns(snapshot: Snapshot, table_name: str = "reviews") -> list[str]:
    """Return those of the `CELL_COLUMNS` that a table of reviews has."""
    return [name for name in CELL_COLUMNS if name in snapshot.table_columns(table_name)]
