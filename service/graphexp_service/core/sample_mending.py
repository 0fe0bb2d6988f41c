"""Sends, in the background, the answers that were stored but never reached the graph."""

import asyncio
import time

from graphexp.errors import GraphExpError, SnapshotError
from graphexp.runtime.daemon.logs import log_crash, log_failure
from graphexp_service.core import labelling, sample_labels
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call

_PAUSE_SECONDS = 5


async def keep_mending(backend: Backend) -> None:
    """It runs until cancelled, and logs a failure that lasts once.

    It looks at every sample at the start and after Redis has lost events, and otherwise only at
    those that are being labelled.
    """
    live = backend.live
    if live is None:
        return
    checked_at: dict[str, float] = {}
    history, is_failing = live.history, False
    while True:
        if history != live.history:
            history, checked_at = live.history, {}
        try:
            await _mend(backend, checked_at)
            is_failing = False
        except SnapshotError as error:
            if not is_failing:
                log_failure(error)
            is_failing = True
        except GraphExpError:
            pass  # Redis, the workers or the bucket are away, which other tasks report.
        except Exception:  # It must not end the service.
            if not is_failing:
                log_crash("mending samples crashed")
            is_failing = True
        await asyncio.sleep(_PAUSE_SECONDS)


async def _mend(backend: Backend, checked_at: dict[str, float]) -> None:
    draws = await backend.on_disk(backend.samples.draws)
    due = [
        draw
        for draw in draws
        if draw.busy_until > checked_at.get(draw.id, 0) and not draw.is_deleted
    ]
    if not due:
        return
    failure = None
    for draw in await backend.on_disk(labelling.of_this_graph, backend, due):
        started = time.time()
        try:
            sample = await backend.on_disk(backend.samples.get, draw.id)
            await sample_labels.send_missing(backend, sample, Call.begin())
            checked_at[draw.id] = started
        except SnapshotError as error:  # One damaged file must not hold up the others.
            failure = error
    if failure:
        raise failure
