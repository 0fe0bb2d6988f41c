"""Real Redis servers on loopback, and a look inside a running stack."""

import json
import urllib.request
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.parser import text_string_to_metric_families

from graphexp.errors import GraphExpError
from graphexp.runtime.job_queue.address import RedisAddress
from graphexp.runtime.job_queue.link import Link
from graphexp.runtime.launcher.child import Child
from graphexp.runtime.launcher.stack import Stack
from graphexp.runtime.launcher.valkey import valkey_binary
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
        with closing(Link(RedisAddress(self.url))) as link:
            return link.call(*command)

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
    """A stack whose processes log to one file; `events(stack)` reads it."""
    with ExitStack() as undo:
        log = undo.enter_context((folder / "stack.log").open("ab"))
        path = getattr(snapshot, "path", snapshot)
        stack = undo.enter_context(Stack(snapshot=path, log=log, log_level="info", **settings))
        eventually(lambda: is_serving(stack.address) or "--tls-cert" in stack.service_flags)
        yield stack


def events(stack, event=None, **fields):
    lines = Path(stack.log.name).read_text().split("\n")[:-1]
    wanted = {"event": event, **fields} if event else fields
    return [entry for entry in map(json.loads, lines) if wanted.items() <= entry.items()]


def is_serving(address):
    with grpc.insecure_channel(address) as channel, suppress(grpc.RpcError):
        check = health_pb2_grpc.HealthStub(channel).Check(
            health_pb2.HealthCheckRequest(), timeout=5
        )
        return check.status == health_pb2.HealthCheckResponse.SERVING
    return False


def metric(stack, process, name, **labels):
    """The sum over the stack's processes of one kind. Needs `metrics_port=0`."""
    ports = [
        entry["metrics_port"] for entry in events(stack, process=process) if "metrics_port" in entry
    ]
    total = 0
    for port in ports:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as page:
            for family in text_string_to_metric_families(page.read().decode()):
                samples = (s for s in family.samples if labels.items() <= s.labels.items())
                total += sum(sample.value for sample in samples if sample.name == name)
    return total


def redis_call(stack, *command):
    with closing(Link(RedisAddress(stack.redis_url))) as link:
        return link.call(*command)
