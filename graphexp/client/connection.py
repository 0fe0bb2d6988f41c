"""What all of a client's methods share: the channel, the retries, and the position it has seen."""

import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import grpc

from graphexp.client.retry import RetryPolicy
from graphexp.errors import PositionError
from graphexp.v1.audit_pb2_grpc import AuditServiceStub

Metadata = tuple[tuple[str, str], ...]

# A stream that stayed open for this long had reached the service, even if it gave nothing.
_CONNECTED_STREAM_SECONDS = 1.0


class Connection:
    def __init__(
        self, channel: grpc.Channel, metadata: Metadata, timeout: float, retry: RetryPolicy
    ) -> None:
        self.stub = AuditServiceStub(channel)
        self.metadata = metadata
        self.timeout = timeout
        self.retry = retry
        self.position = 0
        """The newest event of the live graph that this client has sent, or been told of."""
        self._channel = channel
        self._advancing = threading.Lock()

    def close(self) -> None:
        self.retry.is_closed = True
        self._channel.close()

    def advance_to(self, position: int) -> None:
        with self._advancing:
            self.position = max(self.position, position)

    def forget_position(self) -> None:
        """After Redis has lost events, a position that no longer exists would fail every call."""
        self.position = 0

    def call(self, method: Any, request: Any, extra_seconds: float = 0.0) -> Any:
        """Call a method of the stub, and repeat the call while the service is unavailable."""
        try:
            return self._call_until_answered(method, request, self.timeout + extra_seconds)
        except PositionError:
            self.forget_position()
            raise

    def resumed_stream(
        self, method: Any, request: Any, check_service: Callable[[], object]
    ) -> Iterator[Any]:
        """Yield a stream's responses, and start it again whenever it breaks.

        Args:
            method: The stub's method.
            request: The caller changes it after each response, so that it says where to resume.
            check_service: A call that raises if the service stays unavailable.
        """
        failing_since = None
        while True:
            started_at = time.monotonic()
            responses = method(request, metadata=self.metadata)
            try:
                for response in responses:
                    failing_since = None
                    self.retry.has_reached_service = True
                    yield response
                return
            except grpc.RpcError as error:
                was_connected = time.monotonic() - started_at > _CONNECTED_STREAM_SECONDS
                if was_connected:
                    failing_since = None
                failing_since = self.retry.wait_or_raise(error, failing_since)
                if was_connected:
                    check_service()
            finally:
                responses.cancel()

    def _call_until_answered(self, method: Any, request: Any, timeout: float) -> Any:
        failing_since = None
        while True:
            try:
                response = method(request, timeout=timeout, metadata=self.metadata)
            except grpc.RpcError as error:
                failing_since = self.retry.wait_or_raise(error, failing_since)
            else:
                self.retry.has_reached_service = True
                return response
