"""Erase. The service records an erasure in the store, and a worker carries it out."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.ledger.erased_events import Sieve, without_shared_links
from graphexp.engine.snapshot.erased import Erased
from graphexp.engine.snapshot.erasures import Erasures
from graphexp.errors import InputError, UnavailableError
from graphexp.runtime.daemon import erasure_board
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.live_log.log import EventLog
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.chores import repeat_chore
from graphexp_service.core.live.past_events import segments_after
from graphexp_service.core.polling import pause_before_next_look


async def erase(backend: Backend, request: pb.EraseRequest, call: Call) -> pb.EraseResponse:
    if backend.live is None:
        raise InputError(
            "The service has no live graph, so it cannot erase. Stop it and its workers, run "
            "`graphexp erase --snapshot STORE --reviewer ID`, and start them again."
        )
    erasures = Erasures(backend.snapshots.path)
    with backend.waiting_for_erasures.holding():
        ask = partial(erasures.ask, request, backend.snapshot.placeholders, by=call.caller)
        asked = await backend.on_disk(ask)
        if asked.finished_at:
            return pb.EraseResponse(receipt=asked)
        call.log_change(
            "erasure asked for", erasure_id=asked.erasure_id, accounts=len(asked.accounts)
        )
        await backend.with_redis(lambda redis: erasure_board.post(redis, backend.keys, "asked"))
        since = time.monotonic()
        while (receipt := await backend.on_disk(erasures.receipt, asked.erasure_id)) is None:
            await backend.require_worker()
            board = await backend.with_redis(partial(erasure_board.read_board, keys=backend.keys))
            if board.failure:
                raise UnavailableError(
                    f"The erasure is recorded, and is tried again by itself. {board.failure}"
                )
            await backend.unless_draining(pause_before_next_look(since))
        return pb.EraseResponse(receipt=receipt)


async def without_erased(backend: Backend, events: Sequence[pb.Event]) -> dict[int, pb.Event]:
    """Return the events that may be stored, by their indices. None of them quotes an erased id."""
    erased = backend.require_live().erased
    if not erased:
        return dict(enumerate(events))
    sieve = Sieve(erased, backend.link_key)
    if links := {link for each in events if (link := sieve.link_of(each.decision))} & erased.links:
        snapshot, decided = backend.snapshot, replace(erased, links=links)

        def find_unshared(redis: RedisConnection) -> Erased:
            log, ledger = EventLog(redis, backend.keys), Ledger(backend.snapshots.path)
            later = segments_after(log, ledger, snapshot.position)
            return without_shared_links(decided, snapshot, later)

        unshared = await backend.with_redis_and_disk(find_unshared)
        sieve = Sieve(
            replace(erased, links=erased.links - (links - unshared.links)), backend.link_key
        )
    if any(not event.HasField("review") for event in events):
        sieve.look_ahead(events)
    return {index: event for index, event in enumerate(events) if sieve.keeps(event)}


async def keep_following(backend: Backend) -> None:
    """Act on each notice of an erasure, and keep the gauge of those current, until cancelled."""
    loop, live = asyncio.get_running_loop(), backend.live

    def on_notice(erased: Erased) -> None:
        if live:
            loop.call_soon_threadsafe(live.forget, erased)

    follower = erasure_board.NoticeFollower(backend.keys, backend.snapshots, on_notice)
    follow = partial(backend.with_redis_and_disk, follower.step)

    async def read_open() -> None:
        assert live
        state = await backend.on_disk(Erasures(backend.snapshots.path).state)
        live.erasing_since = state.open[0].requested_at if state.open else None

    chores = [repeat_chore("following erasures", follow, pause=erasure_board.POLL_SECONDS)]
    if live:
        chores.append(repeat_chore("reading erasures", read_open))
    await asyncio.gather(*chores)
