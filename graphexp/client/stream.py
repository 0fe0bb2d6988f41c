"""The client's side of ExplainStream: batching, order, and resuming after a broken connection."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import grpc

from graphexp.client.retry import Retry
from graphexp.common.options import FreshReview, Target
from graphexp.errors import InputError, quoted
from graphexp.v1 import audit_pb2 as pb

_WINDOW = 2048  # Targets taken from the caller but not yet handed back.
_BATCH = 256


def target_fields(target: Target) -> dict[str, Any]:
    if isinstance(target, FreshReview):
        return {"fresh_review": target.to_proto()}
    if not isinstance(target, str):
        raise InputError(f"The id {target!r} is not text; give ids as strings.")
    if not target.isascii() and target.encode(errors="ignore").decode() != target:
        raise InputError(f"The id {quoted(target)} is not valid Unicode; check its encoding.")
    return {"target_id": target}


class ExplainStream:
    """A thread takes targets as they come, so a slow source is answered without delay."""

    def __init__(self, targets: Iterable[Target], template: pb.ExplainStreamRequest) -> None:
        self._targets, self._template = targets, template
        self._changed = threading.Condition()
        self._unanswered: dict[int, pb.ExplainItem] = {}
        self._unsent: deque[pb.ExplainItem] = deque()
        self._taken = self._given = self._attempt = 0
        self._exhausted = self._closed = False
        self._failure: BaseException | None = None

    def answers(
        self, call: Callable[[Iterator[pb.ExplainStreamRequest]], Any], retry: Retry
    ) -> Iterator[pb.Explanation]:
        threading.Thread(target=self._take, daemon=True).start()
        early: dict[int, pb.Explanation] = {}
        failing_since, responses = None, None
        try:
            while True:
                responses = call(self._requests(self._restart()))
                try:
                    for response in responses:
                        failing_since, retry.reached = None, True
                        yield from self._in_order(response, early)
                    break
                except grpc.RpcError as error:
                    # A stream with nothing to ask has not failed, and cannot show a recovery.
                    with self._changed:
                        idle, exhausted = not self._unanswered and retry.reached, self._exhausted
                    if idle and exhausted:
                        break
                    since = retry.wait_or_raise(error, None if idle else failing_since)
                    failing_since = None if idle else since
        finally:
            with self._changed:
                self._closed = True
                self._changed.notify_all()
            if responses is not None:
                responses.cancel()
        if self._failure:
            raise self._failure

    def _in_order(
        self, response: pb.ExplainStreamResponse, early: dict[int, pb.Explanation]
    ) -> Iterator[pb.Explanation]:
        arrived = {int(result.correlation_id): result.explanation for result in response.results}
        early.update(arrived)
        given = self._given
        while given in early:
            yield early.pop(given)
            given += 1
        with self._changed:
            for number in arrived:
                del self._unanswered[number]
            self._given = given
            self._changed.notify_all()

    def _take(self) -> None:
        try:
            for target in self._targets:
                item = pb.ExplainItem(correlation_id=str(self._taken), **target_fields(target))
                with self._changed:
                    while self._taken - self._given >= _WINDOW and not self._closed:
                        self._changed.wait()
                    if self._closed:
                        return
                    self._unanswered[self._taken] = item
                    self._unsent.append(item)
                    self._taken += 1
                    if len(self._unsent) == 1:
                        self._changed.notify_all()
        except BaseException as error:  # The caller gets it after the answers that are due.
            self._failure = error
        with self._changed:
            self._exhausted = True
            self._changed.notify_all()

    def _restart(self) -> int:
        with self._changed:
            self._attempt += 1
            self._unsent = deque(self._unanswered.values())
            self._changed.notify_all()
            return self._attempt

    def _requests(self, attempt: int) -> Iterator[pb.ExplainStreamRequest]:
        def over() -> bool:
            return self._closed or attempt != self._attempt

        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._unsent or self._exhausted or over())
                if over() or not self._unsent:
                    return
                items = [self._unsent.popleft() for _ in range(min(len(self._unsent), _BATCH))]
            request = pb.ExplainStreamRequest(items=items)
            request.MergeFrom(self._template)
            yield request
