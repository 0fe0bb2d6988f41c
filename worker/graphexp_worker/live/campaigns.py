"""Keeps a worker's campaigns, and what it knows of dismissals, up to date."""

import time
from contextlib import suppress

from graphexp.errors import GraphExpError
from graphexp.storage import BucketPath
from graphexp_worker.context import WorkerContext
from graphexp_worker.live.shared import SharedGraph

# A search slows the explains beside it. So the pause is this many times its work, up to a limit.
_PAUSE_PER_SEARCH = 200
_LONGEST_PAUSE_SECONDS = 4
_BUCKET_POLL_SECONDS = 2


class CampaignFollower:
    def __init__(self, context: WorkerContext, shared: SharedGraph) -> None:
        self._context, self._shared = context, shared
        self._next_search = self._next_reload = 0.0
        context.records.dismissed = frozenset()  # So that no explain waits for the store.
        with suppress(GraphExpError):  # `step` will try again, and say why.
            context.records.reload()

    def step(self) -> None:
        records, graph, started = self._context.records, self._shared.graph, time.monotonic()
        if graph is not None and started >= self._next_search:
            worked_before = time.thread_time()
            graph.campaigns.search(records.names)
            pause = _PAUSE_PER_SEARCH * (time.thread_time() - worked_before)
            self._next_search = time.monotonic() + min(pause, _LONGEST_PAUSE_SECONDS)
        if started >= self._next_reload:
            if isinstance(self._context.snapshots.path, BucketPath):
                self._next_reload = started + _BUCKET_POLL_SECONDS
            records.reload()
