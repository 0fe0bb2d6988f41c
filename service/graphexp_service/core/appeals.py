"""GetAppeal. A process of its own replays the store, so no explain and no event waits for that."""

import asyncio
import base64
import os

from graphexp.common.appeal_template import parse_template, read_template
from graphexp.common.appeals import LONGEST_APPEAL_SECONDS, REQUEST_VARIABLE, appeal_request
from graphexp.errors import DeadlineError, GraphExpError
from graphexp.outputs.appeal.drafting import drafted
from graphexp.runtime.launcher.task import Task
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.archive import once_archived
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call

_MODULE = "graphexp.in_process.appeal_process"
_ERRORS = (*GraphExpError.__subclasses__(), GraphExpError)


async def get_appeal(
    backend: Backend, request: pb.GetAppealRequest, call: Call
) -> pb.GetAppealResponse:
    asked = appeal_request(request.review_id, request.on if request.HasField("on") else None)
    text = request.template or await backend.on_disk(read_template, backend.appeal_template)
    template = await asyncio.to_thread(parse_template, text)
    left = call.seconds_left()
    seconds = LONGEST_APPEAL_SECONDS if left is None else min(left, LONGEST_APPEAL_SECONDS)
    with backend.open_appeals.holding():
        try:
            async with asyncio.timeout(seconds):
                record = await backend.unless_draining(_record_of(backend, asked))
        except TimeoutError:
            raise DeadlineError(
                f"The appeal was not ready within {seconds:.0f} seconds. Try again, or have it "
                "made on the store itself, which has no such limit."
            ) from None
    return pb.GetAppealResponse(appeal=drafted(record, template))


async def _record_of(backend: Backend, request: pb.GetAppealRequest) -> pb.AppealRecord:
    position = await _archived_position(backend) if backend.live else ""
    # Other users of the machine can read a command line.
    environment = os.environ | {
        REQUEST_VARIABLE: base64.b64encode(request.SerializeToString()).decode()
    }
    async with backend.running_appeals:
        task = Task("appeal", _MODULE, backend.snapshots.path, position, environment=environment)
        try:
            record = await asyncio.to_thread(task.result, *_ERRORS)
        finally:  # Its caller may have left.
            await asyncio.to_thread(task.wait_or_kill, 0)
    return pb.AppealRecord.FromString(base64.b64decode(record))


async def _archived_position(backend: Backend) -> int:
    """Wait until the ledger has every event that was acknowledged before now."""
    live = backend.require_live()
    live.require_usable()
    return await once_archived(backend, (await live.refresh()).position)
