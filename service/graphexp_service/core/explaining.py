"""Explain and ExplainStream. The workers' bytes are passed on as they are, never parsed."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Sequence
from functools import lru_cache

from graphexp.common.answers import failed
from graphexp.common.options import (
    MAX_ID_BYTES,
    FreshReview,
    SearchOptions,
    Target,
    check_probability,
)
from graphexp.errors import GraphExpError, InputError, UnavailableError
from graphexp.runtime.job_queue.audits import window_for
from graphexp.runtime.job_queue.explains import Answer, Question
from graphexp.runtime.job_queue.sizing import explanation_bytes, targets_per_job
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.backend import Backend
from graphexp_service.calls import Call
from graphexp_service.limits import MAX_STREAM_ITEMS, STREAM_WINDOW_BYTES

_RESPONSE_BYTES = 1 << 20  # Well under the 4 MiB that a gRPC client accepts by default.

Item = tuple[str, Target]
"""A correlation id and its target."""


async def explain(backend: Backend, request: pb.ExplainRequest, call: Call) -> bytes:
    question, target = _question(backend, request), _target(request)
    await backend.need_worker()
    future: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()

    def deliver(answers: list[Answer]) -> None:
        backend.explains.leave()  # Only now: a cancelled call's job is still in the queue.
        if not future.done():
            future.set_result(answers[0])

    backend.explains.enter()
    backend.dispatcher.send(call, question, [target], deliver)
    if isinstance(answer := await future, GraphExpError):
        raise answer
    return _head(1, len(answer)) + answer


async def explain_stream(
    backend: Backend, requests: AsyncIterator[pb.ExplainStreamRequest], call: Call
) -> None:
    backend.streams.enter()
    await _Stream(backend, call).run(requests)


class _Stream:
    def __init__(self, backend: Backend, call: Call) -> None:
        self._backend, self._call = backend, call
        self._results: deque[tuple[bytes, int]] = deque()
        """Each with the share of the window that it frees."""
        self._owed = 0
        self._jobs, self._work = 0, 0.0
        """Jobs in the queue, and their sum in full jobs."""
        self._ended = False
        self._failure: GraphExpError | None = None
        self._news, self._room = asyncio.Event(), asyncio.Event()

    async def run(self, requests: AsyncIterator[pb.ExplainStreamRequest]) -> None:
        reading = asyncio.create_task(self._read(requests))
        draining = asyncio.create_task(self._backend.draining.wait())
        reading.add_done_callback(lambda _: self._news.set())
        draining.add_done_callback(lambda _: reading.cancel())
        try:
            while self._owed or not reading.done():
                await self._news.wait()
                self._news.clear()
                while self._results:
                    await self._write()
                if self._failure:
                    raise self._failure
            if reading.cancelled():
                self._backend.refuse_if_draining()
            reading.result()
        finally:
            reading.cancel()
            draining.cancel()
            self._ended = True
            self._leave_when_done()

    def _leave_when_done(self) -> None:
        """A cancelled stream counts as open while it has jobs, or those would be unbounded."""
        if self._ended and not self._jobs:
            self._backend.streams.leave()

    async def _write(self) -> None:
        parts: list[bytes] = []
        size = freed = 0
        while self._results and (not parts or size + len(self._results[0][0]) <= _RESPONSE_BYTES):
            result, share = self._results.popleft()
            parts.append(result)
            size, freed = size + len(result), freed + share
        await self._call.write(b"".join(parts))
        self._owed -= freed
        self._room.set()

    async def _read(self, requests: AsyncIterator[pb.ExplainStreamRequest]) -> None:
        async for request in requests:
            if len(request.items) > MAX_STREAM_ITEMS:
                raise InputError(
                    f"A message has {len(request.items):,} items; "
                    f"send at most {MAX_STREAM_ITEMS:,} in each."
                )
            await self._backend.need_worker()
            snapshot, items = self._backend.snapshot, []
            try:
                question: Question | GraphExpError = _question(self._backend, request)
            except GraphExpError as error:
                question = error
            for item in request.items:
                try:
                    if isinstance(question, GraphExpError):
                        raise question
                    items.append((item.correlation_id, _target(item)))
                except GraphExpError as error:
                    share = await self._reserve(item.ByteSize() + 256)
                    self._deliver(
                        [(item.correlation_id, item.target_id[:MAX_ID_BYTES])], share, [error]
                    )
            if isinstance(question, Question):
                step = targets_per_job(snapshot, question.options)
                share = explanation_bytes(snapshot, question.options) + request.ByteSize() // max(
                    len(items), 1
                )
                for part in (items[start : start + step] for start in range(0, len(items), step)):
                    await self._reserve(share * len(part))
                    self._send(question, part, share, len(part) / step)

    def _send(self, question: Question, items: Sequence[Item], share: int, work: float) -> None:
        def answered(answers: Sequence[Answer]) -> None:
            self._jobs, self._work = self._jobs - 1, self._work - work
            self._deliver(items, share, answers)
            self._leave_when_done()

        self._jobs, self._work = self._jobs + 1, self._work + work
        self._backend.dispatcher.send(self._call, question, [t for _, t in items], answered)

    async def _reserve(self, size: int) -> int:
        """While this waits nothing more is read, and flow control holds the caller back.

        Work is bounded as well as bytes, so that slow searches neither expire in the queue nor keep
        other callers waiting.
        """
        most_work = window_for(self._backend.live_workers)
        while self._owed >= STREAM_WINDOW_BYTES or self._work >= most_work:
            self._room.clear()
            await self._room.wait()
        self._owed += size
        return size

    def _deliver(self, items: Sequence[Item], share: int, answers: Sequence[Answer]) -> None:
        for (correlation_id, target), answer in zip(items, answers, strict=True):
            if isinstance(answer, UnavailableError):  # Not this item's fault: let the caller retry.
                self._failure = answer
                continue
            body = (
                answer if isinstance(answer, bytes) else failed(target, answer).SerializeToString()
            )
            name = correlation_id.encode()
            inner = _head(1, len(name)) + name + _head(2, len(body))
            self._results.append((_head(1, len(inner) + len(body)) + inner + body, share))
        self._news.set()


@lru_cache(maxsize=8192)
def _head(field: int, length: int) -> bytes:
    """What comes before a string or a sub-message in protobuf's wire format."""
    head = [field << 3 | 2]
    while length >= 128:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes([*head, length])


@lru_cache(maxsize=256)
def _known_options(serialised: bytes) -> SearchOptions:
    return SearchOptions.from_proto(pb.SearchOptions.FromString(serialised))


def _question(backend: Backend, request: pb.ExplainRequest | pb.ExplainStreamRequest) -> Question:
    request.options.DiscardUnknownFields()  # They could fill the cache.
    options = _known_options(request.options.SerializeToString())
    backend.limits.check_work(options)
    backend.snapshot.nodes_of(request.kind)
    threshold = request.threshold if request.HasField("threshold") else None
    if threshold is not None:
        check_probability("threshold", threshold)
    return Question(backend.snapshot.id, options, request.kind, threshold)


def _target(request: pb.ExplainRequest | pb.ExplainItem) -> Target:
    if 0 < len(target_id := request.target_id) <= MAX_ID_BYTES:
        return target_id
    if request.HasField("fresh_review"):
        return FreshReview.from_proto(request.fresh_review)
    raise InputError(f"Give a target_id of 1 to {MAX_ID_BYTES} bytes, or a fresh_review.")
