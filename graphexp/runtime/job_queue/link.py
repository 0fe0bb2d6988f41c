"""One connection to Redis, made again after any failure.

These are redis-py's bare connections: no pool, no retries and no reshaping of replies. A command
that fails may or may not have run, so every caller's commands are safe to repeat.
"""

import asyncio
import hashlib
from collections.abc import Sequence
from typing import Any

import redis.asyncio.connection
import redis.connection
from redis import exceptions

from graphexp.errors import GraphExpError, InputError, LimitError, UnavailableError
from graphexp.runtime.job_queue.address import RedisAddress

Argument = str | bytes | int | float
Command = Sequence[Argument]


class NoGroupError(UnavailableError):
    """A stream or its consumer group is gone, as after a restart without persistence."""


class Script:
    def __init__(self, source: str) -> None:
        self.source = source
        self.digest = hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest()


class Link:
    """For one thread."""

    def __init__(self, address: RedisAddress) -> None:
        self.address = address
        self._connection: Any = None

    def call(self, *command: Argument) -> Any:
        try:
            return self._send(command)
        except (exceptions.RedisError, OSError) as error:
            raise self._failed(error) from None

    def run(self, script: Script, keys: Sequence[str], *arguments: Argument) -> Any:
        tail = (len(keys), *keys, *arguments)
        try:
            try:
                return self._send(("EVALSHA", script.digest, *tail))
            except exceptions.NoScriptError:
                return self._send(("EVAL", script.source, *tail))
        except (exceptions.RedisError, OSError) as error:
            raise self._failed(error) from None

    def close(self) -> None:
        if self._connection is not None:
            self._connection.disconnect()
            self._connection = None

    def _send(self, command: Command, redirects: int = 2) -> Any:
        if self._connection is None:
            self._connection = _connection(redis.connection, self.address, self.address.locate())
        try:
            self._connection.send_command(*command)
            return self._connection.read_response()
        except exceptions.MovedError as error:
            if not redirects:
                raise
            self.address.moved(error.host, error.port)
            self.close()
            return self._send(command, redirects - 1)

    def _failed(self, error: Exception) -> GraphExpError:
        self.close()
        return _explained(self.address, error)


class AsyncLink:
    """For one task. It follows a Cluster's redirection at the next call."""

    def __init__(self, address: RedisAddress) -> None:
        self.address = address
        self._connection: Any = None
        self._timeout = 0.0

    async def pipeline(self, commands: Sequence[Command]) -> list[Any]:
        if self._connection is None:
            options = await asyncio.to_thread(self.address.locate)
            # One timeout below is much cheaper than redis-py's, which start a task for each write.
            self._timeout, options["socket_timeout"] = options["socket_timeout"], None
            self._connection = _connection(redis.asyncio.connection, self.address, options)
        connection = self._connection
        try:
            async with asyncio.timeout(self._timeout):
                await connection.send_packed_command(connection.pack_commands(commands))
                return [await connection.read_response() for _ in commands]
        except (exceptions.RedisError, OSError) as error:
            await self.close()
            raise _explained(self.address, error) from None

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            await connection.disconnect(nowait=True)


def _connection(module: Any, address: RedisAddress, options: dict[str, Any]) -> Any:
    try:
        return getattr(module, address.transport)(**options)
    except TypeError as error:
        raise InputError(f"The Redis URL has an unknown option; remove it ({error}).") from None


def _explained(address: RedisAddress, error: Exception) -> GraphExpError:
    if "NOGROUP" in str(error):
        return NoGroupError(f"A queue in Redis at {address} was lost; try again.")
    if isinstance(error, exceptions.AuthenticationError):
        return UnavailableError(f"Redis at {address} refused the password, or needs one. Check it.")
    if isinstance(error, exceptions.OutOfMemoryError):
        return LimitError("Redis has reached its maxmemory. Raise it, or shorten --result-ttl.")
    if isinstance(error, exceptions.MovedError):
        address.moved(error.host, error.port)
    else:
        address.lost()
    # Redis quotes a rejected command's arguments, which may be a password or a user's text.
    reason = str(error).split(", with args")[0][:200].rstrip(".") or "no answer in time"
    return UnavailableError(
        f"Redis at {address} is unreachable or not serving ({reason}). Start it, or check --redis."
    )
