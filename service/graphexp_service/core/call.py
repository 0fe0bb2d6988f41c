"""What the core knows about a call, besides its request."""

import logging
import random
import time
from collections.abc import Callable
from typing import NamedTuple, Self

from graphexp.runtime.daemon.logs import log

_MAX_REQUEST_ID_LENGTH = 128


def _allow(_operation: str) -> None:
    """What the service does of its own accord needs no right."""


class Call(NamedTuple):
    request_id: str
    """Marks the call in the logs of the service and the workers."""
    traced: bool
    """Whether the caller chose the request id, and so wants to find it in the logs."""
    deadline: float | None
    """When the caller stops waiting, by `time.monotonic`. None if it has not said."""
    caller: str
    """The name that goes with its token or certificate. Empty if the service asks for neither."""
    check: Callable[[str], None]
    """Raises unless the caller may now do one of the operations in `auth/rights.py`."""

    @classmethod
    def begin(
        cls,
        *,
        request_id: str = "",
        timeout: float | None = None,
        caller: str = "",
        check: Callable[[str], None] = _allow,
    ) -> Self:
        """A call that starts now and may take `timeout` seconds. An empty id gets a random one."""
        return cls(
            request_id=request_id[:_MAX_REQUEST_ID_LENGTH] or f"{random.getrandbits(64):016x}",
            traced=bool(request_id),
            deadline=None if timeout is None else time.monotonic() + timeout,
            caller=caller,
            check=check,
        )

    def log_change(self, event: str, **fields: object) -> None:
        """Log something that this call has changed, and who made the call."""
        log(logging.INFO, event, request_id=self.request_id, caller=self.caller, **fields)

    def seconds_left(self) -> float | None:
        return None if self.deadline is None else max(self.deadline - time.monotonic(), 0.0)
