"""Starts the service and the workers by forking a server that has their libraries.

A new interpreter spends a second or two on loading those, and the tests start hundreds. A fork is
a process like any other: it runs the program's `main` with its own arguments, environment, folder
and streams, and a signal stops or kills it.

Run as a program, this is the server. Its argument is the path of the socket to listen on.
"""

import gc
import json
import os
import select
import signal
import socket
import socketserver
import subprocess
import sys
import tempfile
import threading
import traceback
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path

from graphexp.runtime.launcher.child import Child

_MAIN_MODULES = {
    "graphexp_service": "graphexp_service.__main__",
    "graphexp_worker": "graphexp_worker.__main__",
    "graphexp_worker.live.erase_process": "graphexp_worker.live.erase_process",
    "graphexp_worker.live.shadow_process": "graphexp_worker.live.shadow_process",
    "graphexp_worker.live.fold_process": "graphexp_worker.live.fold_process",
    "graphexp.in_process.appeal_process": "graphexp.in_process.appeal_process",
}
_IMPORTED_LATE = (
    "boto3",
    "uvloop",
    "graphexp.erasure.documents",
    "graphexp.erasure.redis_files",
    "graphexp.erasure.redis_keys",
    "graphexp.inputs.building.folding",
    "graphexp.inputs.building.shadows.promotion",
    "graphexp_service.gauges",
    "graphexp_service.http_adapter.app",
    "graphexp_service.http_adapter.server",
    "graphexp_service.lifecycle",
    "graphexp_worker.worker",
)
"""What the programs import only once they run."""
_SMALL_SNAPSHOT = Path(__file__).parents[1] / "formats/history-v1/snapshot"
_READ_AT_IMPORT = ("PYTHON", "NUMBA_", "POLARS_", "XDG_")
"""A change to variables that start so would come too late for a fork."""

SHARED_SERVER = "TESTS_FORK_SERVER"
"""In a parallel run, this variable has the address of the server that its processes share."""

start_afresh = Child.start
"""How a `Child` starts outside the tests."""


def ancestor_of_forks():
    """The id of the process that starts the server: this one, or a parallel run's first."""
    return os.getppid() if SHARED_SERVER in os.environ else os.getpid()


class ForkServer(ExitStack):
    """It starts when it is first asked for a fork, unless `address` names one that runs."""

    def __init__(self, address=None):
        super().__init__()
        self._address, self._starting = address, threading.Lock()
        self._environment = dict(os.environ)

    def start_child(self, child):
        """Stands in for `Child.start`. Any other program than ours starts as usual."""
        environment = dict(child._environment or os.environ)
        python, words = child.command[:3], child.command[3:]
        is_ours = python == [sys.executable, "-P", "-m"] and words[0] in _MAIN_MODULES
        if is_ours and _read_at_import(environment) == _read_at_import(self._environment):
            request = {"words": words, "environment": environment, "folder": str(Path.cwd())}
            child.process = Fork(self.address(), request, child._log)
        else:
            start_afresh(child)

    def address(self):
        """Starts the server, if it does not run yet."""
        with self._starting:
            if self._address is None:
                folder = self.enter_context(tempfile.TemporaryDirectory(prefix="forks-"))
                address = f"{folder}/socket"
                server = subprocess.Popen(
                    [sys.executable, "-m", __name__, address],
                    stdin=subprocess.PIPE,  # It ends when this closes.
                    stdout=subprocess.PIPE,
                    cwd=Path(__file__).parents[2],
                    env=self._environment,
                    start_new_session=True,
                )
                self.enter_context(server)
                assert server.stdout.readline(), "the fork server did not start"
                self._address = address
        return self._address


def _read_at_import(environment):
    return {name: text for name, text in environment.items() if name.startswith(_READ_AT_IMPORT)}


class Fork:
    """Has what `Child` uses of a `subprocess.Popen`. It gets SIGTERM if this process ends."""

    def __init__(self, address, request, log):
        self.returncode, self._ended = None, threading.Event()
        reading, writing = os.pipe()
        self.stdout = os.fdopen(reading, "rb")
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(address)
            socket.send_fds(connection, [b"."], [writing, log.fileno() if log else 2])
            os.close(writing)
            connection.sendall(json.dumps(request).encode() + b"\n")
            replies = connection.makefile("rb")  # This keeps the connection open.
        self.pid = int(replies.readline())
        threading.Thread(target=self._await_end, args=[replies], daemon=True).start()

    def _await_end(self, replies):
        with replies:
            self.returncode = int(replies.readline())
        self._ended.set()

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        if not self._ended.wait(timeout):
            raise subprocess.TimeoutExpired("a fork", timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class _Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
    max_children = 1000
    request_queue_size = 100


class _Parent(socketserver.StreamRequestHandler):
    """Is the parent of one program, and replies with its process id and then its exit code."""

    def handle(self):
        _, streams, _, _ = socket.recv_fds(self.connection, 1, 2)
        request = json.loads(self.rfile.readline())
        process_id = os.fork()
        if process_id == 0:
            os.close(self.connection.detach())
            os._exit(_run_program(streams, **request))
        for stream in streams:
            os.close(stream)
        self.wfile.write(b"%d\n" % process_id)
        threading.Thread(target=self._stop_if_abandoned, args=[process_id], daemon=True).start()
        _, status = os.waitpid(process_id, 0)
        with suppress(OSError):
            self.wfile.write(b"%d\n" % os.waitstatus_to_exitcode(status))
        os._exit(0)

    def _stop_if_abandoned(self, process_id):
        with suppress(OSError):
            self.connection.recv(1)
        with suppress(ProcessLookupError):
            os.kill(process_id, signal.SIGTERM)


def _run_program(streams, words, environment, folder):
    """Returns its exit code."""
    for number, stream in enumerate([os.open(os.devnull, os.O_RDONLY), *streams]):
        os.dup2(stream, number)
        os.close(stream)
    os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = words
    gc.enable()
    try:
        import_module(_MAIN_MODULES[words[0]]).main()
    except SystemExit as stop:
        return stop.code or 0
    except BaseException:
        traceback.print_exc()
        return 1
    finally:
        sys.stdout.flush()
    return 0


def _load():
    from graphexp import open_snapshot
    from graphexp.engine.jit import is_cached, start_without_scipy
    from graphexp.warm_up import warm_up_fully

    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # As the service does before it loads gRPC.
    start_without_scipy()
    for name in (*_MAIN_MODULES.values(), *_IMPORTED_LATE):
        import_module(name)
    threads = _threads()
    if is_cached():
        warm_up_fully(open_snapshot(_SMALL_SNAPSHOT))
    assert _threads() == threads, "a fork would lack a pool of threads, such as that of polars"


def _threads():
    """Only Linux lists them."""
    return set(Path("/proc/self/task").glob("*"))


def main():
    address = sys.argv[1]
    server = _Server(address, _Parent)
    print("listening", flush=True)  # Requests wait while it loads.
    gc.disable()
    _load()
    gc.freeze()
    forks = ForkServer(address)  # A worker's folds are forks too.
    Child.start = lambda child: forks.start_child(child)
    while sys.stdin not in select.select([server, sys.stdin], [], [])[0]:
        server.handle_request()
        server.collect_children()
    os._exit(0)


if __name__ == "__main__":
    main()
