"""Sends explain jobs to the queue and hands the replies to whoever waits for them.

One connection writes and one reads, however many calls are in flight. The writer sends whatever has
gathered since its last write, so that jobs go out in batches under load.

After a break in the reader's connection, jobs or replies may be lost, so the unanswered jobs are
sent again.
"""

import asyncio
import itertools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from graphexp.common.options import Target
from graphexp.errors import DeadlineError, GraphExpError, UnavailableError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.asynchronous import AsyncRedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.script import Command
from graphexp.runtime.job_queue.jobs.explain_jobs import MAX_WAIT_SECONDS, ExplainJob, Question
from graphexp.runtime.job_queue.jobs.job import enqueue_command
from graphexp.runtime.job_queue.jobs.replies import (
    Answer,
    read_reply,
    replies_in,
    take_replies_command,
)
from graphexp_service.core.call import Call

_DEFAULT_WAIT_SECONDS = 30
_RETRY_SECONDS = 0.1
_MOST_RESENDS = 3

OnAnswers = Callable[[list[Answer]], None]


@dataclass(slots=True)
class _WaitingJob:
    command: Command
    on_answers: OnAnswers
    target_count: int
    timer: asyncio.TimerHandle
    """It fails the job at its deadline."""
    resends: int = 0


class Dispatcher:
    def __init__(self, address: RedisAddress, keys: Keys) -> None:
        self._keys = keys
        self._service_name = uuid.uuid4().hex
        self._writer = AsyncRedisConnection(address)
        self._reader = AsyncRedisConnection(address, reports_gaps=True)
        self._tickets = itertools.count()
        self._waiting: dict[int, _WaitingJob] = {}
        self._outbox: list[Command] = []
        self._outbox_filled = asyncio.Event()

    def send(
        self,
        question: Question,
        targets: Sequence[Target],
        call: Call,
        on_answers: OnAnswers,
        min_position: int,
    ) -> None:
        """Queue one job. `on_answers` is called exactly once, with an answer for each target."""
        seconds_left = call.seconds_left()
        if seconds_left is None:
            wait_seconds: float = _DEFAULT_WAIT_SECONDS
        else:
            wait_seconds = min(seconds_left, MAX_WAIT_SECONDS)
        ticket = next(self._tickets)
        job = ExplainJob(
            question=question,
            targets=targets,
            service=self._service_name,
            ticket=ticket,
            wait_ms=int(1000 * wait_seconds),
            request_id=call.request_id,
            traced=call.traced,
            min_position=min_position,
        )
        command = enqueue_command(self._keys, job)
        timer = asyncio.get_running_loop().call_later(wait_seconds, self._expire, ticket)
        self._waiting[ticket] = _WaitingJob(command, on_answers, len(targets), timer)
        self._outbox.append(command)
        self._outbox_filled.set()

    async def run(self) -> None:
        """Write jobs and read replies, until cancelled."""
        try:
            await asyncio.gather(self._write_jobs(), self._read_replies())
        finally:
            await self._writer.close()
            await self._reader.close()

    async def _write_jobs(self) -> None:
        while True:
            await self._outbox_filled.wait()
            self._outbox_filled.clear()
            commands, self._outbox = self._outbox, []
            try:
                if commands:
                    await self._writer.pipeline(commands)
            except GraphExpError as error:
                self._fail_all(error)

    async def _read_replies(self) -> None:
        take_replies = take_replies_command(self._keys, self._service_name)
        while True:
            try:
                (popped,) = await self._reader.pipeline([take_replies])
            except GraphExpError as error:
                self._resend_all(error)
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            for reply in replies_in(popped):
                self._answer(*read_reply(reply))
            await asyncio.sleep(0)  # The callers' answers go out before the next read does.

    def _answer(self, ticket: int, answers: list[Answer]) -> None:
        if waiting := self._waiting.pop(ticket, None):  # Otherwise it is late, or a repeat.
            waiting.timer.cancel()
            waiting.on_answers(answers)

    def _fail(self, ticket: int, error: GraphExpError) -> None:
        self._answer(ticket, [error] * self._waiting[ticket].target_count)

    def _expire(self, ticket: int) -> None:
        error = DeadlineError("No worker answered in time. Allow longer, or add workers.")
        self._fail(ticket, error)

    def _resend_all(self, error: GraphExpError) -> None:
        """If Redis is really down, the writer then fails them."""
        self._outbox = []
        for ticket, waiting in list(self._waiting.items()):
            if isinstance(error, UnavailableError) and waiting.resends < _MOST_RESENDS:
                waiting.resends += 1
                self._outbox.append(waiting.command)
            else:
                self._fail(ticket, error)
        self._outbox_filled.set()

    def _fail_all(self, error: GraphExpError) -> None:
        self._outbox = []
        for ticket in list(self._waiting):
            self._fail(ticket, error)
