import os
import shutil
import socket
import time

import pytest


def tool(name):
    """A program's path. Without it the test is skipped, or in CI fails."""
    if path := shutil.which(name):
        return path
    (pytest.fail if os.environ.get("GRAPHEXP_REQUIRE_TOOLS") else pytest.skip)(
        f"{name} is not installed"
    )


def eventually(condition, seconds=60):
    """The first true value of `condition()`. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
