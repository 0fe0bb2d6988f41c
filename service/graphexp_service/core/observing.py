"""The metrics and the log line of every call. No label holds a caller's text."""

import logging
import time
from functools import cache

from prometheus_client import Counter, Histogram

from graphexp.errors import GraphExpError
from graphexp.runtime.daemon.logs import is_logged, log, log_crash, log_failure
from graphexp.runtime.daemon.monitoring import LATENCY_BUCKETS
from graphexp.runtime.job_queue.connection.failures import CommandError
from graphexp_service.core.call import Call
from graphexp_service.core.operations import OPERATIONS

CONSOLE = "Console"
"""Every page of the console counts as this one operation."""

_OBSERVED = (*OPERATIONS, CONSOLE)
_ALWAYS_LOGGED = ("SubmitAudit", "CancelAudit", "DeleteAudit")
# A call that is cancelled this close to its deadline was cancelled because of it.
_DEADLINE_MARGIN_SECONDS = 0.01

_REQUESTS = Counter("graphexp_requests_total", "Calls by gRPC status.", ["method", "status"])
_SECONDS = Histogram(
    "graphexp_request_seconds", "The length of calls.", ["method"], buckets=LATENCY_BUCKETS
)
_SECONDS_BY_OPERATION = {operation: _SECONDS.labels(operation) for operation in _OBSERVED}


def observed(operation: str, call: Call) -> "_Observation":
    """Count, time and log the call that runs in this block.

    A crash is logged, and raised as a `GraphExpError` that keeps its text from the caller.
    """
    return _Observation(operation, call)


class _Observation:
    """A class, since a generator's context manager costs several times as much."""

    def __init__(self, operation: str, call: Call) -> None:
        self._operation, self._call = operation, call

    def __enter__(self) -> None:
        self._started = time.perf_counter()

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        status = "OK" if error is None else self._status_after(error)
        _record(self._operation, self._call, status, time.perf_counter() - self._started)
        if isinstance(error, Exception) and not isinstance(error, GraphExpError):
            message = f"The service failed; its log has more under {self._call.request_id}."
            raise GraphExpError(message) from None

    def _status_after(self, error: BaseException) -> str:
        """Also logs the errors that an operator must see."""
        call = self._call
        if isinstance(error, GraphExpError):
            if isinstance(error, CommandError):
                log_failure(error, request_id=call.request_id)
            return error.status
        if isinstance(error, Exception):
            log_crash("call crashed", method=self._operation, request_id=call.request_id)
            return GraphExpError.status
        # The call's task was cancelled, or its stream over HTTP was closed.
        seconds_left = call.seconds_left()
        timed_out = seconds_left is not None and seconds_left < _DEADLINE_MARGIN_SECONDS
        return "DEADLINE_EXCEEDED" if timed_out else "CANCELLED"


def count_call(operation: str, status: str) -> None:
    """Count an ended call. `operation` may be any text that a caller sent."""
    _counter(operation if operation in _OBSERVED else "other", status).inc()


def _record(operation: str, call: Call, status: str, seconds: float) -> None:
    _counter(operation, status).inc()
    _SECONDS_BY_OPERATION[operation].observe(seconds)
    is_notable = call.traced or status != "OK" or operation in _ALWAYS_LOGGED
    level = logging.INFO if is_notable else logging.DEBUG
    if not is_logged(level):
        return
    log(
        level,
        "call",
        method=operation,
        status=status,
        request_id=call.request_id,
        caller=call.caller,
        seconds=round(seconds, 6),
    )


@cache
def _counter(operation: str, status: str) -> Counter:
    return _REQUESTS.labels(operation, status)


def _create_every_series() -> None:
    """A rate shows the first failure only if its series existed before."""
    failures = [error.status for error in GraphExpError.__subclasses__()]
    for operation in _OBSERVED:
        for status in ("OK", GraphExpError.status, *failures):
            _counter(operation, status)


_create_every_series()
