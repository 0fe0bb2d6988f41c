"""When to call again, and gRPC's errors as ours."""

import random
import time

import grpc

from graphexp.errors import UnavailableError, error_for

_FIRST_CONTACT_SECONDS = 1.0  # A service that has never answered is more likely a wrong address.
_TRANSPORT = ("failed to connect", "errors resolving", "DNS resolution", "connections to all")


class Retry:
    """Shared by a client's calls. Every call is safe to repeat."""

    def __init__(self, address: str, seconds: float) -> None:
        self._address, self._seconds = address, seconds
        self.reached = self.closed = False

    def wait_or_raise(self, error: grpc.RpcError, failing_since: float | None) -> float:
        """Sleep before the next try. Returns the `failing_since` to pass if that fails too."""
        status, details, now = error.code().name, error.details() or "", time.monotonic()
        # gRPC cancels a call that reaches a replica just as it stops.
        if status not in ("UNAVAILABLE", "CANCELLED") or self.closed:
            if details in ("", "Deadline Exceeded"):
                details = f"{self._address} gave {status}. Check the service, or allow longer."
            raise error_for(status, details) from None
        since = now if failing_since is None else failing_since
        if now - since >= (
            self._seconds if self.reached else min(self._seconds, _FIRST_CONTACT_SECONDS)
        ):
            if status == "CANCELLED" or details.startswith(_TRANSPORT):
                details = (
                    f"Cannot reach the service at {self._address} ({details.rpartition(': ')[2]}). "
                    "Start it with `graphexp up`, or check the address and the TLS settings."
                )
            raise UnavailableError(details) from None
        time.sleep(min(0.05 + (now - since) / 2, 1.0) * random.uniform(0.5, 1))
        return since
