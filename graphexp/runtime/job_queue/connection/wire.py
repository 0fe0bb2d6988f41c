"""Commands and replies on an open asyncio connection, with no task or timer for each.

redis-py connects and logs in. Its streams would then cost more than all else that the service does
for an explain, so this protocol takes the connection over.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any

import hiredis
from redis import exceptions
from redis.connection import DefaultParser

OnReply = Callable[[Any], None]
"""Called with a command's reply, or with the error of redis-py's that stands in for it."""

_INCOMPLETE = object()


class Wire(asyncio.Protocol):
    """It ends the connection if a reply takes longer than `timeout` seconds."""

    def __init__(self, transport: asyncio.Transport, timeout: float) -> None:
        self.failure: exceptions.RedisError | None = None
        """Why the connection has ended, if it has."""
        self.awaited: deque[OnReply] = deque()
        """For each command that has no reply yet, in order."""
        self._transport = transport
        self._timeout = timeout
        self._loop = asyncio.get_running_loop()
        self._parser = hiredis.Reader(
            protocolError=exceptions.InvalidResponse,
            replyError=DefaultParser.parse_error,
            notEnoughData=_INCOMPLETE,
        )
        self._silent_since = 0.0
        self._watchdog: asyncio.TimerHandle | None = None
        transport.set_protocol(self)

    def send(self, packed_commands: bytes, on_reply: OnReply, count: int = 1) -> None:
        """Write `count` commands. `on_reply` is called exactly once for each."""
        if self.failure is None and self._transport.is_closing():
            self.connection_lost(None)
        if self.failure is not None:
            for _ in range(count):
                on_reply(self.failure)
            return
        self._transport.write(packed_commands)
        if not self.awaited:
            self._silent_since = self._loop.time()
        self.awaited.extend([on_reply] * count)
        if self._watchdog is None:
            self._watchdog = self._loop.call_later(self._timeout, self._check_silence)

    def data_received(self, data: bytes) -> None:
        self._parser.feed(data)
        while self.awaited:
            try:
                reply = self._parser.gets()
            except exceptions.InvalidResponse as error:
                self._fail(error)
                return
            if reply is _INCOMPLETE:
                self._silent_since = self._loop.time()
                return
            self.awaited.popleft()(reply)

    def connection_lost(self, error: Exception | None) -> None:
        self._fail(exceptions.ConnectionError(str(error or "Connection closed by server.")))

    def _check_silence(self) -> None:
        self._watchdog = None
        if not self.awaited:
            return
        seconds_left = self._silent_since + self._timeout - self._loop.time()
        if seconds_left > 0:
            self._watchdog = self._loop.call_later(seconds_left, self._check_silence)
        else:
            self._fail(exceptions.TimeoutError())

    def _fail(self, error: exceptions.RedisError) -> None:
        if self.failure is not None:
            return
        self.failure = error
        if self._watchdog is not None:
            self._watchdog.cancel()
        self._transport.abort()
        while self.awaited:
            self.awaited.popleft()(error)
