"""As `RedisConnection`, but for one asyncio task, and with many commands in a write."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import redis.asyncio.connection

from graphexp.errors import UnavailableError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.cluster import REDIRECTIONS
from graphexp.runtime.job_queue.connection.failures import (
    REDIS_ERRORS,
    as_our_error,
    is_outage,
    is_stale_connection,
)
from graphexp.runtime.job_queue.connection.script import Command
from graphexp.runtime.job_queue.connection.sentinels import Endpoint
from graphexp.runtime.job_queue.connection.wire import OnReply, Wire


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
        self._wire: Wire | None = None
        # During a migration, the shared pool's threads may all be waiting for its end.
        self._routing_thread = ThreadPoolExecutor(1)

    async def pipeline(self, commands: Sequence[Command]) -> list[Any]:
        """Send the commands in one write, and return their replies."""
        if self._connection is not None and self.server != self.address.server:
            await self.close()
            if self._reports_gaps:
                raise UnavailableError(f"Redis at {self.address} has moved; try again.")
        is_reused = self._wire is not None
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

    def send_if_idle(self, packed_command: bytes, on_reply: OnReply) -> bool:
        """Send a command at once, if the connection is open and has no other under way.

        This is the cheap way, and it mends nothing. If it returns False, or `on_reply` gets an
        exception, give the command to `pipeline`, which connects, follows our keys or raises.
        """
        wire = self._wire
        if wire is None or wire.awaited or self.server != self.address.server:
            return False
        wire.send(packed_command, on_reply)
        return True

    async def close(self) -> None:
        connection, self._connection, self._wire = self._connection, None, None
        if connection is not None:
            await connection.disconnect(nowait=True)

    async def _send(self, commands: Sequence[Command]) -> list[Any]:
        wire = self._wire or await self._connect()
        replies: list[Any] = []
        all_replied = asyncio.Event()

        def collect(reply: Any) -> None:
            replies.append(reply)
            if len(replies) == len(commands):
                all_replied.set()

        if commands:
            wire.send(b"".join(self._connection.pack_commands(commands)), collect, len(commands))
            await all_replied.wait()
        for index, reply in enumerate(replies):
            if isinstance(reply, REDIRECTIONS):
                routing = self._routing_thread.submit(self.address.route, commands[index])
                replies[index] = await asyncio.wrap_future(routing)
            elif isinstance(reply, Exception):
                raise reply
        return replies

    async def _connect(self) -> Wire:
        self.server = await asyncio.to_thread(self.address.locate)
        self._connection = self.address.new_connection(redis.asyncio.connection, self.server)
        await self._connection.connect()
        self._wire = Wire(self._connection._writer.transport, self.address.socket_timeout)
        return self._wire
