"""The first contact with Redis."""

import logging
from contextlib import closing
from pathlib import Path

from graphexp.runtime.daemon.flags import patiently, read_secret
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.address import RedisAddress
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import Link
from graphexp.runtime.job_queue.status import check_server


def connect(url: str, password_file: Path | None, keys: Keys, *, wait: bool) -> RedisAddress:
    """Check that Redis answers, and warn of settings that could lose work."""
    address = RedisAddress(url, read_secret(password_file))
    with closing(Link(address)) as link:
        for warning in patiently(wait, lambda: check_server(link, keys)):
            log(logging.WARNING, "risky Redis setting", reason=warning)
    return address
