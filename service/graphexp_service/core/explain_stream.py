"""ExplainStream: one task cuts the caller's items into jobs, while the answers flow back.

A stream has a window of bytes and of work under way. While that is full no request is read, so the
transport's flow control holds the caller back.
"""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from typing import NamedTuple

from graphexp.common.answers import failed_explanation
from graphexp.common.options import MAX_ID_BYTES, Target
from graphexp.errors import GraphExpError, InputError, UnavailableError
from graphexp.runtime.job_queue.jobs.explain_jobs import Question
from graphexp.runtime.job_queue.jobs.replies import Answer
from graphexp.runtime.job_queue.jobs.sizing import explanation_bytes, job_window, targets_per_job
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core import framing
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.limits import MAX_STREAM_ITEMS, STREAM_WINDOW_BYTES
from graphexp_service.core.validation import question_of, target_of

_MAX_RESPONSE_BYTES = 1 << 20  # Well under the 4 MiB that a gRPC client accepts by default.
_ERROR_MESSAGE_BYTES = 256  # An estimate, for the window.

Requests = AsyncIterator[pb.ExplainStreamRequest]


class _Item(NamedTuple):
    correlation_id: str
    target: Target


def explain_stream(backend: Backend, requests: Requests, call: Call) -> AsyncGenerator[bytes, None]:
    """Yields serialised `ExplainStreamResponse`s. Close the generator if the caller goes away."""
    return _Stream(backend, call).responses(requests)


class _Stream:
    def __init__(self, backend: Backend, call: Call) -> None:
        self._backend = backend
        self._call = call
        self._unsent: deque[tuple[bytes, int]] = deque()
        """Serialised results, each with the bytes that were reserved for it."""
        self._reserved_bytes = 0
        """The estimated size of the results that the caller has yet to get."""
        self._queued_jobs = 0
        self._queued_work = 0.0
        """The same jobs by their size: a job with half the targets that it may hold counts 0.5."""
        self._min_position = 0
        """That of the request which is being cut into jobs."""
        self._closed = False
        self._outage: UnavailableError | None = None
        self._has_news = asyncio.Event()
        self._has_room = asyncio.Event()

    async def responses(self, requests: Requests) -> AsyncGenerator[bytes, None]:
        self._backend.open_streams.enter()
        reading = asyncio.create_task(self._read(requests))
        draining = asyncio.create_task(self._backend.draining.wait())
        reading.add_done_callback(lambda _: self._has_news.set())
        draining.add_done_callback(lambda _: reading.cancel())
        try:
            while self._reserved_bytes or not reading.done():
                await self._has_news.wait()
                self._has_news.clear()
                while self._unsent:
                    response, reserved_bytes = self._next_response()
                    yield response
                    self._reserved_bytes -= reserved_bytes
                    self._has_room.set()
                if self._outage:
                    raise self._outage
            if reading.cancelled():
                self._backend.refuse_if_draining()
            reading.result()  # Raises whatever ended the reading early.
        finally:
            reading.cancel()
            draining.cancel()
            self._closed = True
            self._leave_when_idle()

    def _leave_when_idle(self) -> None:
        """A closed stream keeps its place while it has jobs, or their number would be unbounded."""
        if self._closed and not self._queued_jobs:
            self._backend.open_streams.leave()

    def _next_response(self) -> tuple[bytes, int]:
        """As many results as fit, and at least one; and the bytes that were reserved for them."""
        results: list[bytes] = []
        size = reserved_bytes = 0
        while self._unsent:
            result, reserved = self._unsent[0]
            if results and size + len(result) > _MAX_RESPONSE_BYTES:
                break
            self._unsent.popleft()
            results.append(result)
            size += len(result)
            reserved_bytes += reserved
        return b"".join(results), reserved_bytes

    async def _read(self, requests: Requests) -> None:
        async for request in requests:
            if len(request.items) > MAX_STREAM_ITEMS:
                raise InputError(
                    f"A message has {len(request.items):,} items; "
                    f"send at most {MAX_STREAM_ITEMS:,} in each."
                )
            await self._backend.require_worker()
            self._min_position = await self._backend.position_to_reflect(request.min_position)
            await self._take_request(request)

    async def _take_request(self, request: pb.ExplainStreamRequest) -> None:
        """Queue the request's items. One that is wrong fails alone."""
        snapshot = self._backend.snapshot
        try:
            question = question_of(request, self._backend)
        except GraphExpError as error:
            for asked in request.items:
                await self._refuse(asked, error)
            return
        items = []
        for asked in request.items:
            try:
                target = target_of(asked, request.kind, self._backend)
                items.append(_Item(asked.correlation_id, target))
            except GraphExpError as error:
                await self._refuse(asked, error)

        job_size = targets_per_job(snapshot, question.options)
        request_bytes_each = request.ByteSize() // max(len(items), 1)
        bytes_each = explanation_bytes(snapshot, question.options) + request_bytes_each
        for start in range(0, len(items), job_size):
            job_items = items[start : start + job_size]
            await self._reserve(bytes_each * len(job_items))
            self._send_job(question, job_items, bytes_each, work=len(job_items) / job_size)

    async def _refuse(self, asked: pb.ExplainItem, error: GraphExpError) -> None:
        size = asked.ByteSize() + _ERROR_MESSAGE_BYTES
        await self._reserve(size)
        item = _Item(asked.correlation_id, asked.target_id[:MAX_ID_BYTES])
        self._add_results([item], [error], size)

    async def _reserve(self, size: int) -> None:
        """Wait for room in the window, and take `size` bytes of it.

        Work is bounded as well as bytes, so that slow searches neither expire in the queue nor keep
        other callers waiting.
        """
        max_work = job_window(self._backend.live_workers)
        while self._reserved_bytes >= STREAM_WINDOW_BYTES or self._queued_work >= max_work:
            self._has_room.clear()
            await self._has_room.wait()
        self._reserved_bytes += size

    def _send_job(
        self, question: Question, items: Sequence[_Item], bytes_each: int, *, work: float
    ) -> None:
        def on_answers(answers: Sequence[Answer]) -> None:
            self._queued_jobs -= 1
            self._queued_work -= work
            self._add_results(items, answers, bytes_each)
            self._leave_when_idle()

        self._queued_jobs += 1
        self._queued_work += work
        targets = [item.target for item in items]
        self._backend.dispatcher.send(question, targets, self._call, on_answers, self._min_position)

    def _add_results(
        self, items: Sequence[_Item], answers: Sequence[Answer], bytes_each: int
    ) -> None:
        for item, answer in zip(items, answers, strict=True):
            if isinstance(answer, UnavailableError):
                # This is not the item's fault. The stream ends, so that the caller asks again.
                self._outage = answer
                continue
            if isinstance(answer, GraphExpError):
                answer = failed_explanation(item.target, answer).SerializeToString()
            self._unsent.append((framing.stream_response(item.correlation_id, answer), bytes_each))
        self._has_news.set()
