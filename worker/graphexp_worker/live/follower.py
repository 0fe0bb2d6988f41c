"""Applies the log to this worker's graph, and publishes the changes that it makes."""

import ctypes
import logging
import time

from graphexp.engine.live import journal
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.ledger.segments import Segment
from graphexp.engine.live.served_detectors import swaps_detector
from graphexp.engine.live.switching import changes_at_switch, flagged_ids
from graphexp.errors import LimitError, UnavailableError
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.connection.address import BLOCK_SECONDS
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.jobs.status import FOLLOWS_LOG, ready_to_serve
from graphexp.runtime.live_log.log import RESTORED, Effects, Entry, EventLog, LogMovedError
from graphexp.v1 import audit_pb2 as pb
from graphexp.warm_up import warm_up_live
from graphexp_worker.context import WorkerContext
from graphexp_worker.live.shared import SharedGraph
from graphexp_worker.live.standby import Standby, catch_up

_EVENTS_PER_TURN = 256  # An explain waits for at most this many.
# Publishing each single event at once would cost more than applying it does.
_PUBLISH_AFTER_SECONDS = 0.02
_PUBLISH_AFTER_EVENTS = 256


class LogFollower:
    """Every worker applies every event. The first to publish an event's changes is heard."""

    def __init__(self, context: WorkerContext, shared: SharedGraph) -> None:
        self._context = context
        self._shared = shared
        self._log = EventLog(RedisConnection(context.address), context.keys)
        self._standby = Standby(context)
        self._serving_id = ""
        self._position = 0
        """The end of the last entry that was applied."""
        self._stamp: int | None = None
        """That entry's; None if it is older than the log."""
        self._opened_us = 0
        self._published = 0
        self._unpublished: list[Effects] = []
        self._unpublished_since = 0.0

    @property
    def is_following(self) -> bool:
        return self._shared.graph is not None

    def abilities(self) -> list[str]:
        """What the worker's heartbeat tells the services and the keeper."""
        if not self.is_following:
            return []
        return [
            FOLLOWS_LOG,
            *map(ready_to_serve, {self._serving_id, self._standby.ready_id} - {""}),
        ]

    def start(self) -> bool:
        """Open the serving snapshot and catch up with the log. Returns False if it cannot yet."""
        head = self._log.head()
        if head is None:
            return False
        self._shared.server = self._log.redis.server
        graph = LiveGraph(self._context.snapshots.get(head.epoch.snapshot_id))
        warm_up_live(graph)  # Later, explains would have to wait while it compiles.
        self._stamp = catch_up(graph, self._log, head.published)
        graph.campaigns.begin_following(self._context.records.names)
        self._position = self._published = head.published
        self._opened_us, self._unpublished = head.opened_us, []
        self._serve(graph)
        return True

    def step(self) -> None:
        """Apply the next events, if any come soon."""
        if self._shared.graph is None:
            if not self.start():
                time.sleep(BLOCK_SECONDS)
            return
        try:
            self._follow()
        except LogMovedError:
            log(logging.WARNING, "log moved", position=self._position)
            self._stop_serving()
        except (UnavailableError, LimitError):
            raise  # Redis is at fault, and the graph is as it was.
        except Exception:
            self._stop_serving()  # An event may have been applied by half.
            raise

    def prepare_next(self) -> None:
        """Another thread calls this now and then."""
        if self.is_following:
            self._standby.step(self._serving_id, self._position)

    def _follow(self) -> None:
        if self._shared.server != self._context.address.server:
            self._change_server()
        seconds = _PUBLISH_AFTER_SECONDS if self._unpublished else BLOCK_SECONDS
        entries = self._log.wait_for_entries(self._position, seconds)
        if not entries and not self._unpublished:
            self._check_log_is_intact()
            with self._shared.changing():
                self._graph.for_search()  # Otherwise the next explain would do this.
        for entry in entries:
            self._take(entry)
            self._publish_if_due()
        self._publish_if_due()
        if self._stamp is not None and not self._graph.is_settled:
            self._log.ask_to_settle(self._stamp)
        now = self._context.redis_time_ms() / 1000  # The one clock that all workers share.
        if self._graph.standings.next_expiry <= now:
            self._log.ask_to_expire(now, opened_us=self._opened_us, applied=self._position)

    @property
    def _graph(self) -> LiveGraph:
        assert self._shared.graph
        return self._shared.graph

    def _change_server(self) -> None:
        """Explains wait until it is clear that the new master has all that was applied."""
        server = self._context.address.server
        if self._stamp is not None and self._log.stamp_at(self._position) != self._stamp:
            raise LogMovedError
        with self._shared.changing():
            self._shared.server = server

    def _check_log_is_intact(self) -> None:
        """A log that has lost its end would otherwise look like one with no news."""
        head = self._log.head()
        if head is None or head.opened_us != self._opened_us or head.published < self._published:
            raise LogMovedError
        if head.position == self._position and self._stamp not in (None, head.stamp):
            raise LogMovedError

    def _take(self, entry: Entry) -> None:
        if entry.previous_stamp == RESTORED or self._stamp not in (None, entry.previous_stamp):
            raise LogMovedError
        if entry.switch_to in ("", self._serving_id):
            effects = self._apply(entry.segment)
        else:
            effects = self._switch(entry.segment, entry.switch_to)
        self._position, self._stamp = entry.segment.last, entry.segment.stamp
        if self._position > self._published:
            if not self._unpublished:
                self._unpublished_since = time.monotonic()
            self._unpublished.append(effects)

    def _apply(self, segment: Segment) -> Effects:
        graph, events = self._graph, segment.events()
        changes: list[pb.VerdictUpdate] = []
        journals = []
        for start in range(0, len(events), _EVENTS_PER_TURN):
            turn = events[start : start + _EVENTS_PER_TURN]
            with self._shared.changing():
                applied = graph.apply(turn)
            if segment.last > self._published:
                changes += applied.changes
                journals.append(graph.journal_of(turn, applied))
        return Effects(segment, changes, journal.joined(journals))

    def _switch(self, segment: Segment, snapshot_id: str) -> Effects:
        with self._standby.handing_over(snapshot_id, self._log, segment.last) as graph:
            with self._shared.changing():
                flagged_before = flagged_ids(self._graph)
            is_promotion = swaps_detector(self._graph.snapshot, graph.snapshot)
            cause = "promotion" if is_promotion else "compaction"
            changes = changes_at_switch(flagged_before, graph, cause)
            self._serve(graph)
        return Effects(segment, changes, journal.of_switch(graph.snapshot, changes))

    def _publish_if_due(self) -> None:
        if not self._unpublished:
            return
        is_large = self._position - self._published >= _PUBLISH_AFTER_EVENTS
        if is_large or time.monotonic() - self._unpublished_since >= _PUBLISH_AFTER_SECONDS:
            is_settled = self._graph.is_settled
            self._published = self._log.publish(self._unpublished, is_settled=is_settled)
            self._unpublished = []

    def _serve(self, graph: LiveGraph) -> None:
        self._serving_id = graph.snapshot.id
        self._shared.replace(graph)
        self._context.snapshots.close_others(graph.snapshot)
        _return_free_memory()
        log(logging.INFO, "live graph ready", snapshot_id=self._serving_id, position=graph.position)

    def _stop_serving(self) -> None:
        self._shared.replace(None)
        self._standby.discard()


def _return_free_memory() -> None:
    """glibc would keep what the old graph has freed. Other C libraries lack this function."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
