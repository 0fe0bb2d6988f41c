"""Tells Redis's errors apart: an outage to wait out, a missing permission, or a bug."""

import re

from redis import exceptions

from graphexp.errors import GraphExpError, LimitError, UnavailableError

REDIS_ERRORS = exceptions.RedisError, exceptions.RedisClusterException, OSError

# How a working server says that it cannot serve for now. redis-py has no class for these.
_NOT_SERVING = re.compile(
    r"^(BUSY|MISCONF|NOREPLICAS|UNBLOCKED) |cannot be used with (replica|slave)"
    r"|Can not run script with write flag|cluster is down|non local key"
)
_NOT_SERVING_CLASSES = (
    exceptions.ReadOnlyError,
    exceptions.ClusterDownError,
    exceptions.AskError,
    exceptions.TryAgainError,
)
# Within a script a denial is a plain error, whose words depend on the version.
_DENIED_IN_SCRIPT = re.compile("ACL failure in script|The user executing the script can't")


class NoGroupError(UnavailableError):
    """A stream or its consumer group is gone, as after a restart without persistence."""


class DeniedError(UnavailableError):
    """Our Redis user lacks a command or a key. Work waits until an operator grants it."""


class CommandError(GraphExpError):
    """Redis is well, but a command or a script of ours failed. Waiting will not mend that."""


def is_outage(error: Exception) -> bool:
    """Whether the server is gone or not serving, so that a new connection may fare better."""
    if not isinstance(error, exceptions.ResponseError):
        return not isinstance(error, exceptions.DataError)
    return isinstance(error, _NOT_SERVING_CLASSES) or bool(_NOT_SERVING.search(str(error)))


def is_stale_connection(error: Exception) -> bool:
    """Whether Redis has closed the connection, or is no longer a master."""
    return isinstance(error, exceptions.ConnectionError | exceptions.ReadOnlyError)


def as_our_error(error: Exception, server: str, what_was_sent: str) -> GraphExpError:
    """The error to raise in place of one of `REDIS_ERRORS`."""
    # Redis quotes a rejected command's arguments, which may be a password or a user's text.
    reason = str(error).split(", with args")[0][:200].rstrip(". ") or "no answer in time"
    if reason.startswith(("NOGROUP", "UNBLOCKED the")):
        return NoGroupError(f"A queue in Redis at {server} was lost; try again.")
    if isinstance(error, exceptions.AuthenticationError):
        return UnavailableError(f"Redis at {server} refused the password, or needs one. Check it.")
    if isinstance(error, exceptions.OutOfMemoryError):
        return LimitError("Redis has reached its maxmemory. Raise it, or shorten --result-ttl.")
    if isinstance(error, exceptions.NoPermissionError) or _DENIED_IN_SCRIPT.search(reason):
        return DeniedError(
            f"Redis at {server} denied {what_was_sent} ({reason}). "
            "Give the user the ACL that docs/redis.md lists."
        )
    if is_outage(error):
        return UnavailableError(
            f"Redis at {server} is unreachable or not serving ({reason}). "
            "Start it, or check --redis."
        )
    return CommandError(
        f"In Redis, {what_was_sent} failed ({reason}). This is a bug: please report it, unless "
        "another program has changed the keys of this --namespace."
    )
