"""A deployment on loopback, and the faults that can strike it. Each fault ends by itself."""

import os
import random
import signal
import socket
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

from graphexp import Client, build_reviews, datasets
from graphexp.runtime.job_queue.connection.commands import (
    SERVICE_COMMANDS,
    WORKER_COMMANDS,
    acl_name,
)
from graphexp.runtime.job_queue.connection.keys import Keys
from tests.support.forking import ancestor_of_forks
from tests.support.replicas import Replicas, start_another
from tests.support.servers import events, explain_at_once, is_serving, running, stopped
from tests.support.tools import eventually, free_port
from tests.support.topologies import DOWN_AFTER_SECONDS, USER, Cluster, OneServer, SentinelGroup

LEASE = 1.0
TOPOLOGIES = {"single": OneServer, "sentinel": SentinelGroup, "cluster": Cluster}
CRASHES = ("worker_killed", "worker_paused", "service_killed", "redis_killed")
ROUTINE = (
    "burst_of_explains",
    "service_replaced",
    "service_frozen",
    "proxy_set",
    "command_denied",
    "idle_connections_closed",
    "worker_without_snapshot",
    "job_stream_lost",
)
OF_TOPOLOGY = {
    "single": (),
    "sentinel": ("planned_failover", "master_lost", "replica_lagging"),
    "cluster": ("slot_migrated",),
}


def kill(child):
    child.wait_or_kill(0)
    child.start()
    assert child.read_announcement()


@contextmanager
def deployed(snapshot, folder, *, topology, flavour, seed, live=False, service_flags=()):
    """Two workers and two replicas of the service, whose Redis user has `+@all -@dangerous`."""
    with ExitStack() as undo:
        redis = undo.enter_context(TOPOLOGIES[topology](folder / "redis", flavour))
        settings = {
            "service_flags": ["--max-connection-age", 5, *service_flags],
            "worker_flags": ["--lease", LEASE, "--audit-nice", 0],
        }
        stack = undo.enter_context(
            running(snapshot, folder, live=live, redis=redis.url, port=free_port(), **settings)
        )
        replicas = undo.enter_context(Replicas(stack))
        replicas.add()
        yield Faults(redis, stack, replicas, folder, random.Random(seed))


