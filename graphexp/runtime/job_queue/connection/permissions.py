"""Whether our Redis user may run the commands that a program needs."""

from collections.abc import Sequence

from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.commands import acl_name
from graphexp.runtime.job_queue.connection.failures import DeniedError
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.script import Script

_FIND_DENIED = Script("find_denied")


def check_permissions(redis: RedisConnection, keys: Keys, commands: Sequence[str]) -> None:
    """Raise one error that names each of the commands that the user may not run."""
    denied = redis.run(_FIND_DENIED, {"sample": keys.workers}, commands=list(commands))
    if denied:
        names = [acl_name(command.decode()) for command in denied]
        shown = ", ".join(name.upper().replace("|", " ") for name in names)
        rules = " ".join(f"+{name}" for name in names)
        raise DeniedError(
            f"The user of Redis at {redis.address} may not run {shown}. Add to its ACL: {rules}"
        )
