"""As `RedisConnection`, but for one asyncio task, and with many commands in a write."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import redis.asyncio.connection
from redis import exceptions

from graphexp.errors import UnavailableError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.cluster import REDIRECTIONS
from graphexp.runtime.job_queue.connection.failures import (
    REDIS_ERRORS,
    as_our_error,
    is_outage,
    is_stale_connection,
)
from graphexp.runtime.job_queue.connection.script import Command, packed
from graphexp.runtime.job_queue.connection.sentinels import Endpoint


class AsyncRedisConnection:
    """Give `reports_gaps` if the caller must know of each break between two connections.

    It then raises where it would otherwise connect again in silence.
    """

    def __init__(self, address: RedisAddress, *, reports_gaps: bool = False) -> None:
        self.address = address
        self.server: Endpoint | None = None
        """The one that it is connected to, or last was."""
        self._reports_gaps = reports_gaps
        self._connection: Any = None
        # During a migration, the shared pool's threads may all be waiting for its end.
        self._routing_thread = ThreadPoolExecutor(1)

    async def pipeline(self, commands: Sequence[Command]) -> list[Any]:
        """Send the commands in one write, and return their replies."""
        if self._connection is not None and self.server != self.address.server:
            await self.close()
            if self._reports_gaps:
                raise UnavailableError(f"Redis at {self.address} has moved; try again.")
        is_reused = self._connection is not None
        try:
            return await self._send(commands)
        except REDIS_ERRORS as error:
            if is_outage(error):
                await self.close()
                if is_reused and is_stale_connection(error) and not self._reports_gaps:
                    return await self.pipeline(commands)
                await asyncio.to_thread(self.address.note_outage, self.server)
            sent = f"the command {commands[0][0]!s}"
            raise as_our_error(error, str(self.address), sent) from None

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            await connection.disconnect(nowait=True)

    async def _send(self, commands: Sequence[Command]) -> list[Any]:
        if self._connection is None:
            self.server = await asyncio.to_thread(self.address.locate)
            # With a timeout of its own, redis-py would start a task for every write.
            self._connection = self.address.new_connection(
                redis.asyncio.connection, self.server, socket_timeout=None
            )
        async with asyncio.timeout(self.address.socket_timeout):
            await self._connection.send_packed_command(b"".join(map(packed, commands)))
            replies = [await self._read_reply() for _ in commands]
        for index, reply in enumerate(replies):
            if isinstance(reply, REDIRECTIONS):
                routing = self._routing_thread.submit(self.address.route, commands[index])
                replies[index] = await asyncio.wrap_future(routing)
            elif isinstance(reply, Exception):
                raise reply
        return replies

    async def _read_reply(self) -> Any:
        """Return a command's error as its reply, since the later replies must be read too."""
        try:
            return await self._connection.read_response()
        except exceptions.ResponseError as error:
            return error
