"""Leaves to redis-py the commands that a Cluster's node redirects.

Our keys share a slot, so a command goes straight to that slot's owner. Only while the slot moves,
or when its owner is not known, is there anything to route.
"""

import math
import time
from collections.abc import Sequence
from typing import Any

from redis import Redis, exceptions
from redis.backoff import NoBackoff
from redis.cluster import ClusterNode, RedisCluster
from redis.retry import Retry

from graphexp.runtime.job_queue.connection.script import Command
from graphexp.runtime.job_queue.connection.sentinels import Endpoint

REDIRECTIONS = exceptions.AskError, exceptions.TryAgainError
"""MOVED is a kind of `AskError`."""
MIGRATION_PATIENCE_SECONDS = 60

_RECENT_SECONDS = 2
_READ_BY_REDIS_PY = ("CLUSTER", "COMMAND")


class _RawCluster(RedisCluster):  # type: ignore[misc, unused-ignore]
    """Returns the replies to our commands as they came, as a bare connection does."""

    def get_redis_connection(self, node: ClusterNode) -> Redis:
        client = super().get_redis_connection(node)
        for command in list(client.response_callbacks):
            if not command.startswith(_READ_BY_REDIS_PY):
                client.response_callbacks.pop(command, None)
        return client


class Router:
    """Safe to share between threads. Its methods raise redis-py's errors."""

    def __init__(self, nodes: Sequence[Endpoint], options: dict[str, Any]) -> None:
        self._cluster: Any = _RawCluster(  # type: ignore[abstract, unused-ignore]
            startup_nodes=[ClusterNode(*node) for node in nodes],  # type: ignore[no-untyped-call]
            dynamic_startup_nodes=False,
            require_full_coverage=False,
            retry=Retry(NoBackoff(), 0),
            **options,
        )
        self._slot: int | None = None
        self._held_up_at = -math.inf

    @property
    def owner(self) -> Endpoint | None:
        """The node that has our slot, as last heard. None until a command has been routed."""
        if self._slot is None:
            return None
        node = self._cluster.nodes_manager.get_node_from_slot(self._slot)
        return node.host, node.port

    @property
    def is_migrating(self) -> bool:
        return time.monotonic() - self._held_up_at < _RECENT_SECONDS

    def read_slot_map(self) -> None:
        self._cluster.nodes_manager.initialize()

    def send(self, command: Command) -> Any:
        """Return the command's reply, from whichever node can give it.

        While a slot migrates, no node runs a script unless it has every one of the script's keys.
        redis-py gives up on that within a second, and this waits for the migration's end.
        """
        self._slot = self._cluster.determine_slot(*command)
        deadline = time.monotonic() + MIGRATION_PATIENCE_SECONDS
        while True:
            try:
                return self._cluster.execute_command(*command)
            except exceptions.ClusterError as error:
                if isinstance(error, exceptions.ClusterDownError):
                    raise
                self._held_up_at = time.monotonic()
                if self._held_up_at > deadline:
                    raise exceptions.TryAgainError("its slot is stuck in a migration") from None
