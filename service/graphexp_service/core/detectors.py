"""The RPCs that list the detectors, add and drop shadows, promote one, and roll back.

Each changes the store, which the keeper follows. So a change goes on if its caller goes away.
"""

import json
import secrets
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

from google.protobuf.json_format import ParseDict

from graphexp.engine.live.served_detectors import served_name
from graphexp.engine.shadows import changing, listing, switches
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot import Snapshot, store
from graphexp.errors import DeadlineError, InputError, UnavailableError, quoted
from graphexp.runtime.live_log.shadow_board import ShadowBoard
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.archive import once_archived
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.polling import pause_before_next_look

T = TypeVar("T")

_ANSWER_SECONDS = 1.0  # A call gives up this long before its deadline, so that it can say why.
_ARCHIVE_PATIENCE_SECONDS = 5


async def list_detectors(
    backend: Backend, request: pb.ListDetectorsRequest, _call: Call
) -> pb.ListDetectorsResponse:
    position = await backend.position_to_reflect(request.min_position)
    progress = None
    if backend.live:
        await once_archived(backend, request.min_position, _ARCHIVE_PATIENCE_SECONDS)
        states = await backend.live.refresh_shadows()
        progress = {
            key: listing.Progress(each.position, each.problem) for key, each in states.items()
        }
    listed = await backend.on_disk(
        listing.list_detectors, backend.snapshots.path, backend.snapshot, progress
    )
    listed.position = max(listed.position, position)
    return listed


async def add_shadow(
    backend: Backend, request: pb.AddShadowRequest, call: Call
) -> pb.AddShadowResponse:
    position = (await backend.require_live().refresh()).position
    # It starts after the caller's events.
    await once_archived(backend, position, _ARCHIVE_PATIENCE_SECONDS)
    root, text = backend.snapshots.path, request.detector_json
    shadow = await backend.on_disk(changing.add_shadow, root, backend.snapshot, text, request.name)
    call.log_change("shadow added", name=shadow.name)
    return pb.AddShadowResponse(shadow=listing.shadow_entry(shadow, position))


async def drop_shadow(
    backend: Backend, request: pb.DropShadowRequest, call: Call
) -> pb.DropShadowResponse:
    root = backend.snapshots.path
    await backend.on_disk(changing.drop_shadow, root, backend.snapshot, request.name)
    call.log_change("shadow dropped", name=request.name)
    return pb.DropShadowResponse()


async def promote_shadow(
    backend: Backend, request: pb.PromoteShadowRequest, call: Call
) -> pb.PromoteShadowResponse:
    after = (await backend.require_live().refresh()).epoch.since
    root, former = backend.snapshots.path, backend.snapshot
    index = await backend.on_disk(Shadows(root).read)
    shadow = await backend.on_disk(changing.promotable, index, former, request.name)
    await backend.require_worker()
    if request.dry_run:
        return pb.PromoteShadowResponse(switch=await _preview(backend, shadow.id, call))
    await backend.on_disk(changing.ask_to_promote, root, former, shadow.name)
    call.log_change("promotion asked for", name=shadow.name)
    is_built = partial(backend.on_disk, switches.promoted_build, root, shadow.name)
    build = await _wait_for(backend, call, is_built, "The promotion")
    switch = await _switch(backend, call, former, build, after, "The promotion")
    return pb.PromoteShadowResponse(switch=switch)


async def roll_back(
    backend: Backend, request: pb.RollBackRequest, call: Call
) -> pb.RollBackResponse:
    after = (await backend.require_live().refresh()).epoch.since
    root, former = backend.snapshots.path, backend.snapshot
    wanted = request.snapshot_id or await backend.on_disk(store.previous, root)
    build = await backend.on_disk(switches.build_of, root, wanted)
    index = await backend.on_disk(store.read_numbered_index, root)
    if index.current_entry.build != build:
        await backend.require_worker()
        await backend.on_disk(switches.roll_back, root, wanted)
        call.log_change("rolled back", snapshot_id=wanted)
    elif await backend.on_disk(switches.build_of, root, former.id) == build:  # It is a repeat.
        name = served_name(former)
        return pb.RollBackResponse(
            switch=pb.DetectorSwitch(detector=name, former=name, position=after)
        )
    switch = await _switch(backend, call, former, build, after, "The rollback")
    return pb.RollBackResponse(switch=switch)


async def _switch(
    backend: Backend, call: Call, former: Snapshot, build: int, after: int, what: str
) -> pb.DetectorSwitch:
    live, root = backend.require_live(), backend.snapshots.path
    has_switched = partial(backend.on_disk, switches.switch_to_build, root, build, after)
    epoch = await _wait_for(backend, call, has_switched, what)
    await live.refresh()
    page = await live.changes_after(epoch.since - 1, 0)
    verdicts = [change.flagged for change in page.changes if change.position == epoch.since]
    new = await backend.on_disk(backend.snapshots.get, epoch.snapshot_id)
    return await backend.on_disk(switches.describe_switch, root, former, new, epoch.since, verdicts)


async def _preview(backend: Backend, shadow_id: str, call: Call) -> pb.DetectorSwitch:
    """The shadow's process counts, since it alone has its verdicts."""
    live = backend.require_live()
    await once_archived(backend, live.head.position, _ARCHIVE_PATIENCE_SECONDS)

    async def is_listed() -> bool:  # Until then, the keeper would delete the question.
        return shadow_id in await live.refresh_shadows()

    await _wait_for(backend, call, is_listed, "The shadow's start")
    asked = secrets.token_hex(8)
    await backend.with_redis(
        lambda redis: ShadowBoard(redis, backend.keys).note(shadow_id, "asked", asked)
    )

    async def answer() -> list[pb.DetectorSwitch]:
        state = (await live.refresh_shadows()).get(shadow_id)
        if state is None or not state.asked:
            raise UnavailableError("The shadow has started again, or has been dropped. Ask again.")
        if state.problem:
            raise InputError(f"The shadow {quoted(state.name)} is not running. {state.problem}")
        # The answer to a later question will do as well.
        if state.is_preview_due:
            return []
        return [ParseDict(json.loads(state.preview)["switch"], pb.DetectorSwitch())]

    (switch,) = await _wait_for(backend, call, answer, "The count of the verdicts")
    return switch


async def _wait_for(
    backend: Backend, call: Call, look: Callable[[], Awaitable[T | None]], what: str
) -> T:
    started = time.monotonic()
    with backend.waiting_for_detectors.holding():
        while not (found := await look()):
            backend.refuse_if_draining()
            if (left := call.seconds_left()) is not None and left < _ANSWER_SECONDS:
                raise DeadlineError(f"{what} is still under way. Look again in a while.")
            await pause_before_next_look(started)
    return found
