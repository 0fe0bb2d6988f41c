"""GetSnapshot."""

import asyncio

from graphexp.engine.shadows.listing import event_columns
from graphexp.errors import NotFoundError, SnapshotError, quoted
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call


async def get_snapshot(
    backend: Backend, request: pb.GetSnapshotRequest, _call: Call
) -> pb.GetSnapshotResponse:
    live_status = await _live_status(backend, request.min_position) if backend.live else None
    snapshot = backend.snapshot
    if request.snapshot_id not in ("", snapshot.id):
        try:
            snapshot = await asyncio.to_thread(backend.snapshots.get, request.snapshot_id)
        except SnapshotError:
            raise NotFoundError(
                f"This service has no snapshot {quoted(request.snapshot_id)}. "
                "Leave the id empty for the current one."
            ) from None
    columns = None
    if request.with_event_columns:
        columns = await backend.on_disk(event_columns, backend.snapshots.path, snapshot)
    return pb.GetSnapshotResponse(snapshot=snapshot.info(), live=live_status, event_columns=columns)


async def _live_status(backend: Backend, min_position: int) -> pb.LiveStatus:
    live = backend.require_live()
    await live.check_reached(min_position)
    with backend.waiting_for_positions.holding():
        while live.published < min_position:
            backend.refuse_if_draining()
            await backend.require_worker()
            await live.wait_for_news(live.published)
    head = await live.refresh()
    return pb.LiveStatus(
        position=head.position, applied_position=head.published, oldest_watch_position=head.expired
    )
