"""A worker's threads: for explains, bulk jobs, heartbeats, repairs, the store and campaigns.

Four more are idle until the graph is live: they follow its log, get its next snapshot ready, do the
keeper's chores, and run the shadows. Two see to erasures.

The kernels release the GIL, so an explain never waits for an audit's chunk. The bulk thread runs at
a low priority, so an explain does not wait for a core either.
"""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from graphexp.engine.campaigns.stored import campaigns_of
from graphexp.engine.explain.typical import typical_of
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import GraphExpError
from graphexp.runtime.daemon.logs import log, log_crash, log_failure
from graphexp.runtime.job_queue.audits.audit_store import AuditStore
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.commands import WORKER_COMMANDS
from graphexp.runtime.job_queue.connection.failures import DeniedError
from graphexp.runtime.job_queue.connection.permissions import check_permissions
from graphexp.runtime.job_queue.jobs.status import send_heartbeat, sign_off
from graphexp_worker.bulk_loop import BulkLoop
from graphexp_worker.context import WorkerContext
from graphexp_worker.explain_loop import ExplainLoop
from graphexp_worker.handlers import HANDLERS
from graphexp_worker.handlers.expired_results import ExpiredResults
from graphexp_worker.live.campaigns import CampaignFollower
from graphexp_worker.live.eraser import Eraser
from graphexp_worker.live.follower import LogFollower
from graphexp_worker.live.keeper import Keeper
from graphexp_worker.live.shadowing import ShadowKeeper
from graphexp_worker.live.shared import SharedGraph

_RETRY_SECONDS = 0.2
_FOLLOW_SECONDS = 0.5
_LIVE_CHORE_SECONDS = 0.2
_MAX_HEARTBEAT_SECONDS = 0.5


