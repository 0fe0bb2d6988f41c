"""Sends explain jobs to the queue and hands the replies to whoever waits for them.

One connection writes and one reads, however many calls are in flight. A lone job goes out at once,
and replies are handed on as they arrive. Neither wakes a task, since that would show in the time of
an explain. Each connection has a task for all else: it connects, meets the errors, and for the
writer sends whatever has gathered since the last write, so that jobs go out in batches under load.

After a break in the reader's connection, jobs or replies may be lost, so the unanswered jobs are
sent again.
"""

import asyncio
import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from graphexp.common.options import Target
from graphexp.errors import DeadlineError, GraphExpError, UnavailableError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.asynchronous import AsyncRedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.script import Command, packed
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
_SECONDS_BETWEEN_EXPIRIES = 0.005  # Each looks at all the waiting jobs.

OnAnswers = Callable[[list[Answer]], None]


@dataclass(slots=True)
class _WaitingJob:
    command: Command
    on_answers: OnAnswers
    target_count: int
    deadline: float
    """By the event loop's clock."""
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
        self._take_replies = take_replies_command(keys, self._service_name)
        self._packed_take_replies = packed(self._take_replies)
        self._reader_needs_task = asyncio.Event()
        self._expiry_timer: asyncio.TimerHandle | None = None
        """One timer serves all the jobs, and nearly all are answered long before it fires."""
        self._next_expiry = math.inf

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
        deadline = asyncio.get_running_loop().time() + wait_seconds
        self._waiting[ticket] = _WaitingJob(command, on_answers, len(targets), deadline)
        on_queued = partial(self._check_queued, ticket)
        if self._outbox or not self._writer.send_if_idle(packed(command), on_queued):
            self._leave_to_writer(command)
        if deadline < self._next_expiry:
            self._expire_at(deadline)

    async def run(self) -> None:
        """Write jobs and read replies, until cancelled."""
        try:
            await asyncio.gather(self._write_jobs(), self._read_replies())
        finally:
            await self._writer.close()
            await self._reader.close()

    def _check_queued(self, ticket: int, reply: Any) -> None:
        if isinstance(reply, Exception) and ticket in self._waiting:
            self._leave_to_writer(self._waiting[ticket].command)

    def _leave_to_writer(self, command: Command) -> None:
        self._outbox.append(command)
        self._outbox_filled.set()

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
        while True:
            try:
                (popped,) = await self._reader.pipeline([self._take_replies])
            except GraphExpError as error:
                self._resend_all(error)
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            self._reader_needs_task.clear()
            self._hand_on_replies(popped)
            await self._reader_needs_task.wait()

    def _hand_on_replies(self, popped: Any) -> None:
        if isinstance(popped, Exception):
            self._reader_needs_task.set()
            return
        try:
            for reply in replies_in(popped):
                ticket, answers = read_reply(reply)
                if waiting := self._waiting.pop(ticket, None):  # Otherwise it is late, or a repeat.
                    waiting.on_answers(answers)
        finally:  # The callers' answers go out before the next read does.
            asyncio.get_running_loop().call_soon(self._read_again)

    def _read_again(self) -> None:
        if not self._reader.send_if_idle(self._packed_take_replies, self._hand_on_replies):
            self._reader_needs_task.set()

    def _fail(self, ticket: int, error: GraphExpError) -> None:
        waiting = self._waiting.pop(ticket)
        waiting.on_answers([error] * waiting.target_count)

    def _expire_at(self, moment: float) -> None:
        if self._expiry_timer is not None:
            self._expiry_timer.cancel()
        self._next_expiry = moment
        self._expiry_timer = asyncio.get_running_loop().call_at(moment, self._expire_overdue)

    def _expire_overdue(self) -> None:
        now = asyncio.get_running_loop().time()
        self._next_expiry = math.inf
        for ticket, waiting in list(self._waiting.items()):
            if waiting.deadline <= now:
                error = DeadlineError("No worker answered in time. Allow longer, or add workers.")
                self._fail(ticket, error)
        if self._waiting:
            earliest = min(waiting.deadline for waiting in self._waiting.values())
            self._expire_at(max(earliest, now + _SECONDS_BETWEEN_EXPIRIES))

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
