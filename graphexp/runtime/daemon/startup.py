"""The first steps of the service and of a worker."""

import gc
import logging
import signal
import sys
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from graphexp.errors import SnapshotError, UnavailableError
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.daemon.secret_files import read_secret
from graphexp.runtime.job_queue.address import RedisAddress
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import Link
from graphexp.runtime.job_queue.server_check import check_server

T = TypeVar("T")

_USUAL_COLLECTION_THRESHOLDS = gc.get_threshold()
_OBJECTS_PER_COLLECTION_AT_START = 100_000


def collect_garbage_rarely() -> None:
    """Speed up the start, which makes many objects and little garbage.

    The collector is not turned off, since compiling the kernels does leave garbage.
    """
    gc.set_threshold(_OBJECTS_PER_COLLECTION_AT_START)


def collect_new_garbage_only() -> None:
    """Collect as often as usual, but skip what exists now, lest a collection stall explains."""
    gc.freeze()
    gc.set_threshold(*_USUAL_COLLECTION_THRESHOLDS)


def exit_on_sigterm() -> None:
    """Exit at once on SIGTERM, until a handler that drains takes over.

    Without any handler, a container's first process would ignore the signal.
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))


def connect_to_redis(
    url: str, password_file: Path | None, keys: Keys, *, wait: bool
) -> RedisAddress:
    """Check that Redis answers, or `wait` until it does. Warn of settings that could lose work."""
    address = RedisAddress(url, read_secret(password_file))
    with closing(Link(address)) as link:
        for warning in when_available(lambda: check_server(link, keys), wait=wait):
            log(logging.WARNING, "risky Redis setting", reason=warning)
    return address


def when_available(attempt: Callable[[], T], *, wait: bool) -> T:
    """Call `attempt`. With `wait`, try again for as long as Redis or the snapshot is missing."""
    logged_reason = ""
    while True:
        try:
            return attempt()
        except (UnavailableError, SnapshotError) as error:
            if not wait:
                raise
            if str(error) != logged_reason:
                logged_reason = str(error)
                log(logging.WARNING, "waiting", reason=logged_reason)
            time.sleep(1)
