"""One connection to Redis, made again after any failure.

These are redis-py's bare connections: no pool, no retries and no reshaping of replies. A command
that fails may or may not have run, so every caller's commands are safe to repeat.
"""

import asyncio
from collections.abc import Sequence
from typing import Any

import redis.asyncio.connection
import redis.connection
from redis import exceptions

from graphexp.errors import GraphExpError, InputError, LimitError, UnavailableError
from graphexp.runtime.job_queue.address import RedisAddress
from graphexp.runtime.job_queue.script import Argument, ArgumentValue, NamedKeys, Script

Command = Sequence[Argument]


class NoGroupError(UnavailableError):
    """A stream or its consumer group is gone, as after a restart without persistence."""


class Link:
    """A blocking connection, for use by one thread."""

    def __init__(self, address: RedisAddress) -> None:
        self.address = address
        self._connection: Any = None

    def call(self, *command: Argument) -> Any:
        """Send one command, and return Redis's reply as it came."""
        try:
            return self._send(command)
        except (exceptions.RedisError, OSError) as error:
            raise self._close_after(error) from None

    def run(self, script: Script, keys: NamedKeys, **arguments: ArgumentValue) -> Any:
        """Run a script with the keys and the arguments that its file declares."""
        words = script.in_order(keys, arguments)
        try:
            try:
                return self._send(("EVALSHA", script.digest, *words))
            except exceptions.NoScriptError:
                return self._send(("EVAL", script.source, *words))
        except (exceptions.RedisError, OSError) as error:
            raise self._close_after(error) from None

    def close(self) -> None:
        if self._connection is not None:
            self._connection.disconnect()
            self._connection = None

    def _send(self, command: Command, redirects_left: int = 2) -> Any:
        if self._connection is None:
            self._connection = _new_connection(
                redis.connection, self.address, self.address.connection_options()
            )
        try:
            self._connection.send_command(*command)
            return self._connection.read_response()
        except exceptions.MovedError as error:
            if not redirects_left:
                raise
            self.address.follow_redirection(error.host, error.port)
            self.close()
            return self._send(command, redirects_left - 1)

    def _close_after(self, error: Exception) -> GraphExpError:
        self.close()
        return _as_our_error(self.address, error)


class AsyncLink:
    """A connection for one asyncio task. It follows a Cluster's redirection at the next call."""

    def __init__(self, address: RedisAddress) -> None:
        self.address = address
        self._connection: Any = None
        self._timeout = 0.0

    async def pipeline(self, commands: Sequence[Command]) -> list[Any]:
        """Send the commands in one write, and return their replies."""
        if self._connection is None:
            options = await asyncio.to_thread(self.address.connection_options)
            # One timeout below is much cheaper than redis-py's, which start a task for each write.
            self._timeout = options["socket_timeout"]
            options["socket_timeout"] = None
            self._connection = _new_connection(redis.asyncio.connection, self.address, options)
        connection = self._connection
        try:
            async with asyncio.timeout(self._timeout):
                await connection.send_packed_command(connection.pack_commands(commands))
                return [await connection.read_response() for _ in commands]
        except (exceptions.RedisError, OSError) as error:
            await self.close()
            raise _as_our_error(self.address, error) from None

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            await connection.disconnect(nowait=True)


def as_dict(names_and_values: list[Any]) -> dict[Any, Any]:
    """A reply in which names and values alternate, as a dictionary."""
    return dict(zip(names_and_values[::2], names_and_values[1::2], strict=True))


def _new_connection(module: Any, address: RedisAddress, options: dict[str, Any]) -> Any:
    try:
        return getattr(module, address.connection_class_name)(**options)
    except TypeError as error:
        raise InputError(f"The Redis URL has an unknown option; remove it ({error}).") from None


def _as_our_error(address: RedisAddress, error: Exception) -> GraphExpError:
    if "NOGROUP" in str(error):
        return NoGroupError(f"A queue in Redis at {address} was lost; try again.")
    if isinstance(error, exceptions.AuthenticationError):
        return UnavailableError(f"Redis at {address} refused the password, or needs one. Check it.")
    if isinstance(error, exceptions.OutOfMemoryError):
        return LimitError("Redis has reached its maxmemory. Raise it, or shorten --result-ttl.")
    if isinstance(error, exceptions.MovedError):
        address.follow_redirection(error.host, error.port)
    else:
        address.try_next_host()
    # Redis quotes a rejected command's arguments, which may be a password or a user's text.
    reason = str(error).split(", with args")[0][:200].rstrip(".") or "no answer in time"
    return UnavailableError(
        f"Redis at {address} is unreachable or not serving ({reason}). Start it, or check --redis."
    )
