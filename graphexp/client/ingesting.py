"""The client's side of ingesting: batches, one receipt for all, and resuming a broken stream."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from queue import SimpleQueue
from typing import Any, NamedTuple

import grpc

from graphexp.client.retry import RetryPolicy
from graphexp.common.events import (
    MAX_EVENTS_PER_REQUEST,
    NAMED_KINDS,
    Decision,
    Event,
    clean_decision,
    event_to_proto,
)
from graphexp.common.options import MAX_ID_BYTES
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb

_MAX_UNACKNOWLEDGED = 4  # Batches.
_MAX_EVENT_BYTES = 4 * MAX_ID_BYTES  # One that is larger could take its batch past a size limit.


class Batch(NamedTuple):
    events: list[pb.Event]
    indices: list[int]
    """The place of each among all of the caller's events."""
    unsendable: list[pb.Rejection]

    def add_to(self, total: pb.Receipt, receipt: pb.Receipt) -> None:
        """Add the service's receipt for this batch to that for the batches before."""
        total.position = max(total.position, receipt.position)
        total.accepted += receipt.accepted
        total.repeated += receipt.repeated
        for rejection in receipt.rejected:
            rejection.index = self.indices[rejection.index]
        rejected = [*receipt.rejected, *self.unsendable]
        total.rejected.extend(sorted(rejected, key=lambda rejection: rejection.index))


def batches_of(events: Iterable[Event]) -> Iterator[Batch]:
    numbered = enumerate(events)
    while taken := list(islice(numbered, MAX_EVENTS_PER_REQUEST)):
        batch = Batch([], [], [])
        for index, event in taken:
            try:
                batch.events.append(sendable(event))
                batch.indices.append(index)
            except InputError as error:
                rejection = pb.Rejection(index=index, review_id=_shown_id(event), reason=str(error))
                batch.unsendable.append(rejection)
        yield batch


def _shown_id(event: Event) -> str:
    """As `shown_id_of`, for an event that no message can hold."""
    has_named_target = isinstance(event, Decision) and event.kind in NAMED_KINDS
    given = getattr(event, "target_id" if has_named_target else "review_id", "")
    return str(given)[:MAX_ID_BYTES].encode(errors="replace").decode()


def sendable(event: Event) -> pb.Event:
    """Raises `InputError` for an event that no message can hold, or that is too large."""
    message = event_to_proto(event)
    if message.HasField("decision"):
        clean_decision(message.decision)  # This names the field that is too long.
    if message.ByteSize() > _MAX_EVENT_BYTES:
        raise InputError(
            f"The event is too long. Give each id and link as text of 1 to {MAX_ID_BYTES} bytes, "
            f"and at most {_MAX_EVENT_BYTES} bytes in all."
        )
    return message


class IngestStream:
    """Sends batches over as many gRPC calls as it takes. Sending one again does no harm.

    Args:
        start_call: Starts an IngestStream call with these requests, and returns its responses.
        retry: Decides whether to start another call when one breaks.
    """

    def __init__(
        self, start_call: Callable[[Iterator[pb.IngestStreamRequest]], Any], retry: RetryPolicy
    ) -> None:
        self._start_call, self._retry = start_call, retry
        self._unacknowledged: deque[Batch] = deque()
        self._outbox = _Outbox()
        self._responses: Any = None

    def receipts(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, pb.Receipt]]:
        """Yield each batch with its receipt. The batches are read in the caller's thread."""
        self._connect()
        try:
            for batch in batches:
                self._unacknowledged.append(batch)
                self._outbox.put(batch)
                if len(self._unacknowledged) >= _MAX_UNACKNOWLEDGED:
                    yield self._next_receipt()
            while self._unacknowledged:
                yield self._next_receipt()
            self._outbox.close()
            self._await_end()
        finally:
            self._outbox.close()
            self._responses.cancel()

    def _connect(self) -> None:
        self._outbox.close()
        self._outbox = _Outbox(self._unacknowledged)
        self._responses = self._start_call(self._outbox.requests())

    def _next_receipt(self) -> tuple[Batch, pb.Receipt]:
        failing_since = None
        while True:
            try:
                response = next(self._responses)
            except grpc.RpcError as error:
                failing_since = self._retry.wait_or_raise(error, failing_since)
                self._connect()
            else:
                self._retry.has_reached_service = True
                return self._unacknowledged.popleft(), response.receipt

    def _await_end(self) -> None:
        """Let the call end by itself, or the service would count it as cancelled."""
        with suppress(grpc.RpcError):  # Every event is acknowledged already.
            next(self._responses, None)


class _Outbox:
    """The batches of one call, on their way from the caller's thread to one of gRPC's."""

    def __init__(self, first: Iterable[Batch] = ()) -> None:
        self._queue: SimpleQueue[Batch | None] = SimpleQueue()
        for batch in first:
            self.put(batch)

    def put(self, batch: Batch) -> None:
        self._queue.put(batch)

    def close(self) -> None:
        self._queue.put(None)

    def requests(self) -> Iterator[pb.IngestStreamRequest]:
        while (batch := self._queue.get()) is not None:
            yield pb.IngestStreamRequest(events=batch.events)
