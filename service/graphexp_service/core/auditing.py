"""The audit RPCs, and GetSnapshot."""

import asyncio
import io
import logging
import math
import time
import uuid
from collections.abc import Iterator

from graphexp.common.options import AuditOptions
from graphexp.engine.auditing.plan import plan_audit
from graphexp.engine.auditing.rows import row_messages, rows_of
from graphexp.engine.model.best_trees import BestTrees, concatenate
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import AuditAbortedError, InputError, NotFoundError, SnapshotError, quoted
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.audit_record import AuditRecord
from graphexp.runtime.job_queue.audits import lost_part, window_for
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.backend import Backend
from graphexp_service.calls import Call

_MAX_WAIT_SECONDS = 30
_MAX_PAGE = 1000
_RESPONSE_BYTES = 2 << 20  # Under the 4 MiB that a gRPC client accepts by default.


async def submit_audit(
    backend: Backend, request: pb.SubmitAuditRequest, call: Call
) -> pb.SubmitAuditResponse:
    limits, snapshot = backend.limits, backend.snapshot
    limits.check_ids(len(request.options.target_ids))
    options = AuditOptions.from_proto(request.options)
    limits.check_work(options.search)
    key = request.idempotency_key or uuid.uuid4().hex  # So that our own retry cannot queue two.
    # A repeat is looked up first: its options may no longer fit the current snapshot.
    record = await backend.audits(
        lambda audits: (
            audits.submitted(key, options)
            or audits.submit(
                plan_audit(snapshot, options),
                key=key,
                request_id=call.request_id,
                ttl=limits.result_ttl,
                most=limits.max_audits,
                window=window_for(backend.live_workers),
            )
        )
    )
    log(
        logging.INFO,
        "audit accepted",
        audit_id=record.id,
        request_id=call.request_id,
        targets=record.targets,
    )
    return pb.SubmitAuditResponse(audit=record.to_proto(live_workers=backend.live_workers))


async def get_audit(backend: Backend, request: pb.GetAuditRequest, _: Call) -> pb.GetAuditResponse:
    if math.isnan(request.wait_seconds) or request.wait_seconds < 0:
        raise InputError(f"wait_seconds is {request.wait_seconds}; give 0 or more.")
    started, wait = time.monotonic(), min(request.wait_seconds, _MAX_WAIT_SECONDS)
    with backend.polls.holding():
        while True:
            record = await backend.audits(lambda audits: audits.get(request.audit_id))
            if (
                not record.is_open
                or time.monotonic() - started >= wait
                or backend.draining.is_set()
            ):
                break
            await _pause(started)
    audit = record.to_proto(live_workers=backend.live_workers, with_report=True)
    return pb.GetAuditResponse(audit=audit)


async def list_audits(
    backend: Backend, request: pb.ListAuditsRequest, _: Call
) -> pb.ListAuditsResponse:
    if not 0 <= request.page_size <= _MAX_PAGE:
        raise InputError(f"page_size is {request.page_size}; give 1 to {_MAX_PAGE:,}.")
    records, token = await backend.audits(
        lambda audits: audits.page(request.page_size or 50, request.page_token)
    )
    listed = [record.to_proto(live_workers=backend.live_workers) for record in records]
    return pb.ListAuditsResponse(audits=listed, next_page_token=token)


async def cancel_audit(
    backend: Backend, request: pb.CancelAuditRequest, _: Call
) -> pb.CancelAuditResponse:
    record = await backend.audits(lambda audits: audits.cancel(request.audit_id))
    return pb.CancelAuditResponse(audit=record.to_proto(live_workers=backend.live_workers))


async def get_snapshot(
    backend: Backend, request: pb.GetSnapshotRequest, _: Call
) -> pb.GetSnapshotResponse:
    snapshot = backend.snapshot
    if request.snapshot_id not in ("", snapshot.id):
        try:
            snapshot = await asyncio.to_thread(backend.snapshots.get, request.snapshot_id)
        except SnapshotError:
            raise NotFoundError(
                f"This service has no snapshot {quoted(request.snapshot_id)}. "
                "Leave the id empty for the current one."
            ) from None
    return pb.GetSnapshotResponse(snapshot=snapshot.info())


async def stream_audit_results(
    backend: Backend, request: pb.StreamAuditResultsRequest, call: Call
) -> None:
    with backend.streams.holding():
        record = await backend.audits(lambda audits: audits.get(request.audit_id))
        if (cursor := request.cursor) > record.targets:
            raise InputError(f"cursor is {cursor:,}, and the audit has {record.targets:,} rows.")
        snapshot = await asyncio.to_thread(backend.snapshots.get, record.snapshot_id)
        while True:
            trees = await _next_rows(backend, record, cursor)
            responses = _responses(snapshot, record, trees, cursor, arrow=request.arrow)
            while response := await asyncio.to_thread(next, responses, None):
                await call.write(response)
            if (cursor := cursor + len(trees.sizes)) == record.targets:
                return


async def _next_rows(backend: Backend, record: AuditRecord, cursor: int) -> BestTrees:
    """From the cursor to the end of its chunk, once a worker has stored them."""
    if cursor == record.targets:
        return concatenate([], record.options.search.size)
    (chunk, skip), started = divmod(cursor, record.chunk_size), time.monotonic()
    while True:
        backend.refuse_if_draining()
        # The state first: read afterwards, it could say "ended" of a chunk stored in between.
        now, trees = await backend.audits(
            lambda audits: (audits.get(record.id), audits.chunk(record, chunk))
        )
        if trees:
            return BestTrees._make(column[skip:] for column in trees)
        if now.state == "SUCCEEDED":
            raise lost_part()
        if not now.is_open:
            raise AuditAbortedError(
                now.error or f"Audit {now.id} was cancelled; submit it again for all its rows."
            )
        await _pause(started)


def _responses(
    snapshot: Snapshot, record: AuditRecord, trees: BestTrees, cursor: int, *, arrow: bool
) -> Iterator[pb.StreamAuditResultsResponse]:
    """At least one, so that an audit without rows still shows its columns."""
    rows = rows_of(snapshot, record.threshold, trees)
    longest = snapshot.index.longest(trees.nodes.ravel())
    step = max(_RESPONSE_BYTES // ((trees.nodes.shape[1] + 3) * (longest + 40)), 1)
    for start in range(0, max(len(rows), 1), step):
        part = rows.slice(start, step)
        response = pb.StreamAuditResultsResponse(cursor=cursor + start + len(part))
        if arrow:
            part.write_ipc_stream(buffer := io.BytesIO(), compression="lz4")
            response.arrow = buffer.getvalue()
        else:
            response.rows.extend(row_messages(part))
        yield response


async def _pause(started: float) -> None:
    """Short at first, so that a quick audit is not kept waiting, and longer as the wait goes on."""
    await asyncio.sleep(min(0.01 + (time.monotonic() - started) / 20, 0.25))
