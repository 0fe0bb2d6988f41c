"""The client's side of ExplainStream: batching, order, and resuming after a broken connection."""

import threading
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import grpc

from graphexp.client.connection import Connection
from graphexp.common.options import FreshReview, Target
from graphexp.errors import InputError, PositionError, quoted
from graphexp.v1 import audit_pb2 as pb

# The most targets that have been read from the caller, but whose answers it has not yet got.
_MAX_READ_AHEAD = 2048
_MAX_ITEMS_PER_REQUEST = 256


def target_fields(target: Target) -> dict[str, Any]:
    """Check a target, and return the keyword that names it in a request or in a stream's item."""
    if isinstance(target, FreshReview):
        return {"fresh_review": target.to_proto()}
    if not isinstance(target, str):
        raise InputError(f"The id {target!r} is not text; give ids as strings.")
    if not target.isascii() and target.encode(errors="ignore").decode() != target:
        raise InputError(f"The id {quoted(target)} is not valid Unicode; check its encoding.")
    return {"target_id": target}


class ExplainStream:
    """One stream of explanations, which may span several gRPC calls.

    Three threads share it. One of its own reads the caller's targets, so that a slow source never
    holds up answers that are ready. One of gRPC's sends them in batches. The caller's thread
    receives the answers and puts them in order. Targets are numbered from 0, and a target's number
    is its correlation id.

    Args:
        connection: The client's.
        targets: What to explain.
        template: The options to send with every request.
    """

    def __init__(
        self, connection: Connection, targets: Iterable[Target], template: pb.ExplainStreamRequest
    ) -> None:
        self._connection = connection
        self._targets = targets
        self._template = template
        self._source_error: BaseException | None = None

        # This guards the fields below it, and wakes the threads when they change.
        self._state_changed = threading.Condition()
        self._unanswered: dict[int, pb.ExplainItem] = {}  # By number, whether sent or not.
        self._unsent: deque[pb.ExplainItem] = deque()
        self._read_count = 0
        self._yielded_count = 0
        self._attempt = 0  # The number of the current gRPC call.
        self._source_has_ended = False
        self._is_closed = False

    def answers(self) -> Iterator[pb.Explanation]:
        """Yield an explanation for each target, in the order of the targets."""
        connection, retry = self._connection, self._connection.retry
        start_call = partial(connection.stub.ExplainStream, metadata=connection.metadata)
        threading.Thread(target=self._read_targets, daemon=True).start()
        held_back: dict[int, pb.Explanation] = {}
        failing_since = None
        responses = None
        try:
            while True:
                responses = start_call(self._requests(self._begin_attempt()))
                try:
                    for response in responses:
                        failing_since = None
                        retry.has_reached_service = True
                        yield from self._yield_in_order(response, held_back)
                    break
                except grpc.RpcError as error:
                    with self._state_changed:
                        is_idle = not self._unanswered and retry.has_reached_service
                        is_finished = is_idle and self._source_has_ended
                    if is_finished:
                        break
                    if is_idle:
                        # With nothing to ask, no answer could show that the service is back. So
                        # this time does not count towards giving up.
                        retry.wait_or_raise(error, None)
                        failing_since = None
                    else:
                        failing_since = retry.wait_or_raise(error, failing_since)
        except PositionError:
            connection.forget_position()
            raise
        finally:
            with self._state_changed:
                self._is_closed = True
                self._state_changed.notify_all()
            if responses is not None:
                responses.cancel()
        if self._source_error:
            raise self._source_error

    def _yield_in_order(
        self, response: pb.ExplainStreamResponse, held_back: dict[int, pb.Explanation]
    ) -> Iterator[pb.Explanation]:
        """Yield the answers whose turn has come. Those that came early wait in `held_back`."""
        arrived = {int(result.correlation_id): result.explanation for result in response.results}
        held_back.update(arrived)
        next_number = self._yielded_count
        while next_number in held_back:
            yield held_back.pop(next_number)
            next_number += 1
        with self._state_changed:
            for number in arrived:
                del self._unanswered[number]
            self._yielded_count = next_number
            self._state_changed.notify_all()

    def _read_targets(self) -> None:
        """Queue the caller's targets for sending. This runs in the stream's own thread."""
        try:
            for target in self._targets:
                item = pb.ExplainItem(correlation_id=str(self._read_count), **target_fields(target))
                with self._state_changed:
                    while (
                        self._read_count - self._yielded_count >= _MAX_READ_AHEAD
                        and not self._is_closed
                    ):
                        self._state_changed.wait()
                    if self._is_closed:
                        return
                    self._unanswered[self._read_count] = item
                    self._unsent.append(item)
                    self._read_count += 1
                    if len(self._unsent) == 1:  # The sender sleeps only while there are none.
                        self._state_changed.notify_all()
        except BaseException as error:
            # The caller gets this error after the answers to the targets before it.
            self._source_error = error
        with self._state_changed:
            self._source_has_ended = True
            self._state_changed.notify_all()

    def _begin_attempt(self) -> int:
        """Queue every unanswered target again for a new call, and return that call's number."""
        with self._state_changed:
            self._attempt += 1
            self._unsent = deque(self._unanswered.values())
            self._state_changed.notify_all()
            return self._attempt

    def _requests(self, attempt: int) -> Iterator[pb.ExplainStreamRequest]:
        """Yield the requests of one call. This runs in a thread of gRPC's."""

        def call_is_over() -> bool:
            return self._is_closed or attempt != self._attempt

        while True:
            with self._state_changed:
                while not (self._unsent or self._source_has_ended or call_is_over()):
                    self._state_changed.wait()
                if call_is_over() or not self._unsent:
                    return
                item_count = min(len(self._unsent), _MAX_ITEMS_PER_REQUEST)
                items = [self._unsent.popleft() for _ in range(item_count)]
            request = pb.ExplainStreamRequest(items=items, min_position=self._connection.position)
            request.MergeFrom(self._template)
            yield request
