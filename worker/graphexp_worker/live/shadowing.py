"""While this worker is the keeper: a process for each shadow, whose output goes into Redis."""

import base64
import json
import logging
import os
import select
import signal
import sys
import time
from pathlib import Path

from graphexp.engine.shadows.index import Shadow, Shadows
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.launcher.child import Child
from graphexp.runtime.live_log.head import read_head
from graphexp.runtime.live_log.shadow_board import ShadowBoard, ShadowState
from graphexp_worker import metrics
from graphexp_worker.context import WorkerContext

_MODULE = "graphexp_worker.live.shadow_process"
_LOOK_SECONDS = 0.2
_BUCKET_LOOK_SECONDS = 1.0  # Each look is a request that is paid for.
_SWEEP_SECONDS = 10  # Without shadows, Redis is looked at only for what a failover brought back.
_WAIT_SECONDS = 0.2
_STOP_SECONDS = 2.0
_FIRST_RETRY_SECONDS = 0.5
_LONGEST_RETRY_SECONDS = 60
_MOST_BYTES_READ = 1 << 20


class _ShadowProcess:
    """Starts at once. It ends with the thread that started it, at the latest."""

    def __init__(self, context: WorkerContext, shadow: Shadow, stored: int, expired: int) -> None:
        self.shadow, self.stored = shadow, stored
        """The position that Redis has."""
        self.is_up = False
        self.asked = ""
        """That of the preview which it is working on."""
        self.unread = bytearray()
        words = context.snapshots.path, shadow.id, max(stored, expired), context.audit_nice
        self.child = Child("shadow", [sys.executable, "-P", "-m", _MODULE, *words])

    def fileno(self) -> int:
        assert self.child.process.stdout
        return self.child.process.stdout.fileno()

    def stop(self) -> int:
        self.child.send_signal()
        return self.child.wait_or_kill(_STOP_SECONDS)


class ShadowKeeper:
    """It has a thread of its own, so that no fault here holds up the ledger or a compaction."""

    def __init__(self, context: WorkerContext) -> None:
        self._context, self._redis = context, RedisConnection(context.address)
        self._board = ShadowBoard(self._redis, context.keys)
        self._shadows = Shadows(context.snapshots.path)
        self._running: dict[str, _ShadowProcess] = {}
        self._retries: dict[str, tuple[float, float]] = {}
        """By the id of a shadow that has failed: when it may start again, and the last pause."""
        self._next_look = self._next_sweep = 0.0

    @property
    def is_idle(self) -> bool:
        return not self._running

    def step(self, *, is_keeper: bool) -> None:
        """Unless it is idle, this waits a little for a shadow to say something."""
        if not is_keeper:
            self.stop()
            return
        if self._running:
            self._listen()
        if time.monotonic() >= self._next_look:
            pause = _LOOK_SECONDS if isinstance(self._shadows.root, Path) else _BUCKET_LOOK_SECONDS
            self._next_look = time.monotonic() + pause
            self._follow_index()

    def stop(self) -> None:
        for process in list(self._running.values()):
            self._stop(process)

    def _listen(self) -> None:
        for process in list(self._running.values()):  # Redis may not have taken all.
            self._pass_on(process)
        readable, _, _ = select.select(list(self._running.values()), [], [], _WAIT_SECONDS)
        for process in readable:
            if output := os.read(process.fileno(), _MOST_BYTES_READ):
                process.unread += output
                self._pass_on(process)
            else:
                self._fail(
                    process,
                    f"Its process ended with the code {process.stop()}. If the system killed it, "
                    "give the worker the memory of another graph.",
                )

    def _follow_index(self) -> None:
        index = self._shadows.note_roles(self._context.snapshots.newest)
        wanted = [shadow for shadow in index.entries if shadow.since is not None]
        if not wanted and time.monotonic() < self._next_sweep:
            return
        if (head := read_head(self._redis, self._context.keys)) is None:
            return
        if gone := [each for each in self._running.values() if each.shadow not in wanted]:
            for process in gone:
                self._stop(process)
            self._shadows.delete_strays()
        self._board.keep_only(wanted, head.expired)
        self._next_sweep = 0.0 if wanted else time.monotonic() + _SWEEP_SECONDS
        states = self._board.read()
        for shadow in wanted:
            if state := states.get(shadow.id):
                self._keep_running(shadow, state, head.expired)

    def _keep_running(self, shadow: Shadow, state: ShadowState, expired: int) -> None:
        process = self._running.get(shadow.id)
        if process and process.stored != state.position and not process.unread:
            self._stop(process)  # Redis has lost records. The next process says them again.
        elif process is None:
            if time.monotonic() >= self._retries.get(shadow.id, (0, 0))[0]:
                process = _ShadowProcess(self._context, shadow, state.position, expired)
                self._running[shadow.id] = process
                log(logging.INFO, "shadow started", name=shadow.name, pid=process.child.process.pid)
        elif process.is_up and not process.asked and state.is_preview_due:
            process.asked = state.asked
            process.child.send_signal(signal.SIGUSR1)

    def _pass_on(self, process: _ShadowProcess) -> None:
        """A line stays until Redis has taken it."""
        shadow_id = process.shadow.id
        while shadow_id in self._running and (end := process.unread.find(b"\n")) >= 0:
            message = json.loads(process.unread[:end])
            if "problem" in message:
                self._fail(process, message["problem"])
            elif "preview" in message:
                answer = {"asked": process.asked, "switch": message["preview"]}
                self._board.note(shadow_id, "preview", json.dumps(answer))
                process.asked = ""
            else:
                position, records = message["position"], base64.b64decode(message["records"])
                if not self._board.publish(shadow_id, process.stored, position, records):
                    self._stop(process)
                elif position > process.stored:
                    self._retries.pop(shadow_id, None)
                process.stored, process.is_up = position, True
            del process.unread[: end + 1]

    def _fail(self, process: _ShadowProcess, problem: str) -> None:
        shadow = process.shadow
        self._stop(process)
        _, last_pause = self._retries.get(shadow.id, (0, 0))
        pause = min(max(2 * last_pause, _FIRST_RETRY_SECONDS), _LONGEST_RETRY_SECONDS)
        self._retries[shadow.id] = time.monotonic() + pause, pause
        metrics.KEEPER_FAILURES["shadow"].inc()
        log(logging.ERROR, "shadow failed", name=shadow.name, reason=problem)
        self._board.note(shadow.id, "problem", problem)

    def _stop(self, process: _ShadowProcess) -> None:
        del self._running[process.shadow.id]
        process.stop()
