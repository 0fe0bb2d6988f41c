"""Gets a compaction's snapshot ready beside the one that serves, so that no explain waits."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.ledger.segments import join_segments
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.live_log.log import EventLog
from graphexp_worker.context import WorkerContext


def catch_up(graph: LiveGraph, event_log: EventLog, position: int) -> int | None:
    """Apply the log up to a position, to a graph that no explain reads yet.

    Returns the stamp of the last entry that was applied, if any was.
    """
    stamp = None
    for entries in event_log.entries_between(graph.position, position):
        segment = join_segments([entry.segment for entry in entries])
        graph.apply(segment.events())
        stamp = segment.stamp
    graph.for_search()  # The first search would otherwise have all the lists to mend.
    return stamp


class Standby:
    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._log = EventLog(RedisConnection(context.address), context.keys)
        self._graph: LiveGraph | None = None
        self._lock = threading.Lock()
        self.ready_id = ""
        """The snapshot that this worker could switch to at once; empty if there is none."""

    def step(self, serving_id: str, position: int) -> None:
        """Open the offered snapshot, if there is one, and keep it near the follower's position."""
        with self._lock:
            head = self._log.head()
            offered_id = head.compaction.snapshot_id if head and head.compaction else ""
            if offered_id in ("", serving_id):
                self._graph, self.ready_id = None, ""
            elif head and head.compaction and not head.compaction.is_switching:
                self._graph = self._caught_up(offered_id, self._log, position)
                self.ready_id = offered_id

    @contextmanager
    def handing_over(
        self, snapshot_id: str, event_log: EventLog, position: int
    ) -> Iterator[LiveGraph]:
        """Give a snapshot's graph at a position: the one that is ready, or else a new one."""
        with self._lock:
            yield self._caught_up(snapshot_id, event_log, position)

    def discard(self) -> None:
        with self._lock:
            self._graph, self.ready_id = None, ""

    def _caught_up(self, snapshot_id: str, event_log: EventLog, position: int) -> LiveGraph:
        graph, self._graph = self._graph, None  # If this fails half way, the graph is not kept.
        if graph is None or graph.snapshot.id != snapshot_id:
            graph = LiveGraph(self._context.snapshots.get(snapshot_id))
        catch_up(graph, event_log, position)
        graph.campaigns.begin_following(self._context.records.names)
        return graph
