import asyncio
import os
import random
import shutil
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

_PORTS = iter(random.SystemRandom().sample(range(10_000, 32_768), 20_000))


def tool(name):
    """A program's path. Without it the test is skipped, or in CI fails."""
    if path := shutil.which(name):
        return path
    (pytest.fail if os.environ.get("GRAPHEXP_REQUIRE_TOOLS") else pytest.skip)(
        f"{name} is not installed"
    )


def chromium():
    return tool(os.environ.get("GRAPHEXP_CHROMIUM") or "chromium")


def run_async(coroutine):
    """As `asyncio.run`, but in a thread of its own, since playwright has the main thread's loop."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(asyncio.run, coroutine).result()


def eventually(condition, seconds=60, longest_pause=0.1):
    """The first true value of `condition()`. The limit only keeps a failure from hanging."""
    deadline, pause = time.monotonic() + seconds, 0.01
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(pause)
        pause = min(1.3 * pause, longest_pause)  # Asking takes the cores from what is awaited.
    return value


def free_port():
    """It lies below the ports that the system hands out, so no connection takes it meanwhile."""
    for port in _PORTS:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise AssertionError("no port is free")


@contextmanager
def repeating(*actions, pause=0.01):
    """Within the block, a thread for each action calls it with 0, 1, 2 and so on.

    It gives a list for each, of what the calls have returned. An error is raised at the end.
    """
    stopping, results = threading.Event(), [[] for _ in actions]

    def repeat(action, returned):
        while not stopping.wait(pause):
            returned.append(action(len(returned)))

    with ThreadPoolExecutor(len(actions)) as pool:
        threads = [pool.submit(repeat, *pair) for pair in zip(actions, results, strict=True)]
        try:
            yield results
        finally:
            stopping.set()
            for thread in threads:
                thread.result()


def await_more(*results, count=3, seconds=60):
    """Until each of the lists from `repeating` has grown by `count`."""
    lengths = [len(each) + count for each in results]
    eventually(lambda: all(len(a) >= b for a, b in zip(results, lengths, strict=True)), seconds)