class Faults:
    """Each method without an underscore, but for `in_turn`, is one."""

    def __init__(self, redis, stack, replicas, folder, rng):
        self.redis, self.stack, self.replicas = redis, stack, replicas
        self.folder, self.rng = folder, rng
        self.struck = Counter()
        self.damaged_audits = set()

    def in_turn(self, kinds, count, before_each):
        """Strike `count` times, with all the kinds in a random order and then again."""
        order = [kind for _ in range(count) for kind in self.rng.sample(kinds, len(kinds))]
        for kind in order[:count]:
            before_each()
            with (self.folder / "faults.log").open("a") as log:
                print(time.strftime("%T", time.gmtime()), kind, file=log)
            getattr(self, kind)()
            self.struck[kind] += 1

    def worker_killed(self):
        kill(self.rng.choice(self.stack.workers))

    def worker_paused(self):
        with stopped(self.rng.choice(self.stack.workers)):
            time.sleep(1.6 * LEASE)

    def worker_without_snapshot(self):
        other = self.folder / "other"
        if not other.exists():
            tables = datasets.synthetic(reviews=50, reviewers=30, products=3)
            build_reviews(**tables._asdict(), out=other)
        worker = start_another(self.stack.workers[0], "--snapshot", other)
        time.sleep(2 * LEASE)
        worker.send_signal()
        assert worker.wait_or_kill() == 0

    def compaction_killed(self):
        """It is struck at any stage, from its start to just after it has published."""

        longest_wait = 3.0

        def strike():
            nonlocal longest_wait
            process_id = eventually(self._running_compaction, seconds=180)
            start = time.monotonic()
            moment = start + self.rng.uniform(0, longest_wait)
            eventually(lambda: time.monotonic() > moment or not _is_running_descendant(process_id))
            if not _is_running_descendant(process_id):
                longest_wait = time.monotonic() - start  # About as long as a compaction takes.
                return False
            os.kill(process_id, signal.SIGKILL)
            return True

        eventually(strike, seconds=600)

    def service_killed(self):
        child = self.replicas.by_host[self._some_host()]
        child.wait_or_kill(0)
        self.redis.await_health()  # Without --wait, it would not start otherwise.
        kill(child)

    def service_frozen(self):
        with stopped(self.replicas.by_host[self._some_host()]):
            time.sleep(self.rng.uniform(2, 8))

    def service_replaced(self):
        old_host = self._some_host()
        self.replicas.add()
        self.replicas.retire(old_host)

    def burst_of_explains(self):
        statuses = explain_at_once(self._serving_address(), 2000, target_id="absent")
        # On a crowded machine the workers' short leases can run out, which fails calls by name.
        assert statuses.keys() <= {"NOT_FOUND", "UNAVAILABLE"}, statuses

    def proxy_set(self):
        address = self._serving_address()
        with socket.create_server(("127.0.0.1", 0)) as proxy:
            variables = {"https_proxy": f"http://127.0.0.1:{proxy.getsockname()[1]}"}
            with mock.patch.dict(os.environ, variables), Client(address) as client:
                assert client.get_snapshot().snapshot_id

    def redis_killed(self):
        self.redis.await_health()
        self.redis.master.restart()
        self.redis.await_health()

    def master_lost(self):
        self.redis.await_health()
        master = self.redis.master
        master.crash()
        eventually(lambda: self.redis.master is not master)
        master.restart()

    def planned_failover(self):
        self.redis.await_health()
        self.redis.fail_over(leader=self.rng.randrange(3))

    def replica_lagging(self):
        """Callers repeat their requests meanwhile."""
        self.redis.await_health()
        with stopped(self.rng.choice(self.redis.replicas).child):
            time.sleep(self.rng.uniform(0.5, 2.5) * DOWN_AFTER_SECONDS)

    def slot_migrated(self):
        self.redis.migrate_slot(half_way=lambda: time.sleep(self.rng.uniform(0, 4)))

    def command_denied(self):
        command = acl_name(self.rng.choice(SERVICE_COMMANDS + WORKER_COMMANDS))
        self.redis.set_rules(f"-{command}")
        time.sleep(1.5 * LEASE)
        self.redis.set_rules(f"+{command}")

    def idle_connections_closed(self):
        master = self.redis.master
        master.call("CONFIG", "SET", "timeout", 1)
        time.sleep(2.5)
        master.call("CONFIG", "SET", "timeout", 0)
        master.call("CLIENT", "KILL", "USER", USER)  # The busy ones too.

    def job_stream_lost(self):
        self.redis.master.call("DEL", Keys().audit_queue)

    def script_failing(self):
        """An audit of its own gets a key of the wrong type. It must fail, and no other."""
        self.redis.await_health()
        with Client(self._serving_address(), retry_for=60) as client:
            client.get_snapshot()  # Only after a first answer does it retry for long.
            audit_id = client.submit_audit(method="exact", size=8, budget=20_000).audit_id
            self.damaged_audits.add(audit_id)
            self.redis.master.call("SET", Keys().results(audit_id), "not a hash")
            ended = eventually(lambda: client.get_audit(audit_id, wait=1).error, seconds=300)
            assert "is a bug" in ended, ended

    def _some_host(self):
        return self.rng.choice(list(self.replicas.by_host))

    def _serving_address(self):
        address = self.replicas.direct_address(self._some_host())
        eventually(lambda: is_serving(address))
        return address

    def _running_compaction(self):
        """The id of the process that one of this stack's workers has started, while it runs."""
        for entry in events(self.stack, "compaction started")[-1:]:
            if _is_running_descendant(entry["pid"]):
                return entry["pid"]
        time.sleep(0.05)
        return None


def _is_running_descendant(process_id):
    """Whether it runs and descends from this run, which one with a reused id would not."""
    with suppress(OSError):
        state, parent = Path(f"/proc/{process_id}/stat").read_text().split(") ")[1].split()[:2]
        if state != "Z":
            return int(parent) == ancestor_of_forks() or _is_running_descendant(parent)
    return False
