"""The live graph of one worker, which its threads take turns on."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from graphexp.engine.campaigns.records import Records
from graphexp.engine.explainers import LiveExplainer
from graphexp.engine.live.graph import LiveGraph
from graphexp.errors import UnavailableError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.keys import Queue
from graphexp.runtime.job_queue.connection.sentinels import Endpoint
from graphexp_worker import metrics


class SharedGraph:
    def __init__(self, address: RedisAddress, records: Records) -> None:
        self._address, self._records = address, records
        self.server: Endpoint | None = None
        """The Redis whose log the graph is known to follow. A former master's may differ."""
        self.graph: LiveGraph | None = None
        """None until the worker has caught up with the log. Use it only within `changing`."""
        self._explainer: LiveExplainer | None = None
        self._changed = threading.Condition(threading.Lock())

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Keep explains out within the block, and then wake those that wait for an event."""
        with self._changed:
            yield
            self._changed.notify_all()

    def replace(self, graph: LiveGraph | None) -> None:
        observe_distances = partial(metrics.DISTANCES.observe, Queue.EXPLAIN)
        explainer = LiveExplainer(graph, observe_distances, self._records) if graph else None
        with self.changing():
            self.graph = graph
            self._explainer = explainer

    @contextmanager
    def explaining(self, min_position: int, seconds: float) -> Iterator[LiveExplainer]:
        """Wait until an event is applied. No further one is within the block."""
        with self._changed:
            while not self._changed.wait_for(partial(self._has_reached, min_position), seconds):
                if self._address.is_migrating:  # The log's follower is held up, but not for good.
                    continue
                raise UnavailableError(
                    f"A worker has not reached position {min_position} of the live graph. Ask "
                    "again; if that goes on, see that every worker has the service's store."
                )
            assert self._explainer
            yield self._explainer

    def _has_reached(self, position: int) -> bool:
        is_current = self.server == self._address.server
        return is_current and self.graph is not None and self.graph.position >= position
