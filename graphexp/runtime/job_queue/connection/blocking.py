"""One blocking connection to Redis, which follows our keys from server to server.

It is a bare connection of redis-py's: no pool, and no reshaping of replies. A command that fails
may or may not have run, so every caller's commands are safe to repeat.
"""

from typing import Any

import redis.connection
from redis import exceptions

from graphexp.errors import GraphExpError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.cluster import REDIRECTIONS
from graphexp.runtime.job_queue.connection.failures import (
    REDIS_ERRORS,
    as_our_error,
    is_outage,
    is_stale_connection,
)
from graphexp.runtime.job_queue.connection.script import (
    Argument,
    ArgumentValue,
    Command,
    NamedKeys,
    Script,
    packed,
)
from graphexp.runtime.job_queue.connection.sentinels import Endpoint


class RedisConnection:
    """For use by one thread."""

    def __init__(self, address: RedisAddress) -> None:
        self.address = address
        self.server: Endpoint | None = None
        """The one that it is connected to, or last was."""
        self.last_carrier: object | None = None
        """The connection that carried the last command; None if a Cluster redirected that."""
        self._connection: Any = None

    def call(self, *command: Argument) -> Any:
        """Send one command, and return Redis's reply as it came."""
        try:
            return self._send(command)
        except REDIS_ERRORS as error:
            raise self._failure(error, f"the command {command[0]!s}") from None

    def run(self, script: Script, keys: NamedKeys, **arguments: ArgumentValue) -> Any:
        """Run a script with the keys and the arguments that its file declares."""
        words = script.in_order(keys, arguments)
        try:
            try:
                return self._send(("EVALSHA", script.digest, *words))
            except exceptions.NoScriptError:
                return self._send(("EVAL", script.source, *words))
        except REDIS_ERRORS as error:
            raise self._failure(error, f"the script {script.name}.lua") from None

    def close(self) -> None:
        if self._connection is not None:
            self._connection.disconnect()
            self._connection = None

    def _send(self, command: Command) -> Any:
        if self.server != self.address.server:
            self.close()
        is_reused = self._connection is not None
        if not is_reused:
            self.server = self.address.locate()
            self._connection = self.address.new_connection(redis.connection, self.server)
        self.last_carrier = self._connection
        try:
            self._write(command)
            return self._connection.read_response()
        except REDIRECTIONS:
            self.last_carrier = None
            return self.address.route(command)
        except REDIS_ERRORS as error:
            if not (is_reused and is_stale_connection(error)):
                raise
        self.close()
        return self._send(command)

    def _write(self, command: Command) -> None:
        try:
            packed_command = packed(command)
        except TypeError:  # redis-py converts more types, and names the one that it cannot.
            self._connection.send_command(*command)
        else:
            self._connection.send_packed_command([packed_command])

    def _failure(self, error: Exception, what_was_sent: str) -> GraphExpError:
        if is_outage(error):
            self.close()
            self.address.note_outage(self.server)
        return as_our_error(error, str(self.address), what_was_sent)


def as_dict(names_and_values: list[Any]) -> dict[Any, Any]:
    """A reply in which names and values alternate, as a dictionary."""
    return dict(zip(names_and_values[::2], names_and_values[1::2], strict=True))
