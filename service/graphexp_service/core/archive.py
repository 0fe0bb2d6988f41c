"""Waits for the keeper to add events to the ledger, for the calls that read the store."""

import math
import time

from graphexp.engine.live.ledger import Ledger
from graphexp_service.core.backend import Backend
from graphexp_service.core.polling import pause_before_next_look


async def once_archived(backend: Backend, position: int, patience: float = math.inf) -> int:
    """Return the position, or the log's end if Redis has lost events meanwhile.

    A caller that can do without the last events gives its `patience`, in seconds. Any other gets an
    error while no worker is alive.
    """
    live, ledger, started = backend.require_live(), Ledger(backend.snapshots.path), time.monotonic()
    while await backend.on_disk(ledger.last_position) < position:
        if time.monotonic() - started > patience:
            break
        if patience == math.inf:
            await backend.require_worker()
        await pause_before_next_look(started)
        position = min(position, (await live.refresh()).position)
    return position
