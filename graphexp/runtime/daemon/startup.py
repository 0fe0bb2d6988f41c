"""The first steps of the service and of a worker."""

import logging
import signal
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from graphexp.errors import SnapshotError, UnavailableError
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.daemon.secret_files import read_secret
from graphexp.runtime.daemon.watched_files import WatchedFiles
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.permissions import check_permissions
from graphexp.runtime.job_queue.connection.replication import keep_following
from graphexp.runtime.job_queue.connection.server_check import check_server

T = TypeVar("T")


def exit_on_sigterm() -> None:
    """Exit at once on SIGTERM, until a handler that drains takes over.

    Without any handler, a container's first process would ignore the signal.
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))


def connect_to_redis(
    url: str, password_file: Path | None, keys: Keys, commands: Sequence[str], *, wait: bool
) -> RedisAddress:
    """Check that Redis answers and allows these commands, or `wait` until it does.

    It warns of settings that could lose work. From then on, the address follows failovers.
    """
    address = RedisAddress(url, _password_reader(password_file) if password_file else None)
    with closing(RedisConnection(address)) as redis:
        for warning in when_available(lambda: check_server(redis, keys), wait=wait):
            log(logging.WARNING, "risky Redis setting", reason=warning)
        when_available(lambda: check_permissions(redis, keys, commands), wait=wait)
    keep_following(address)
    return address


def _password_reader(path: Path) -> Callable[[], str]:
    password = WatchedFiles("redis-password", [path], lambda: read_secret(path))
    return lambda: password.current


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
