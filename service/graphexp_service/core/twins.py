"""FindTwins: which of a table's reviews without ids the live graph has under other ids."""

from collections.abc import Iterable

import polars as pl

from graphexp.common.events import MAX_REVIEWS_TO_RECOGNISE, clean_review
from graphexp.engine.live import twins
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.ledger.segments import review_in
from graphexp.engine.live.review_rows import rows_of
from graphexp.engine.live.stored_tables import REMOVED_TABLE
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.live_log.log import EventLog
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.live.past_events import events_between


async def find_twins(
    backend: Backend, request: pb.FindTwinsRequest, _call: Call
) -> pb.FindTwinsResponse:
    live = backend.require_live()
    if len(request.reviews) > MAX_REVIEWS_TO_RECOGNISE:
        raise InputError(
            f"A message has {len(request.reviews):,} reviews; "
            f"send at most {MAX_REVIEWS_TO_RECOGNISE:,} in each."
        )
    head, snapshot = await live.refresh(), backend.snapshot

    def find(redis: RedisConnection) -> pb.FindTwinsResponse:
        log, ledger = EventLog(redis, backend.keys), Ledger(backend.snapshots.path)
        later_events = events_between(log, ledger, snapshot.position, head.position)
        return _twins(rows_of(list(filter(_is_clean, request.reviews))), snapshot, later_events)

    return await backend.with_redis(find)


def _is_clean(review: pb.NewReview) -> bool:
    """Any other has no twin, and `Ingest` says what is wrong with it."""
    try:
        clean_review(review)
    except InputError:
        return False
    return True


def _twins(
    rows: pl.DataFrame, snapshot: Snapshot, later_events: Iterable[log_pb2.LoggedEvent]
) -> pb.FindTwinsResponse:
    products = set(rows["product_id"])
    ingested = [each for each in map(review_in, later_events) if each.product_id in products]
    stored_columns = [name for name in rows.columns if name in snapshot.table_columns("reviews")]
    stored = [
        twins.by_the_same_reviewers(part.filter(pl.col("product_id").is_in(products)), rows)
        for _, part in snapshot.table_parts("reviews", stored_columns)
    ]
    in_utc = pl.col(pl.Datetime).dt.replace_time_zone(None)
    parts = [part.with_columns(in_utc) for part in (*stored, rows_of(ingested))]
    known = pl.concat(parts, how="diagonal_relaxed")
    unknown = rows.join(known, on="review_id", how="anti")
    pairs = twins.find_twins(unknown, known)
    response = pb.FindTwinsResponse(known_ids=dict(pairs.iter_rows()))
    if (tombstones := snapshot.table(REMOVED_TABLE)) is not None:
        unpaired = unknown.join(pairs, on="review_id", how="anti")
        removed = twins.twins_of_removed(unpaired, tombstones, accounted_for=rows["review_id"])
        response.removed_ids.extend(removed["review_id"])
    return response
