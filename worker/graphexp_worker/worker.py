"""A worker's threads: explains, audits, leases and the snapshot store.

The kernels release the GIL, so an explain never waits for an audit's chunk; and the audit thread
runs at a low priority, so that it does not wait for a core either.
"""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from graphexp.errors import GraphExpError
from graphexp.runtime.daemon.logs import log, log_crash
from graphexp.runtime.job_queue.audits import Audits
from graphexp.runtime.job_queue.link import Link
from graphexp.runtime.job_queue.status import heartbeat
from graphexp_worker.audit_loop import AuditLoop
from graphexp_worker.context import Context
from graphexp_worker.explain_loop import ExplainLoop

_RETRY_SECONDS = 0.2
_FOLLOW_SECONDS = 0.5


class Worker:
    def __init__(self, context: Context, ready: threading.Event) -> None:
        self._context, self._ready = context, ready
        self._loops = ExplainLoop(context), AuditLoop(context)
        self._link = Link(context.address)
        self._draining = False
        self._drained = threading.Event()
        self._next_repair = 0.0

    def stop(self) -> None:
        """Take no more jobs; `run` returns once those in hand are done."""
        self._draining = True

    def run(self, announce: Callable[[], None]) -> None:
        explains, audits = self._loops
        keeper = _start(
            self._repeat, self._keep, min(self._context.lease / 4, 0.5), self._drained.is_set
        )
        while not (self._ready.wait(0.1) or self._draining):
            pass
        _start(self._repeat, self._context.snapshots.poll, _FOLLOW_SECONDS, self._drained.is_set)
        auditor = _start(self._audit, audits)
        announce()
        self._repeat(explains.step, 0, lambda: self._draining)
        auditor.join()
        self._drained.set()
        keeper.join()
        with suppress(GraphExpError):
            self._link.call("HDEL", self._context.keys.workers, self._context.name)
        log(logging.INFO, "drained")

    def _audit(self, loop: AuditLoop) -> None:
        if sys.platform == "linux":  # Elsewhere, a priority is the whole process's.
            with suppress(OSError):
                os.nice(self._context.audit_nice)
        self._repeat(loop.step, 0, lambda: self._draining)

    def _repeat(self, step: Callable[[], None], pause: float, finished: Callable[[], bool]) -> None:
        failing = False
        while not finished():
            try:
                step()
                failing = False
            except GraphExpError as error:
                if not failing:
                    log(logging.WARNING, "queue unavailable", reason=str(error))
                failing = True
            except Exception:
                log_crash("worker loop crashed")
                failing = True
            if failing or pause:
                self._drained.wait(_RETRY_SECONDS if failing else pause)

    def _keep(self) -> None:
        """Renew the leases, report alive, and now and then tidy up."""
        context, link = self._context, self._link
        try:
            for loop in self._loops:
                loop.consumer.renew(link)
            if self._draining:
                self._ready.clear()
                link.call("HDEL", context.keys.workers, context.name)
                return
            ids = context.snapshots.open_ids()
            now, context.live_workers = heartbeat(
                link, context.keys, context.name, context.lease, ids
            )
        except GraphExpError:
            self._ready.clear()
            raise
        context.clock_offset_ms = now - 1000 * time.monotonic()
        self._ready.set()
        if time.monotonic() >= self._next_repair:
            self._next_repair = time.monotonic() + context.lease
            if repaired := Audits(link, context.keys).repair():
                log(logging.WARNING, "lost audit jobs queued again", audits=repaired)
            for loop in self._loops:
                loop.consumer.forget_the_departed(link)


def _start(target: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=target, args=arguments, daemon=True)
    thread.start()
    return thread
