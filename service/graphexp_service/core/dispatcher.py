"""Sends explain jobs to the queue and hands the replies to whoever waits for them.

One task writes and one reads, each on one connection, however many calls are in flight. The writer
sends whatever has gathered since its last write. So jobs go out in batches under load, and a lone
job goes out at once.
"""

import asyncio
import itertools
import uuid
from collections.abc import Callable, Sequence
from typing import NamedTuple

from graphexp.common.options import Target
from graphexp.errors import DeadlineError, GraphExpError
from graphexp.runtime.job_queue.address import RedisAddress
from graphexp.runtime.job_queue.explain_jobs import MAX_WAIT_SECONDS, ExplainJob, Question
from graphexp.runtime.job_queue.job import enqueue_command
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import AsyncLink, Command
from graphexp.runtime.job_queue.replies import Answer, read_reply, wait_for_replies
from graphexp_service.core.call import Call

_DEFAULT_WAIT_SECONDS = 30
_RETRY_SECONDS = 0.1

OnAnswers = Callable[[list[Answer]], None]


class _WaitingJob(NamedTuple):
    on_answers: OnAnswers
    target_count: int
    deadline_timer: asyncio.TimerHandle


class Dispatcher:
    def __init__(self, address: RedisAddress, keys: Keys) -> None:
        self._keys = keys
        self._service_name = uuid.uuid4().hex
        self._writer = AsyncLink(address)
        self._reader = AsyncLink(address)
        self._tickets = itertools.count()
        self._waiting: dict[int, _WaitingJob] = {}
        self._outbox: list[Command] = []
        self._outbox_filled = asyncio.Event()
        self._writer_is_suspect = False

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
        timer = asyncio.get_running_loop().call_later(wait_seconds, self._expire, ticket)
        self._waiting[ticket] = _WaitingJob(on_answers, len(targets), timer)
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
        self._outbox.append(enqueue_command(self._keys, job))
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
            if self._writer_is_suspect:
                self._writer_is_suspect = False
                await self._writer.close()
            commands, self._outbox = self._outbox, []
            try:
                if commands:
                    await self._writer.pipeline(commands)
            except GraphExpError as error:
                self._fail_all(error)

    async def _read_replies(self) -> None:
        while True:
            try:
                replies = await wait_for_replies(self._reader, self._keys, self._service_name)
            except GraphExpError as error:
                # Jobs or replies may be lost, and explains are safe for the caller to repeat.
                self._fail_all(error)
                self._writer_is_suspect = True  # It is connected to the same server.
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            for ticket, answers in map(read_reply, replies):
                if ticket in self._waiting:  # Otherwise the reply is late, or a repeat.
                    self._finish(ticket, answers)
            await asyncio.sleep(0)  # Lets the callers' answers go out before the next read.

    def _finish(self, ticket: int, answers: list[Answer]) -> None:
        waiting = self._waiting.pop(ticket)
        waiting.deadline_timer.cancel()
        waiting.on_answers(answers)

    def _fail(self, ticket: int, error: GraphExpError) -> None:
        self._finish(ticket, [error] * self._waiting[ticket].target_count)

    def _expire(self, ticket: int) -> None:
        error = DeadlineError("No worker answered in time. Allow longer, or add workers.")
        self._fail(ticket, error)

    def _fail_all(self, error: GraphExpError) -> None:
        self._outbox = []
        for ticket in list(self._waiting):
            self._fail(ticket, error)
