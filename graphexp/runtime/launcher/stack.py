"""The queue, the service and the workers together."""

import fcntl
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NoReturn, Self

from graphexp.common.links import read_key
from graphexp.engine.live.ledger.store_checks import check_frozen_store, check_live_store
from graphexp.engine.snapshot import open_snapshot
from graphexp.engine.snapshot.link_keys import check_link_key
from graphexp.errors import InputError, UnavailableError
from graphexp.runtime.daemon.secret_files import read_secret
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.commands import SERVICE_COMMANDS, WORKER_COMMANDS
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.permissions import check_permissions
from graphexp.runtime.job_queue.connection.server_check import check_server
from graphexp.runtime.launcher.append_only import DATA_FOLDER_VARIABLE
from graphexp.runtime.launcher.child import Child
from graphexp.runtime.launcher.full_disk import naming_full_disk, refuse_if_full
from graphexp.runtime.launcher.valkey import await_valkey, raise_cause_of_stop, start_valkey
from graphexp.storage import BucketPath, location_of

_LIVE_DATA_FOLDER = "queue"


@dataclass(kw_only=True)
class Stack:
    """A context manager: ready to answer on entry, and with no process left on exit."""

    snapshot: Path | str
    live: bool = False
    link_key_file: Path | None = None
    port: int = 0
    http_port: int | None = None
    """That of the console. With None there is no console, and with 0 it picks a free port."""
    worker_count: int = 2
    redis: str | None = None
    data_dir: Path | None = None
    metrics_port: int | None = None
    """The service's; the workers take the ports after it. With 0, each picks its own."""
    service_flags: Sequence[object] = ()
    worker_flags: Sequence[object] = ()
    log_level: str = "warning"
    log: IO[bytes] | None = None
    report: Callable[[str], None] = print
    """Tells the user of a repair."""

    address: str = field(init=False)
    console_url: str = field(init=False, default="")
    redis_url: str = field(init=False)
    valkey: Child | None = field(init=False, default=None)
    service: Child = field(init=False)
    workers: list[Child] = field(init=False, default_factory=list)

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            self.redis_url = self.redis or self._start_embedded_valkey(undo)
            undo.callback(_stop, self.workers)
            service_flags = ["--port", self.port, *self.service_flags]
            if self.live:
                service_flags.append("--live")
            if self.link_key_file:
                service_flags += ["--link-key-file", self.link_key_file]
            if self.http_port is not None:
                service_flags += ["--http-port", self.http_port]
            self.service = self._start("service", service_flags, port_offset=0)
            # The service stops first, while the workers can still answer its last calls.
            undo.callback(_stop, [self.service])
            self.address = self._await_start(self.service)
            if self.http_port is not None:
                self.console_url = self._await_start(self.service)
            for _ in range(self.worker_count):
                self.add_worker()
            for worker in self.workers:
                self._await_start(worker)
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def add_worker(self) -> Child:
        worker = self._start("worker", self.worker_flags, port_offset=len(self.workers) + 1)
        self.workers.append(worker)
        return worker

    def supervise(self) -> None:
        """Replace workers that die; raise when the service or the queue does."""
        while True:
            time.sleep(0.5)
            for child in (self.valkey, self.service):
                if child and not child.alive:
                    self._raise_cause(f"The {child.name} process stopped; see its log above.")
            for worker in self.workers:
                if not worker.alive:
                    worker.wait_or_kill()
                    worker.start()

    def check(self) -> None:
        """Raise for a bad snapshot or Redis here, so that not every child reports it."""
        snapshot = open_snapshot(self.snapshot)
        check_link_key(snapshot, read_key(self.link_key_file))
        if self.live:
            check_live_store(self.snapshot, snapshot)
        else:
            check_frozen_store(self.snapshot, snapshot)
        if not self.redis:
            return
        if self.data_dir:
            raise InputError("--data-dir is for the embedded queue; leave it or --redis out.")
        password_file = os.environ.get("GRAPHEXP_REDIS_PASSWORD_FILE")
        password = read_secret(Path(password_file)) if password_file else None
        keys = Keys(os.environ.get("GRAPHEXP_NAMESPACE") or "default")
        with closing(RedisConnection(RedisAddress(self.redis, password))) as connection:
            check_server(connection, keys)
            check_permissions(connection, keys, sorted({*SERVICE_COMMANDS, *WORKER_COMMANDS}))

    def _start_embedded_valkey(self, undo: ExitStack) -> str:
        data_dir = self.data_dir or self._default_data_dir()
        self._data_dir = data_dir = data_dir and data_dir.resolve()
        temporary = Path(os.environ.get("TMPDIR") or "/tmp")
        with _using(temporary, "Set TMPDIR to another folder."):
            private = undo.enter_context(tempfile.TemporaryDirectory(prefix="graphexp-"))
        self._private = Path(private)
        with _using(data_dir or self._private, "Mend that, or give another --data-dir."):
            if data_dir:
                _lock_data_dir(data_dir, undo)
            self.valkey, url = start_valkey(self._private, data_dir, self.report)
            undo.callback(_stop, [self.valkey])
            await_valkey(self.valkey, url, self._private, data_dir, self.report)
        return url

    def _await_start(self, child: Child) -> str:
        """Wait for the child's next line. Returns an address of the service, or a worker's name."""
        line = child.read_announcement()
        if not line:
            self._raise_cause(f"The {child.name} did not start; its own message is above.")
        _state, _, address_or_name = line.partition(" ")
        return address_or_name

    def _raise_cause(self, symptom: str) -> NoReturn:
        """A child has stopped, perhaps only because the queue has, or a disk is full."""
        if self.valkey and not self.valkey.alive:
            raise_cause_of_stop(self._private, self._data_dir)
        store = location_of(self.snapshot)
        if self.live and isinstance(store, Path):
            refuse_if_full([store])
        raise UnavailableError(symptom)

    def _default_data_dir(self) -> Path | None:
        """A live graph needs one: an event that has been acknowledged must outlast a restart."""
        if not self.live:
            return None
        root = location_of(self.snapshot)
        if isinstance(root, BucketPath):
            raise InputError(
                "A live graph's queue cannot be kept in a bucket. Give a local folder for it with "
                "--data-dir, or a server with --redis."
            )
        return root / _LIVE_DATA_FOLDER

    def _start(self, role: str, flags: Sequence[object], *, port_offset: int) -> Child:
        command: list[object] = [sys.executable, "-P", "-m", f"graphexp_{role}"]
        command += ["--snapshot", self.snapshot, "--log-level", self.log_level, *flags]
        if self.metrics_port is not None:
            metrics_port = 0 if self.metrics_port == 0 else self.metrics_port + port_offset
            command += ["--metrics-port", metrics_port]
        # The URL may hold a password, and every user of the machine can read a command line.
        environment = {**os.environ, "GRAPHEXP_REDIS": self.redis_url}
        if self.valkey and self._data_dir:
            environment[DATA_FOLDER_VARIABLE] = str(self._data_dir)
        return Child(role, command, environment=environment, log=self.log)


@contextmanager
def _using(folder: Path, remedy: str) -> Iterator[None]:
    """Turn an `OSError` in the block into an error that names the folder."""
    try:
        with naming_full_disk(folder):
            yield
    except OSError as error:
        refuse_if_full([folder])  # `tempfile` says only that it found no usable folder.
        raise InputError(f"Cannot use {folder}: {error.strerror}. {remedy}") from None


def _lock_data_dir(folder: Path, undo: ExitStack) -> None:
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    lock_file = undo.enter_context((folder / ".lock").open("w"))
    try:
        fcntl.flock(lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"Another `graphexp up` uses {folder}. Stop it, or give another folder."
        ) from None


def _stop(children: Sequence[Child]) -> None:
    for child in children:
        child.send_signal()
    for child in children:
        child.wait_or_kill()
