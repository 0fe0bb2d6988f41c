"""Lets a command without end stop between two steps, and not in the middle of one."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Give a function that says whether Ctrl-C or SIGTERM has come. A second one kills."""
    numbers = (signal.SIGINT, signal.SIGTERM)
    is_requested = False

    def request_stop(*_: object) -> None:
        nonlocal is_requested
        is_requested = True
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)

    previous_handlers = {number: signal.signal(number, request_stop) for number in numbers}
    try:
        yield lambda: is_requested
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)
