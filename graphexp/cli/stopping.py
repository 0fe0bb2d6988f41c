"""The two ways in which a command without end is stopped by a signal."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from threading import Event

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Give a function that says whether Ctrl-C or SIGTERM has come. A second one kills."""
    requested = Event()
    with _on_first(_STOP_SIGNALS, requested.set, afterwards=signal.SIG_DFL):
        yield requested.is_set


def interruptible() -> AbstractContextManager[None]:
    """Turn the first signal to stop into KeyboardInterrupt.

    Later signals are ignored, so that they cannot cut the clean-up short.
    """

    def interrupt() -> None:
        raise KeyboardInterrupt

    numbers = list(_STOP_SIGNALS)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # Under nohup, it must stay ignored.
        numbers.append(signal.SIGHUP)
    return _on_first(numbers, interrupt, afterwards=signal.SIG_IGN)


@contextmanager
def _on_first(
    numbers: Sequence[int], action: Callable[[], None], *, afterwards: signal.Handlers
) -> Iterator[None]:
    def handle(*_: object) -> None:
        for number in numbers:
            signal.signal(number, afterwards)
        action()

    previous_handlers = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)
