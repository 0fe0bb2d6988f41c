"""The first contact with Redis."""

import logging
from contextlib import closing
from pathlib import Path

from graphexp.jobs.address import RedisAddress
from graphexp.jobs.keys import Keys
from graphexp.jobs.link import Link
from graphexp.jobs.status import check_server
from graphexp.serving.flags import patiently, read_secret
from graphexp.serving.logs import log


def connect(url: str, password_file: Path | None, keys: Keys, *, wait: bool) -> RedisAddress:
    """Check that Redis answers, and warn of settings that could lose work."""
    address = RedisAddress(url, read_secret(password_file))
    with closing(Link(address)) as link:
        for warning in patiently(wait, lambda: check_server(link, keys)):
            log(logging.WARNING, "risky Redis setting", reason=warning)
    return address
