"""Decides whether to repeat a failed call, and turns gRPC's errors into `GraphExpError`s."""

import random
import time

import grpc

from graphexp.errors import UnavailableError, error_for

# gRPC reports CANCELLED for a call that reaches a replica just as it stops.
_RETRIED_STATUSES = ("UNAVAILABLE", "CANCELLED")
# If the service has never answered, the address is probably wrong, so the client gives up early.
_FIRST_CONTACT_SECONDS = 1.0
# A call that set out just as the service renewed its connection. That is no outage, so it is
# repeated at once, even by a client that repeats nothing else.
_CONNECTION_AGED = "Debug Text: max_age"
_SHORTEST_PAUSE_SECONDS = 0.05
_LONGEST_PAUSE_SECONDS = 1.0

# The texts of errors that come from gRPC itself. They name no remedy, so they are reworded.
_UNHELPFUL_DETAILS = ("", "Deadline Exceeded")
_CONNECTION_FAILURES = (
    "failed to connect",
    "errors resolving",
    "DNS resolution",
    "connections to all",
)


class RetryPolicy:
    """Paces the repeats of all of one client's calls. Every call is safe to repeat.

    Args:
        address: The service's address, for messages.
        retry_seconds: How long a call is repeated while the service is unavailable.
    """

    def __init__(self, address: str, retry_seconds: float) -> None:
        self._address = address
        self._retry_seconds = retry_seconds
        self.has_reached_service = False
        """Whether any call has been answered. The client sets it."""
        self.is_closed = False
        """Whether the client is closed, so that no call is repeated. The client sets it."""

    def wait_or_raise(self, error: grpc.RpcError, failing_since: float | None) -> float:
        """Sleep before the next attempt, or raise a `GraphExpError` if there is to be none.

        Args:
            error: What the latest attempt raised.
            failing_since: None after a call's first failure. After a later one, what this method
                returned the time before.

        Returns:
            The time of the call's first failure, by `time.monotonic`.
        """
        status = error.code().name
        details = error.details() or ""
        if status not in _RETRIED_STATUSES or self.is_closed:
            if details in _UNHELPFUL_DETAILS:
                details = (
                    f"The call to {self._address} ended with the status {status}. Check the "
                    "service, or give the client a longer timeout."
                )
            raise error_for(status, details) from None

        now = time.monotonic()
        if failing_since is None:
            if _CONNECTION_AGED in details:
                return now
            failing_since = now
        failing_seconds = now - failing_since
        if failing_seconds >= self._allowed_seconds():
            raise self._unavailable_error(status, details) from None
        pause = min(_SHORTEST_PAUSE_SECONDS + failing_seconds / 2, _LONGEST_PAUSE_SECONDS)
        # The random factor keeps many clients from all calling again at the same moment.
        time.sleep(pause * random.uniform(0.5, 1))
        return failing_since

    def _allowed_seconds(self) -> float:
        if self.has_reached_service:
            return self._retry_seconds
        return min(self._retry_seconds, _FIRST_CONTACT_SECONDS)

    def _unavailable_error(self, status: str, details: str) -> UnavailableError:
        if status == "CANCELLED" or details.startswith(_CONNECTION_FAILURES):
            _, _, cause = details.rpartition(": ")
            return UnavailableError(
                f"Cannot reach the service at {self._address} ({cause}). "
                "Start it with `graphexp up`, or check the address and the TLS settings."
            )
        return UnavailableError(details)  # The service itself has said what is unavailable.
