"""Redis on loopback as one server, under Sentinel, or as a Cluster. All have the same methods.

The product logs in as USER, with the usual restricted ACL. The tests use the default user.
"""

import time
from contextlib import ExitStack, suppress

from graphexp.errors import GraphExpError
from graphexp.runtime.job_queue.connection.blocking import as_dict
from graphexp.runtime.job_queue.connection.keys import Keys
from tests.support.servers import Server, binary_of
from tests.support.tools import eventually, free_port

USER, PASSWORD = "graphexp", "password-of-the-test"
LOGIN = f"{USER}:{PASSWORD}@"
USUAL_RULES = "~* +@all -@dangerous"
DOWN_AFTER_SECONDS = 2
_SLOTS = 16384


class Topology(ExitStack):
    def __init__(self, folder, flavour, *, rules=USUAL_RULES):
        super().__init__()
        self._folder, self._binary, self._rules = folder, binary_of(flavour), rules
        self.servers = []

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.close()
            raise
        return self

    def _add_server(self, *settings):
        durable = "appendonly yes", "appendfsync always", "repl-diskless-sync-delay 0"
        user = f"user {USER} on >{PASSWORD} {self._rules}"
        server = Server(
            self._binary, self._folder / str(len(self.servers)), *durable, user, *settings
        )
        self.servers.append(self.enter_context(server))
        return server

    def set_rules(self, *rules):
        for server in self.servers:
            server.call("ACL", "SETUSER", USER, *rules)

    def await_health(self):
        pass


class OneServer(Topology):
    def _start(self):
        self.master = self._add_server()
        self.url = f"redis://{LOGIN}127.0.0.1:{self.master.port}"


class SentinelGroup(Topology):
    """A master, its replicas and three Sentinels. The URL names only the last of those."""

    def __init__(self, folder, flavour, *, replicas=2):
        super().__init__(folder, flavour)
        self._replica_count = replicas

    def _start(self):
        master = self._add_server()
        for _ in range(self._replica_count):
            self._add_server(f"replicaof 127.0.0.1 {master.port}")
        eventually(lambda: all(is_linked(replica) for replica in self.servers[1:]))
        watch = (
            f"sentinel monitor main 127.0.0.1 {master.port} 2",
            f"sentinel down-after-milliseconds main {1000 * DOWN_AFTER_SECONDS}",
            "sentinel failover-timeout main 5000",
        )
        self.sentinels = [
            self.enter_context(Server(self._binary, self._folder / f"sentinel{number}", *watch))
            for number in range(3)
        ]
        self.url = f"redis+sentinel://{LOGIN}127.0.0.1:{self.sentinels[-1].port}/main"
        self.await_health()

    @property
    def master(self):
        _host, port = self.sentinels[-1].call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
        return next(server for server in self.servers if server.port == int(port))

    @property
    def replicas(self):
        master = self.master
        return [server for server in self.servers if server is not master]

    def await_health(self):
        """Until every replica is in step with the master, and every Sentinel knows that."""

        def is_healthy():
            with suppress(GraphExpError):
                master = self.master
                are_linked = all(is_linked(replica, master) for replica in self.replicas)
                return are_linked and all(
                    self._sees_health(each, master) for each in self.sentinels
                )

        eventually(lambda: is_healthy() or time.sleep(0.1), seconds=120)

    def _sees_health(self, sentinel, master):
        seen = as_dict(sentinel.call("SENTINEL", "MASTER", "main"))
        replicas = [as_dict(each) for each in sentinel.call("SENTINEL", "REPLICAS", "main")]
        states = [(each[b"flags"], each[b"master-link-status"]) for each in replicas]
        return (
            (seen[b"flags"], int(seen[b"port"])) == (b"master", master.port)
            and seen[b"num-other-sentinels"] == b"2"
            and states == [(b"slave", b"ok")] * self._replica_count
        )

    def fail_over(self, leader=0):
        """A planned failover. It returns once the URL's Sentinel names the new master."""
        old_master = self.master
        self.sentinels[leader].call("SENTINEL", "FAILOVER", "main")
        eventually(lambda: self.master is not old_master)


class Cluster(Topology):
    """Three shards. The URL leaves out the one that has our slot at first."""

    def __init__(self, folder, flavour, *, rules=USUAL_RULES, replicated=False):
        super().__init__(folder, flavour, rules=rules)
        self._is_replicated = replicated

    def _start(self):
        buses = [free_port() for _ in range(6 if self._is_replicated else 3)]
        for bus in buses:
            self._add_server("cluster-enabled yes", f"cluster-port {bus}")
        self.shards, replicas = self.servers[:3], self.servers[3:]
        share = _SLOTS // 3 + 1
        for at, shard in enumerate(self.shards):
            shard.call("CLUSTER", "SET-CONFIG-EPOCH", at + 1)
            shard.call("CLUSTER", "ADDSLOTSRANGE", share * at, min(share * (at + 1), _SLOTS) - 1)
        for server in self.servers[1:]:
            server.call("CLUSTER", "MEET", "127.0.0.1", self.servers[0].port, buses[0])
        self.await_health()
        for replica, shard in zip(replicas, self.shards, strict=False):
            replica.call("CLUSTER", "REPLICATE", shard.call("CLUSTER", "MYID"))
        eventually(lambda: all(map(is_linked, replicas)))
        self._slot = self.shards[0].call("CLUSTER", "KEYSLOT", Keys().audit_queue)
        self.master = self.shards[self._slot // share]
        others = [f"127.0.0.1:{each.port}" for each in self.shards if each is not self.master]
        self.url = f"redis+cluster://{LOGIN}{','.join(others)}"

    def await_health(self):
        eventually(
            lambda: all(b"state:ok" in each.call("CLUSTER", "INFO") for each in self.servers)
        )

    def migrate_slot(self, *, half_way):
        """Move our slot to the next shard, by the steps of `redis-cli --cluster reshard`."""
        source, slot = self.master, self._slot
        target = self.shards[(self.shards.index(source) + 1) % len(self.shards)]
        source_id, target_id = (each.call("CLUSTER", "MYID") for each in (source, target))

        def move_keys(count):
            keys = source.call("CLUSTER", "GETKEYSINSLOT", slot, count)
            if keys:
                source.call("MIGRATE", "127.0.0.1", target.port, "", 0, 5000, "KEYS", *keys)
            return keys

        target.call("CLUSTER", "SETSLOT", slot, "IMPORTING", source_id)
        source.call("CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)
        move_keys(source.call("CLUSTER", "COUNTKEYSINSLOT", slot) // 2)
        half_way()
        while move_keys(10):
            pass
        for shard in dict.fromkeys([target, source, *self.shards]):
            shard.call("CLUSTER", "SETSLOT", slot, "NODE", target_id)
        self.master = target


def is_linked(replica, master=None):
    role, *details = replica.call("ROLE")
    is_connected = role == b"slave" and details[2] == b"connected"
    return is_connected and (master is None or details[1] == master.port)
