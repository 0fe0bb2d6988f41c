"""Sends, in the background, the answers that were stored but never reached the graph."""

import time

from graphexp.errors import SnapshotError
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.chores import repeat_chore
from graphexp_service.core.samples import labelling, sample_labels


async def keep_mending(backend: Backend) -> None:
    """It runs until cancelled.

    It looks at every sample at the start and after Redis has lost events, and otherwise only at
    those that are being labelled.
    """
    live = backend.live
    if live is None:
        return
    checked_at: dict[str, float] = {}
    history = live.history

    async def mend() -> None:
        nonlocal history
        if history != live.history:
            history = live.history
            checked_at.clear()
        await _mend(backend, checked_at)

    await repeat_chore("mending samples", mend)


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
