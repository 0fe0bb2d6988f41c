"""Finds reviews as they were, wherever a store still has them, so that they can be reinstated."""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

import polars as pl

from graphexp.common.own_accounts import own_account
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.ledger.ledger import Ledger
from graphexp.engine.live.ledger.segments import Segment, review_in
from graphexp.engine.live.review_rows import reviews_of
from graphexp.engine.snapshot import Snapshot, open_snapshot, store
from graphexp.engine.snapshot.layout import REMOVED_REVIEWS_TABLE
from graphexp.v1 import audit_pb2 as pb

Reviews = dict[str, pb.NewReview]
"""By id."""

_MOST_IDS_TO_SEARCH = 32  # For so few, searching a segment's bytes is quicker than parsing it.


class _Trace(NamedTuple):
    """What the events say of some reviews, by id."""

    reviews: Reviews
    arrived_at: dict[str, int]
    """The position of the last event that brought each."""
    removed_at: dict[str, int]


def find_past_reviews(
    review_ids: Collection[str],
    admission: Admission,
    ledger: Ledger,
    segments_after: Callable[[int], Iterable[Segment]],
) -> Reviews:
    """Return those of the reviews that can be found, whether they are present or removed.

    Args:
        review_ids: The reviews to look for.
        admission: That of the snapshot that serves.
        ledger: That of its store.
        segments_after: Gives the events after a position, with those that only the log has yet.
    """
    snapshot = admission.snapshot
    found = _in_snapshot(snapshot, [each for each in review_ids if admission.find(each) >= 0])
    others = set(review_ids) - found.keys()
    folded_away = {each for each in others if admission.tables.removed_links(each) is not None}
    if not folded_away:
        return found | _trace(others, segments_after(snapshot.position) if others else ()).reviews
    replaced_at = store.read_index(ledger.root).current_entry.replaced_at
    start = min(max(replaced_at, ledger.missing_up_to()), snapshot.position)
    trace = _trace(others, segments_after(start))
    # A snapshot comes before the event, since a later build may have added links to a review.
    found |= trace.reviews | _in_older_snapshots(folded_away, trace, ledger, replaced_at)
    return found | _in_remains(snapshot, folded_away - found.keys())


def _trace(review_ids: Collection[str], segments: Iterable[Segment]) -> _Trace:
    trace, encoded = _Trace({}, {}, {}), [each.encode() for each in review_ids]
    are_few = len(encoded) <= _MOST_IDS_TO_SEARCH
    for segment in segments:
        if are_few and not any(each in segment.serialised for each in encoded):
            continue
        for position, event in enumerate(segment.events(), segment.first):
            review = review_in(event)
            if review.review_id in review_ids:
                trace.reviews[review.review_id] = review
                trace.arrived_at[review.review_id] = position
            elif event.removal.review_id in review_ids:
                trace.removed_at[event.removal.review_id] = position
    return trace


def _in_older_snapshots(
    review_ids: set[str], trace: _Trace, ledger: Ledger, replaced_at: int
) -> Reviews:
    """Only a snapshot from between a review's arrival and its removal is opened."""
    found: Reviews = {}
    for entry in reversed(store.read_index(ledger.root).snapshots):
        position = store.manifest_of(ledger.root, entry.id).get("position", 0)
        wanted = [
            each
            for each in review_ids - found.keys()
            if trace.arrived_at.get(each, 0) <= position < trace.removed_at.get(each, 0)
        ]
        folder = store.folder_of(ledger.root, entry.id)
        if wanted and entry.replaced_at == replaced_at and store.holds_snapshot(folder):
            found |= _in_snapshot(open_snapshot(folder), wanted)
    return found


def _in_snapshot(snapshot: Snapshot, review_ids: list[str]) -> Reviews:
    if not review_ids:
        return {}
    with snapshot.files.reader("reviews.parquet") as file:
        rows = pl.scan_parquet(file).filter(pl.col("review_id").is_in(review_ids)).collect()
    return {review.review_id: review for review in reviews_of(rows, snapshot.shape.further_links)}


def _in_remains(snapshot: Snapshot, review_ids: Collection[str]) -> Reviews:
    """What audits keep of a removed review has only the text that a present one shares."""
    if not review_ids or (table := snapshot.table(REMOVED_REVIEWS_TABLE)) is None:
        return {}
    keys = pl.DataFrame(list(_keys_of(review_ids)), _KEYS, orient="row")
    is_by_nobody = pl.col("_reviewer") == pl.col("_own_digest")
    rows = table.join(keys, on="_review").with_columns(
        reviewer_id=pl.when(is_by_nobody).then("_own_account").otherwise("reviewer_id")
    )
    whole = rows.drop_nulls(["reviewer_id", "product_id"])
    return {review.review_id: review for review in reviews_of(whole, snapshot.shape.further_links)}


_KEYS = pl.Schema(
    {
        "review_id": pl.String,
        "_review": pl.UInt64,
        "_own_account": pl.String,
        "_own_digest": pl.UInt64,
    }
)


def _keys_of(review_ids: Iterable[str]) -> Iterator[tuple[str, int, str, int]]:
    for review_id in review_ids:
        account = own_account(review_id)
        yield review_id, id_digest(review_id), account, id_digest(account)
