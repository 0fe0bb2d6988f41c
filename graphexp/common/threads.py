"""Work in threads: on one thing meanwhile, or on a series with few results waiting in memory."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def meanwhile(work: Callable[[], Result]) -> Future[Result]:
    """Start work in a thread. Unlike a pool's, it does not hold up an exit after an error."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=copy_context().run, args=(run,), daemon=True).start()
    return future


def map_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], *, threads: int, each: int = 1
) -> Generator[Result, None, None]:
    """As `map`, but threads work on the next items meanwhile: up to `each` for every thread.

    The caller's own thread reads `items`. After an error or Ctrl-C, or once the generator is
    closed, the items that no thread has started are dropped.
    """
    under_way: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            under_way.append(pool.submit(function, item))
            if len(under_way) > threads * each:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
