"""The metrics and the log line of every call. No label holds a caller's text."""

import asyncio
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from prometheus_client import Counter, Histogram

from graphexp.errors import GraphExpError
from graphexp.runtime.daemon.logs import log, log_crash, log_failure
from graphexp.runtime.daemon.monitoring import LATENCY_BUCKETS
from graphexp.runtime.job_queue.failures import CommandError
from graphexp_service.core.call import Call
from graphexp_service.core.operations import OPERATIONS

CONSOLE = "Console"
"""Every page of the console counts as this one operation."""

_OBSERVED = (*OPERATIONS, CONSOLE)
_ALWAYS_LOGGED = ("SubmitAudit", "CancelAudit")
# A call that is cancelled this close to its deadline was cancelled because of it.
_DEADLINE_MARGIN_SECONDS = 0.01

_REQUESTS = Counter("graphexp_requests_total", "Calls by gRPC status.", ["method", "status"])
_SECONDS = Histogram(
    "graphexp_request_seconds", "The length of calls.", ["method"], buckets=LATENCY_BUCKETS
)
_SECONDS_BY_OPERATION = {operation: _SECONDS.labels(operation) for operation in _OBSERVED}


@contextmanager
def observed(operation: str, call: Call) -> Iterator[None]:
    """Count, time and log the call that runs in this block.

    A crash is logged, and raised as a `GraphExpError` that keeps its text from the caller.
    """
    started = time.perf_counter()
    status = "OK"
    try:
        yield
    except GraphExpError as error:
        status = error.status
        if isinstance(error, CommandError):
            log_failure(error, request_id=call.request_id)
        raise
    except (asyncio.CancelledError, GeneratorExit):  # The second ends a stream over HTTP.
        seconds_left = call.seconds_left()
        timed_out = seconds_left is not None and seconds_left < _DEADLINE_MARGIN_SECONDS
        status = "DEADLINE_EXCEEDED" if timed_out else "CANCELLED"
        raise
    except Exception:
        status = GraphExpError.status
        log_crash("call crashed", method=operation, request_id=call.request_id)
        message = f"The service failed; its log has more under {call.request_id}."
        raise GraphExpError(message) from None
    finally:
        _record(operation, call, status, time.perf_counter() - started)


def count_call(operation: str, status: str) -> None:
    """Count an ended call. `operation` may be any text that a caller sent."""
    _counter(operation if operation in _OBSERVED else "other", status).inc()


def _record(operation: str, call: Call, status: str, seconds: float) -> None:
    count_call(operation, status)
    _SECONDS_BY_OPERATION[operation].observe(seconds)
    is_notable = call.traced or status != "OK" or operation in _ALWAYS_LOGGED
    log(
        logging.INFO if is_notable else logging.DEBUG,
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
