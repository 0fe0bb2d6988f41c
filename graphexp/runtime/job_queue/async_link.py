"""As `Link`, but for one asyncio task, and with many commands in a write."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import redis.asyncio.connection
from redis import exceptions

from graphexp.errors import UnavailableError
from graphexp.runtime.job_queue.address import RedisAddress
from graphexp.runtime.job_queue.cluster import REDIRECTIONS
from graphexp.runtime.job_queue.failures import (
    REDIS_ERRORS,
    as_our_error,
    is_outage,
    is_stale_connection,
)
from graphexp.runtime.job_queue.script import Command
from graphexp.runtime.job_queue.sentinels import Endpoint


class AsyncLink:
    """Give `reports_gaps` if the caller must know of each break between two connections.

    The link then raises where it would otherwise connect again in silence.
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
            # One timeout below is much cheaper than redis-py's, which start a task for each write.
            self._connection = self.address.new_connection(
                redis.asyncio.connection, self.server, socket_timeout=None
            )
        async with asyncio.timeout(self.address.socket_timeout):
            await self._connection.send_packed_command(self._connection.pack_commands(commands))
            replies = [await self._read_reply_or_error() for _ in commands]
        for index, reply in enumerate(replies):
            if isinstance(reply, REDIRECTIONS):
                routing = self._routing_thread.submit(self.address.route, commands[index])
                replies[index] = await asyncio.wrap_future(routing)
            elif isinstance(reply, exceptions.ResponseError):
                raise reply
        return replies

    async def _read_reply_or_error(self) -> Any:
        """Every reply is read, so that the connection is still of use after an error."""
        try:
            return await self._connection.read_response()
        except exceptions.ResponseError as error:
            return error
