"""Sends explain jobs to the queue and hands the replies to whoever waits for them.

One task writes and one reads, each on one connection, however many calls are in flight. The writer
sends whatever has gathered since its last write, which batches under load and adds no wait without.
"""

import asyncio
import itertools
import uuid
from collections.abc import Callable, Sequence
from typing import NamedTuple

from graphexp.common.options import Target
from graphexp.errors import DeadlineError, GraphExpError
from graphexp.runtime.job_queue.address import BLOCK_SECONDS, RedisAddress
from graphexp.runtime.job_queue.explains import (
    MAX_WAIT_SECONDS,
    Answer,
    ExplainJob,
    Question,
    enqueue_command,
    read_reply,
)
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import AsyncLink, Command
from graphexp_service.calls import Call

_DEFAULT_WAIT_SECONDS = 30
_RETRY_SECONDS = 0.1

Deliver = Callable[[list[Answer]], None]


class _Ticket(NamedTuple):
    deliver: Deliver
    targets: int
    timer: asyncio.TimerHandle


class Dispatcher:
    def __init__(self, address: RedisAddress, keys: Keys) -> None:
        self._keys, self._name = keys, uuid.uuid4().hex
        self._writer, self._reader = AsyncLink(address), AsyncLink(address)
        self._numbers = itertools.count()
        self._tickets: dict[int, _Ticket] = {}
        self._outbox: list[Command] = []
        self._wake = asyncio.Event()
        self._reconnect = False

    def send(
        self, call: Call, question: Question, targets: Sequence[Target], deliver: Deliver
    ) -> None:
        """`deliver` is called exactly once, with an answer or an error for each target."""
        left = call.context.time_remaining()
        wait = _DEFAULT_WAIT_SECONDS if left is None else min(left, MAX_WAIT_SECONDS)
        number = next(self._numbers)
        timer = asyncio.get_running_loop().call_later(wait, self._expire, number)
        self._tickets[number] = _Ticket(deliver, len(targets), timer)
        job = ExplainJob(
            question, targets, self._name, number, int(1000 * wait), call.request_id, call.traced
        )
        self._outbox.append(enqueue_command(self._keys, job))
        self._wake.set()

    async def run(self) -> None:
        try:
            await asyncio.gather(self._write(), self._read())
        finally:
            await self._writer.close()
            await self._reader.close()

    async def _write(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            if self._reconnect:
                self._reconnect = False
                await self._writer.close()
            commands, self._outbox = self._outbox, []
            try:
                if commands:
                    await self._writer.pipeline(commands)
            except GraphExpError as error:
                self._fail_all(error)

    async def _read(self) -> None:
        command = "BLMPOP", BLOCK_SECONDS, 1, self._keys.replies(self._name), "LEFT", "COUNT", 64
        while True:
            try:
                (popped,) = await self._reader.pipeline([command])
            except GraphExpError as error:
                # Jobs or replies may be lost, and explains are safe for the caller to repeat.
                self._fail_all(error)
                self._reconnect = True
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            for number, answers in map(read_reply, popped[1] if popped else ()):
                if ticket := self._tickets.pop(number, None):  # Else it is late, or a repeat.
                    ticket.timer.cancel()
                    ticket.deliver(answers)
            await asyncio.sleep(0)  # The callers' answers go out before the next read does.

    def _expire(self, number: int) -> None:
        self._fail(
            number, DeadlineError("No worker answered in time. Allow longer, or add workers.")
        )

    def _fail_all(self, error: GraphExpError) -> None:
        self._outbox = []
        for number in list(self._tickets):
            self._fail(number, error)

    def _fail(self, number: int, error: GraphExpError) -> None:
        ticket = self._tickets.pop(number)
        ticket.timer.cancel()
        ticket.deliver([error] * ticket.targets)
