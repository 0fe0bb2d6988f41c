"""GetSnapshot."""

import asyncio

from graphexp.errors import NotFoundError, SnapshotError, quoted
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call


async def get_snapshot(
    backend: Backend, request: pb.GetSnapshotRequest, _call: Call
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
