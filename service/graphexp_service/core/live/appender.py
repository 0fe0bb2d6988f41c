"""Sends events to the log. What gathers during one write goes out together in the next."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from graphexp.engine.live.admission import Admission
from graphexp.errors import GraphExpError, UnavailableError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.asynchronous import AsyncRedisConnection
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.replication import confirm, may_have_replicas
from graphexp.runtime.live_log.appending import Appended, Refusal, append_command, read_append_reply
from graphexp.runtime.live_log.candidates import Candidate
from graphexp.runtime.live_log.settings import LiveSettings

WithRedis = Callable[[Callable[[RedisConnection], Any]], Awaitable[Any]]
"""Runs an action on a connection to Redis, in a thread."""


class _Waiting(NamedTuple):
    admission: Admission
    events: Sequence[Candidate]
    outcome: asyncio.Future[Appended | Refusal | GraphExpError]


class Appender:
    def __init__(
        self, address: RedisAddress, keys: Keys, settings: LiveSettings, with_redis: WithRedis
    ) -> None:
        self.position = 0
        """The furthest that this service has seen the log reach."""
        self._keys, self._settings = keys, settings
        self._redis = AsyncRedisConnection(address)
        self._with_redis = with_redis
        self._outbox: list[_Waiting] = []
        self._outbox_filled = asyncio.Event()

    async def append(self, admission: Admission, events: Sequence[Candidate]) -> Appended | Refusal:
        """Append events that were checked against this admission. It is safe to repeat."""
        waiting = _Waiting(admission, events, asyncio.get_running_loop().create_future())
        self._outbox.append(waiting)
        self._outbox_filled.set()
        outcome = await waiting.outcome
        if isinstance(outcome, GraphExpError):
            raise outcome
        if isinstance(outcome, Appended):
            self.position = max(self.position, outcome.position)
        return outcome

    async def run(self) -> None:
        """Write until cancelled."""
        try:
            while True:
                await self._outbox_filled.wait()
                self._outbox_filled.clear()
                batch, self._outbox = self._outbox, []
                for waiting, outcome in zip(batch, await self._outcomes(batch), strict=True):
                    if not waiting.outcome.done():  # Otherwise its caller has gone.
                        waiting.outcome.set_result(outcome)
        finally:
            await self._redis.close()

    async def _outcomes(
        self, batch: list[_Waiting]
    ) -> Sequence[Appended | Refusal | GraphExpError]:
        for _ in range(2):  # After a failover, the second try goes to the new master.
            try:
                return await self._write(batch)
            except GraphExpError as error:
                failure = error
                if not isinstance(error, UnavailableError):
                    break
        return [failure] * len(batch)

    async def _write(self, batch: list[_Waiting]) -> list[Appended | Refusal]:
        commands = [
            append_command(
                self._keys, self._settings, waiting.admission, self.position, waiting.events
            )
            for waiting in batch
        ]
        replies = await self._redis.pipeline(commands)
        outcomes = [read_append_reply(reply) for reply in replies]
        # Repeats need this too, since the call that brought them first may not have got so far.
        has_receipts = any(isinstance(outcome, Appended) for outcome in outcomes)
        if has_receipts and may_have_replicas(self._redis.address):
            await self._with_redis(partial(confirm, keys=self._keys, server=self._redis.server))
        return outcomes
