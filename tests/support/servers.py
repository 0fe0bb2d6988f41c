"""Real Redis servers on loopback, and a look inside a running stack."""

import json
import signal
import urllib.request
from collections import Counter
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from pathlib import Path

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.parser import text_string_to_metric_families

from graphexp.errors import GraphExpError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.launcher.child import Child
from graphexp.runtime.launcher.stack import Stack
from graphexp.runtime.launcher.valkey import valkey_binary
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1.audit_pb2_grpc import AuditServiceStub
from tests.support.tools import eventually, free_port, tool


def binary_of(flavour):
    return valkey_binary() if flavour == "valkey" else tool("redis-server")


class Server:
    def __init__(self, binary, folder, *settings, login="", port=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.port = port or free_port()
        self.url = f"redis://{login}127.0.0.1:{self.port}"
        config = folder / "server.conf"
        common = [f"port {self.port}", "bind 127.0.0.1", f"dir {folder}", "logfile log", 'save ""']
        sentinel = any(line.startswith("sentinel") for line in settings)
        config.write_text("\n".join([*common[: 4 if sentinel else 5], *settings]) + "\n")
        self.child = Child("redis", [binary, config, *["--sentinel"] * sentinel])
        self.wait()

    def call(self, *command):
        with closing(RedisConnection(RedisAddress(self.url))) as connection:
            return connection.call(*command)

    def wait(self):
        def answers():
            assert self.child.alive
            with suppress(GraphExpError):
                return self.call("PING")

        eventually(answers)

    def crash(self):
        self.child.wait_or_kill(0)

    def restart(self):
        self.crash()
        self.child.start()
        self.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.crash()


@contextmanager
def running(snapshot, folder, **settings):
    """A stack whose processes log to one file; `events(stack)` reads it.

    Tests share their `Snapshot`s, so the reports on one are kept in `folder` and not beside it.
    """
    if hasattr(snapshot, "path"):
        for flags in ("service_flags", "worker_flags"):
            settings[flags] = ["--reports", folder / "reports", *settings.get(flags, ())]
    with ExitStack() as undo:
        log = undo.enter_context((folder / "stack.log").open("ab"))
        path = getattr(snapshot, "path", snapshot)
        stack = undo.enter_context(Stack(snapshot=path, log=log, log_level="info", **settings))
        eventually(lambda: is_serving(stack.address) or "--tls-cert" in stack.service_flags)
        yield stack


def token_of(name):
    return f"{name}-token-0123456789"


def console_with_tokens(folder, rights, **settings):
    """A live stack on the folder's `store`. Each name in `rights` has its `token_of`."""
    lines = [f"{name}: {held} {token_of(name)}" for name, held in rights.items()]
    (folder / "tokens").write_text("\n".join(lines))
    settings |= {"live": True, "worker_count": 1, "http_port": 0}
    flags = "--tokens", folder / "tokens"
    return running(folder / "store", folder, service_flags=flags, **settings)


_parsed = cache(json.loads)  # Tests poll a log, and so read each line many times.


def events(stack, event=None, **fields):
    lines = Path(stack.log.name).read_text().split("\n")[:-1]
    lines = [line for line in lines if (event or "") in line]  # Parsing all would be slow.
    wanted = {"event": event, **fields} if event else fields
    return [entry for entry in map(_parsed, lines) if wanted.items() <= entry.items()]


def is_serving(address):
    with grpc.insecure_channel(address) as channel, suppress(grpc.RpcError):
        check = health_pb2_grpc.HealthStub(channel).Check(
            health_pb2.HealthCheckRequest(), timeout=5
        )
        return check.status == health_pb2.HealthCheckResponse.SERVING
    return False


def metric(stack, process, name, **labels):
    """The sum over the stack's processes of one kind. Needs `metrics_port=0`."""
    started = [entry for entry in events(stack, process=process) if "metrics_port" in entry]
    return sum(scrape(entry["metrics_port"], name, **labels) for entry in started)


def scrape(port, name, **labels):
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as page:
        families = text_string_to_metric_families(page.read().decode())
        samples = [sample for family in families for sample in family.samples]
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


def redis_call(stack, *command):
    with closing(RedisConnection(RedisAddress(stack.redis_url))) as connection:
        return connection.call(*command)


@contextmanager
def stopped(child):
    """The process is frozen within the block."""
    child.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        child.send_signal(signal.SIGCONT)


def explain_at_once(address, count, target_id="r1", meanwhile=lambda: None):
    """Start so many calls, and count the statuses that they end with."""
    request = pb.ExplainRequest(target_id=target_id)
    with grpc.insecure_channel(address) as channel:
        grpc.channel_ready_future(channel).result(60)
        explain = AuditServiceStub(channel).Explain
        calls = [explain.future(request, timeout=120) for _ in range(count)]
        meanwhile()
        return Counter(call.code().name for call in calls)
