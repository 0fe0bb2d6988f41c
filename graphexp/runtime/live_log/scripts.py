"""Every change to the live graph's state is one atomic script. This gives them their keys."""

from typing import Any

from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.script import ArgumentValue, Command, Script

LOG_VERSION = 2
"""Of the head, the log, the changes and the journal."""


class LiveScript:
    """A script that includes `lua/live/head.lua`."""

    def __init__(self, name: str, **constants: str | int) -> None:
        self._script = Script(f"live/{name}", **constants)

    def run(self, redis: RedisConnection, keys: Keys, **arguments: ArgumentValue) -> Any:
        return redis.run(self._script, keys.live, **arguments)

    def command(self, keys: Keys, **arguments: ArgumentValue) -> Command:
        """The same as a command for a pipeline.

        It carries the source, which is small beside its events, so that no server can lack it.
        """
        return "EVAL", self._script.source, *self._script.in_order(keys.live, arguments)
