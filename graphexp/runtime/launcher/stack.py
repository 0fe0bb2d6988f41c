"""The queue, the service and the workers together."""

import fcntl
import os
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Self

from graphexp.engine.snapshot import open_snapshot
from graphexp.errors import InputError, UnavailableError
from graphexp.runtime.daemon.flags import read_secret
from graphexp.runtime.job_queue.address import RedisAddress
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import Link
from graphexp.runtime.job_queue.status import check_server
from graphexp.runtime.launcher.child import Child
from graphexp.runtime.launcher.valkey import await_valkey, start_valkey


@dataclass(kw_only=True)
class Stack:
    """A context manager: ready to answer on entry, and with no process left on exit."""

    snapshot: Path
    port: int = 0
    worker_count: int = 2
    redis: str | None = None
    data_dir: Path | None = None
    metrics_port: int | None = None
    """The service's; the workers take the ports after it. With 0, each picks its own."""
    service_flags: Sequence[object] = ()
    worker_flags: Sequence[object] = ()
    log_level: str = "warning"
    log: IO[bytes] | None = None

    address: str = field(init=False)
    redis_url: str = field(init=False)
    valkey: Child | None = field(init=False, default=None)
    service: Child = field(init=False)
    workers: list[Child] = field(init=False, default_factory=list)

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            self.redis_url = self.redis or self._embed(undo)
            undo.callback(_stop, self.workers)
            self.service = self._start("service", 0, "--port", self.port, *self.service_flags)
            undo.callback(_stop, [self.service])  # First, while workers can answer its last calls.
            self.address = _announced(self.service)
            for _ in range(self.worker_count):
                self.add_worker()
            for worker in self.workers:
                _announced(worker)
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def add_worker(self) -> Child:
        self.workers.append(self._start("worker", len(self.workers) + 1, *self.worker_flags))
        return self.workers[-1]

    def supervise(self) -> None:
        """Replace workers that die; raise when the service or the queue does."""
        while True:
            time.sleep(0.5)
            for child in (self.valkey, self.service):
                if child and not child.alive:
                    raise UnavailableError(f"The {child.name} process stopped; see its log above.")
            for worker in self.workers:
                if not worker.alive:
                    worker.reap()
                    worker.start()

    def check(self) -> None:
        """Report a bad snapshot or Redis once, before each child would."""
        open_snapshot(self.snapshot)
        if not (url := self.redis):
            return
        if self.data_dir:
            raise InputError("--data-dir is for the embedded queue; leave it or --redis out.")
        file = os.environ.get("GRAPHEXP_REDIS_PASSWORD_FILE")
        with closing(Link(RedisAddress(url, read_secret(Path(file) if file else None)))) as link:
            check_server(link, Keys())

    def _embed(self, undo: ExitStack) -> str:
        private = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="graphexp-")))
        if self.data_dir:
            _claim(self.data_dir, undo)
        self.valkey, url = start_valkey(private, self.data_dir and self.data_dir.resolve())
        undo.callback(_stop, [self.valkey])
        await_valkey(self.valkey, url, private)
        return url

    def _start(self, role: str, index: int, *flags: object) -> Child:
        command = [sys.executable, "-P", "-m", f"graphexp_{role}", "--snapshot", self.snapshot]
        command += ["--log-level", self.log_level, *flags]
        if self.metrics_port is not None:
            command += ["--metrics-port", str(self.metrics_port and self.metrics_port + index)]
        # Not as a flag, where every user of the machine could read its password.
        environment = {**os.environ, "GRAPHEXP_REDIS": self.redis_url}
        return Child(role, command, environment=environment, log=self.log)


def _claim(folder: Path, undo: ExitStack) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        fcntl.flock(undo.enter_context((folder / ".lock").open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"Another `graphexp up` uses {folder}. Stop it, or give another folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot use {folder}: {error.strerror}. Give another --data-dir."
        ) from None


def _announced(child: Child) -> str:
    if not (line := child.announcement()):
        raise UnavailableError(f"The {child.name} did not start; its own message is above.")
    return line.partition(" ")[2]


def _stop(children: Sequence[Child]) -> None:
    for child in children:
        child.send()
    for child in children:
        child.reap()