class Worker:
    """Keeps the event `ready` set for as long as its heartbeats reach Redis."""

    def __init__(self, context: WorkerContext, ready: threading.Event) -> None:
        self._context = context
        self._ready = ready
        live_graph = SharedGraph(context.address, context.records)
        self._campaign_follower = CampaignFollower(context, live_graph)
        self._log_follower = LogFollower(context, live_graph)
        self._keeper = Keeper(context)
        self._eraser = Eraser(context)
        self._shadow_keeper = ShadowKeeper(context)
        self._explain_loop = ExplainLoop(context, live_graph)
        self._bulk_loop = BulkLoop(context, HANDLERS)
        self._expired_results = ExpiredResults(context.snapshots.path)
        self._consumers = (self._explain_loop.consumer, self._bulk_loop.consumer)
        self._heartbeat_redis = RedisConnection(context.address)
        self._draining = False
        self._drained = threading.Event()
        self._is_denied = False
        """Whether its Redis user lacks a command. It takes no job meanwhile."""

    def stop(self) -> None:
        """Take no more jobs; `run` returns once those in hand are done."""
        self._draining = True

    def run(self, on_ready: Callable[[], None]) -> None:
        """Work until `stop`. `on_ready` is called once, just before the first job is taken."""
        with suppress(GraphExpError):  # The follower's thread will try again, and say why.
            self._log_follower.start()
        self._prepare_campaigns(self._context.snapshots.newest)
        heartbeat_thread = _start_thread(self._send_heartbeats)
        while not (self._ready.wait(0.1) or self._draining):
            pass
        _start_thread(self._follow_snapshots)
        _start_thread(self._keep_queues_tidy)
        bulk_thread = _start_thread(self._run_bulk_jobs)
        _start_thread(self._follow_campaigns)
        _start_thread(self._follow_log)
        _start_thread(self._prepare_next_snapshot)
        _start_thread(partial(self._repeat_for_erasures, self._eraser.follow))
        _start_thread(partial(self._repeat_for_erasures, self._eraser.step))
        keeper_thread = _start_thread(self._keep_live_graph)
        shadow_thread = _start_thread(self._keep_shadows)
        on_ready()
        self._take_jobs(self._explain_loop.step)

        bulk_thread.join()
        self._drained.set()
        heartbeat_thread.join()
        keeper_thread.join()
        shadow_thread.join()
        with suppress(GraphExpError):
            sign_off(self._heartbeat_redis, self._context.keys, self._context.name)
        log(logging.INFO, "drained")

    def _run_bulk_jobs(self) -> None:
        if sys.platform == "linux":  # Elsewhere, a priority is the whole process's.
            with suppress(OSError):
                os.nice(self._context.audit_nice)
        self._take_jobs(self._bulk_loop.step)

    def _take_jobs(self, take_some: Callable[[], None]) -> None:
        def step() -> None:
            if self._is_denied:
                time.sleep(_RETRY_SECONDS)
            else:
                take_some()

        self._repeat(step, until=lambda: self._draining)

    def _keep_queues_tidy(self) -> None:
        tidy = partial(self._tidy_queues, RedisConnection(self._context.address))
        self._repeat(tidy, until=self._drained.is_set, pause=self._context.lease)

    def _follow_snapshots(self) -> None:
        poll = partial(self._context.snapshots.poll, self._prepare)
        self._repeat(poll, until=self._drained.is_set, pause=_FOLLOW_SECONDS)

    def _prepare(self, snapshot: Snapshot) -> None:
        """Do what its first explain would otherwise have to."""
        typical_of(snapshot)
        self._prepare_campaigns(snapshot)

    def _prepare_campaigns(self, snapshot: Snapshot) -> None:
        if not self._log_follower.is_following:
            campaigns_of(snapshot, self._context.records.names)

    def _follow_campaigns(self) -> None:
        step = self._campaign_follower.step
        self._repeat(step, until=self._drained.is_set, pause=_FOLLOW_SECONDS)

    def _repeat_for_erasures(self, step: Callable[[], None]) -> None:
        self._repeat(step, until=self._drained.is_set, pause=_FOLLOW_SECONDS)

    def _follow_log(self) -> None:
        self._repeat(self._log_follower.step, until=self._drained.is_set)

    def _prepare_next_snapshot(self) -> None:
        prepare_next = self._log_follower.prepare_next
        self._repeat(prepare_next, until=self._drained.is_set, pause=_LIVE_CHORE_SECONDS)

    def _keep_live_graph(self) -> None:
        def step() -> None:
            if self._log_follower.is_following:
                self._keeper.step()

        self._repeat(step, until=self._drained.is_set, pause=_LIVE_CHORE_SECONDS)
        if self._log_follower.is_following:
            self._keeper.resign()

    def _keep_shadows(self) -> None:
        def step() -> None:
            self._shadow_keeper.step(is_keeper=self._keeper.is_keeping)
            if self._shadow_keeper.is_idle:
                self._drained.wait(_LIVE_CHORE_SECONDS)

        self._repeat(step, until=self._drained.is_set)
        self._shadow_keeper.stop()

    def _send_heartbeats(self) -> None:
        pause = min(self._context.lease / 4, _MAX_HEARTBEAT_SECONDS)
        self._repeat(self._heartbeat, until=self._drained.is_set, pause=pause)

    def _repeat(
        self, step: Callable[[], None], *, until: Callable[[], bool], pause: float = 0.0
    ) -> None:
        """Call `step` again and again, whatever it raises. An outage is logged once."""
        failing = False
        while not until():
            try:
                step()
                failing = False
            except GraphExpError as error:
                if not failing:
                    self._log_failure(error)
                failing = True
            except Exception:
                log_crash("worker loop crashed")
                failing = True
            if failing or pause:
                self._drained.wait(_RETRY_SECONDS if failing else pause)

    def _log_failure(self, error: GraphExpError) -> None:
        """The heartbeat names all denied commands in one message, so it is given time for that."""
        if isinstance(error, DeniedError):
            if not self._is_denied:
                self._drained.wait(2 * _MAX_HEARTBEAT_SECONDS)
            if self._is_denied:
                return
        log_failure(error)

    def _check_permissions(self) -> None:
        context, redis = self._context, self._heartbeat_redis
        try:
            check_permissions(redis, context.keys, WORKER_COMMANDS)
        except DeniedError as error:
            if not self._is_denied:
                self._is_denied = True
                log_failure(error)
                sign_off(redis, context.keys, context.name)
            raise
        self._is_denied = False

    def _heartbeat(self) -> None:
        """Renew the leases, and report alive."""
        context, redis = self._context, self._heartbeat_redis
        try:
            self._check_permissions()
            for consumer in self._consumers:
                consumer.renew_leases(redis)
            if self._draining:
                self._ready.clear()
                sign_off(redis, context.keys, context.name)
                return
            reply = send_heartbeat(
                redis,
                context.keys,
                worker=context.name,
                lease=context.lease,
                snapshot_ids=context.snapshots.open_ids() + self._log_follower.abilities(),
            )
        except GraphExpError:
            self._ready.clear()
            raise
        context.live_workers = reply.live_workers
        context.clock_offset_ms = reply.redis_time_ms - 1000 * time.monotonic()
        self._ready.set()

    def _tidy_queues(self, redis: RedisConnection) -> None:
        audits = AuditStore(redis, self._context.keys)
        repaired = audits.repair()
        if repaired:
            log(logging.WARNING, "lost audit jobs queued again", audits=repaired)
        for consumer in self._consumers:
            consumer.forget_departed_workers(redis)
        self._expired_results.delete_if_due(audits)


def _start_thread(target: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=target, daemon=True)
    thread.start()
    return thread
