"""Lists of reviews: a reviewer's, a product's or a link's, an audit's, or any by their ids.

A worker answers, since only those have the live graph. The service then reads the ratings and
times from its own snapshot, in a thread, so that no explain waits for a table.
"""

import asyncio
import json
from collections.abc import Callable, Sequence
from typing import TypeVar

from graphexp.common.audit_options import AuditOptions
from graphexp.common.options import MAX_DESCRIBED_REVIEWS, MAX_ID_BYTES
from graphexp.engine.audit.targets.plan import Plan, plan_of_everything
from graphexp.engine.audit.targets.selections import Selection, list_selection
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.every_review import EveryReview
from graphexp.engine.snapshot.review_lists import (
    Choice,
    Chosen,
    RatingsOverTime,
    ReviewList,
)
from graphexp.errors import InputError
from graphexp.runtime.job_queue.audits.audit_store import AuditStore
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.explaining import look_up
from graphexp_service.core.validation import target_of

T = TypeVar("T")

_IDS_PER_LOOKUP = 250  # An explain may have to wait for one lookup.


async def reviews_of(
    backend: Backend, kind: str, node_id: str, page: int, call: Call
) -> ReviewList:
    """Return a page of a node's reviews, most suspicious first. `kind` is any but "review"."""
    arguments = _naming(backend, kind, node_id) | {"page": page}
    listed = ReviewList.from_bytes(await look_up(backend, "page_of_reviews", arguments, call))
    return await _with_snapshot(backend, listed.snapshot_id, listed.completed)


async def chosen_reviews(
    backend: Backend, kind: str, node_id: str, choice: Choice, page: int, call: Call
) -> ReviewList:
    """Return a page of some of a node's reviews, in any order."""
    ids, total, flagged = await choose(backend, kind, node_id, choice, page, call)
    listed = await reviews_by_id(backend, ids, call)
    return listed._replace(total=total, flagged=flagged, page=page, order=choice.order)


async def choose(
    backend: Backend, kind: str, node_id: str, choice: Choice, page: int | None, call: Call
) -> Chosen:
    """Without a page, this gives the ids of all pages."""
    every = await _every_review(backend, kind, node_id, call)
    return await _with_snapshot(
        backend, every.snapshot_id, lambda snapshot: every.choose(snapshot, choice, page)
    )


async def reviews_by_id(
    backend: Backend, ids: Sequence[str], call: Call, min_position: int = 0
) -> ReviewList:
    """Return these reviews as one page, in the given order, but for those that the graph lacks."""
    parts = []
    for start in range(0, max(len(ids), 1), _IDS_PER_LOOKUP):
        arguments: dict[str, object] = {"ids": list(ids[start : start + _IDS_PER_LOOKUP])}
        found = await look_up(backend, "reviews_by_id", arguments, call, min_position)
        parts.append(ReviewList.from_bytes(found))
    # If a compaction came in between, its snapshot has all the reviews of the earlier parts.
    standings = {(each.kind, each.id): each for part in parts for each in part.standings}
    listed = parts[-1]._replace(
        total=sum(part.total for part in parts),
        flagged=sum(part.flagged for part in parts),
        reviews=[review for part in parts for review in part.reviews],
        standings=tuple(standings.values()),
    )
    return await _with_snapshot(backend, listed.snapshot_id, listed.completed)


async def describe_reviews(
    backend: Backend, request: pb.DescribeReviewsRequest, call: Call
) -> pb.DescribeReviewsResponse:
    ids = request.review_ids
    if len(ids) > MAX_DESCRIBED_REVIEWS or any(len(each) > MAX_ID_BYTES for each in ids):
        raise InputError(
            f"Give at most {MAX_DESCRIBED_REVIEWS:,} review_ids, of up to {MAX_ID_BYTES} bytes."
        )
    if not backend.snapshot.is_review_network:
        return pb.DescribeReviewsResponse()
    listed = await reviews_by_id(backend, ids, call, request.min_position)
    return pb.DescribeReviewsResponse(reviews=listed.details())


async def was_removed(backend: Backend, review_id: str, call: Call) -> bool:
    return json.loads(await look_up(backend, "was_removed", {"review_id": review_id}, call))


async def ratings_over_time(backend: Backend, product_id: str, call: Call) -> RatingsOverTime:
    every = await _every_review(backend, "product", product_id, call)
    return await _with_snapshot(backend, every.snapshot_id, every.ratings_over_time)


async def audited_reviews(plan: Plan, selection: Selection, page: int, order: str) -> ReviewList:
    return await asyncio.to_thread(list_selection, plan, selection, page, order)


async def plan_of_snapshot(backend: Backend) -> Plan:
    """Return that of an audit of all the snapshot's reviews, which is enough to list them."""

    return await asyncio.to_thread(plan_of_everything, backend.snapshot, AuditOptions())


async def plan_of(backend: Backend, audit_id: str) -> Plan:
    """It has the audit's own snapshot, so its reviews are the ones that the report counts."""

    def read(store: AuditStore) -> Plan:
        record = store.get(audit_id)
        if record.state != "SUCCEEDED":
            raise InputError(f"Audit {record.id} has no report. Wait for it, or start another.")
        return store.plan_of(record, backend.snapshots.get(record.snapshot_id))

    return await backend.with_audits(read)


async def _every_review(backend: Backend, kind: str, node_id: str, call: Call) -> EveryReview:
    found = await look_up(backend, "every_review", _naming(backend, kind, node_id), call)
    return await asyncio.to_thread(EveryReview.from_bytes, found)


def _naming(backend: Backend, kind: str, node_id: str) -> dict[str, object]:
    """A link's value is hashed before it goes into the queue, if the graph's links are."""
    backend.snapshot.nodes_of(kind)  # This refuses an unknown kind.
    request = pb.ExplainRequest(target_id=node_id, kind=kind)
    return {"kind": kind, "node_id": target_of(request, kind, backend)}


async def _with_snapshot(backend: Backend, snapshot_id: str, read: Callable[[Snapshot], T]) -> T:
    """The service holds its ratings and times, which a live one needs for events anyway."""

    def run() -> T:
        snapshot = backend.snapshots.get(snapshot_id)
        for name in ("rating", "time"):
            snapshot.hold_review_numbers(name)
        return read(snapshot)

    return await asyncio.to_thread(run)
