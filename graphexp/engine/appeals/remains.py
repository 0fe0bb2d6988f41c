"""What a store's tables hold of one review, whether it is present, removed or forgotten."""

from datetime import UTC
from typing import Any, NamedTuple

import polars as pl

from graphexp.common.appeals import ARRIVAL, BUILD
from graphexp.common.terms import REVIEW, REVIEWER
from graphexp.engine.appeals.past import Past, When
from graphexp.engine.decisions.table import Target
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.ledger.past_reviews import find_past_reviews
from graphexp.engine.live.review_rows import reviews_of
from graphexp.engine.live.served_detectors import names_by_digest
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import (
    ARRIVALS_TABLE,
    REMOVED_REVIEWS_TABLE,
    removed_link_column,
)
from graphexp.engine.snapshot.review_lists import review_details
from graphexp.v1 import audit_pb2 as pb

Row = dict[str, Any]


class Origin(NamedTuple):
    """How a review came, for a span whose snapshots are gone."""

    position: int
    is_built: bool
    flagged: bool | None = None
    detector: str = ""

    def entry(self, when: When) -> pb.HistoryEntry:
        entry = when.entry(BUILD if self.is_built else ARRIVAL, self.position)
        if self.flagged is not None:
            entry.flagged, entry.detector = self.flagged, self.detector
        return entry


class Remains:
    """`snapshots` are the store's current one, and then any that answered earlier."""

    def __init__(self, review_id: str, snapshots: list[Snapshot], past: Past) -> None:
        self._review_id, self._past = review_id, past
        self._current, self._digest = snapshots[0], id_digest(review_id)
        self._removed = _row_in(self._current, REMOVED_REVIEWS_TABLE, _review=self._digest)
        self.review = self._find_review(snapshots)
        """As it came. None once the store has forgotten its ids."""

    def targets(self) -> list[Target]:
        """Return the review, its account and its links, as decisions name them."""
        targets = [(REVIEW, self._digest)]
        if self.review:
            named = [(REVIEWER, self.review.reviewer_id), *self.review.links.items()]
            targets += [(kind, id_digest(name)) for kind, name in named]
        if self._removed:
            targets.append((REVIEWER, self._removed["_reviewer"]))
            for kind in self._current.shape.further_links:
                if digest := self._removed.get(removed_link_column(kind)):
                    targets.append((kind, digest))
        return list(dict.fromkeys(targets))

    def details(self) -> pb.ReviewDetails:
        if self.review:
            rating = self.review.rating if self.review.HasField("rating") else None
            time = self.review.time if self.review.HasField("time") else None
        else:
            rating, written = self._removed.get("rating"), self._removed.get("time")
            time = written.replace(tzinfo=UTC).timestamp() if written else None
        return review_details(self._review_id, rating, time, self._current.rating_scale)

    def origin(self) -> Origin:
        if row := _row_in(self._current, ARRIVALS_TABLE, review=self._digest):
            flagged, detector = row["first_flagged"], self._detector_name(row.get("detector"))
            return Origin(row["position"], flagged is None, flagged, detector)
        arrivals = (at for at, event in self._past.own_events if event.HasField("review"))
        position = next(arrivals, 0)
        return Origin(position, is_built=not position)

    def removed_by(self) -> tuple[int, float] | None:
        """If the current snapshot has it as removed, return that one's position and time."""
        return (self._current.position, self._current.built_at + 1) if self._removed else None

    def last_verdict(self) -> tuple[bool, str] | None:
        """Return that of a review which is removed now, with the name of its detector.

        Once anything was decided, the table has what an audit counts, which need not have served.
        """
        if not self._removed or self._current.has_had_decisions:
            return None
        return self._removed["_last_flagged"], self._detector_name(self._removed.get("_detector"))

    def _detector_name(self, digest: int | None) -> str:
        return "" if digest is None else names_by_digest(self._current).get(digest, "")

    def _find_review(self, snapshots: list[Snapshot]) -> pb.NewReview | None:
        review_id, past = self._review_id, self._past
        for snapshot in snapshots:
            if snapshot.index.find(review_id, snapshot.nodes_of()) >= 0:
                rows = _rows_in(snapshot, "reviews", review_id=review_id)
                return reviews_of(rows, snapshot.shape.further_links)[0]
        for _position, event in reversed(past.own_events):
            if event.WhichOneof("kind") in ("review", "reinstatement"):
                return event.review if event.HasField("review") else event.reinstatement.review
        if past.ledger is None or not self._removed:
            return None
        admission = Admission(self._current)
        found = find_past_reviews([review_id], admission, past.ledger, past.segments_after)
        return found.get(review_id)


def _rows_in(snapshot: Snapshot, table: str, **cells: Any) -> pl.DataFrame:
    if not snapshot.table_columns(table):
        return pl.DataFrame()
    with snapshot.files.reader(f"{table}.parquet") as file:
        return pl.scan_parquet(file).filter(**cells).fill_nan(None).collect()


def _row_in(snapshot: Snapshot, table: str, **cells: Any) -> Row:
    return next(_rows_in(snapshot, table, **cells).iter_rows(named=True), {})
