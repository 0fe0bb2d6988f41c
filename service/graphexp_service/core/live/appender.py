"""Sends events to the log. What gathers during one write goes out together in the next."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from graphexp.errors import GraphExpError, UnavailableError
from graphexp.runtime.job_queue.address import RedisAddress
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import AsyncLink
from graphexp.runtime.job_queue.server_check import WAIT_FOR_REPLICA
from graphexp.runtime.live_log.appending import Appended, Refusal, append_command, read_append_reply
from graphexp.runtime.live_log.candidates import Candidate
from graphexp.runtime.live_log.settings import LiveSettings


class _Waiting(NamedTuple):
    snapshot_id: str
    events: Sequence[Candidate]
    outcome: asyncio.Future[Appended | Refusal | GraphExpError]


class Appender:
    def __init__(self, address: RedisAddress, keys: Keys, settings: LiveSettings) -> None:
        self.has_replicas = False
        """If so, no event is acknowledged until a replica has it."""
        self.position = 0
        """The end of the log after this service's last append."""
        self._keys, self._settings = keys, settings
        self._link = AsyncLink(address)
        self._script_is_loaded = False
        self._outbox: list[_Waiting] = []
        self._outbox_filled = asyncio.Event()

    async def append(self, snapshot_id: str, events: Sequence[Candidate]) -> Appended | Refusal:
        """Append events that were checked against this snapshot. It is safe to repeat."""
        waiting = _Waiting(snapshot_id, events, asyncio.get_running_loop().create_future())
        self._outbox.append(waiting)
        self._outbox_filled.set()
        outcome = await waiting.outcome
        if isinstance(outcome, GraphExpError):
            raise outcome
        if isinstance(outcome, Appended):
            self.position = outcome.position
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
            await self._link.close()

    async def _outcomes(
        self, batch: list[_Waiting]
    ) -> Sequence[Appended | Refusal | GraphExpError]:
        # A connection that has worked may be from before a restart, and so gets a second try.
        attempts = 2 if self._script_is_loaded else 1
        for _ in range(attempts):
            try:
                return await self._write(batch)
            except GraphExpError as error:
                self._script_is_loaded, failure = False, error
        return [failure] * len(batch)

    async def _write(self, batch: list[_Waiting]) -> list[Appended | Refusal]:
        commands = []
        for snapshot_id, events, _ in batch:
            is_loaded, self._script_is_loaded = self._script_is_loaded, True
            commands.append(
                append_command(self._keys, self._settings, snapshot_id, events, is_loaded=is_loaded)
            )
        if not self.has_replicas:
            return [read_append_reply(reply) for reply in await self._link.pipeline(commands)]
        *replies, replicas_reached = await self._link.pipeline([*commands, WAIT_FOR_REPLICA])
        if not replicas_reached:
            raise UnavailableError("No replica of Redis has confirmed the events. Send them again.")
        return [read_append_reply(reply) for reply in replies]
