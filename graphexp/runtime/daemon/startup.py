"""The first steps of the service and of a worker."""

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
