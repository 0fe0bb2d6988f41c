"""Errors that a user can act on. Each message names the cause and the remedy."""

from typing import ClassVar


class GraphExpError(Exception):
    """Base of every error that GraphExp Audit raises on purpose."""

    status: ClassVar[str] = "INTERNAL"
    """The name of the gRPC status that carries this error."""


class InputError(GraphExpError, ValueError):
    """A file, a value or an option is wrong."""

    status = "INVALID_ARGUMENT"


class NotFoundError(GraphExpError, LookupError):
    """No node or audit has the given id."""

    status = "NOT_FOUND"


class SnapshotError(GraphExpError):
    """A snapshot is missing, damaged, or in a format that this release cannot read."""

    status = "FAILED_PRECONDITION"


class LimitError(GraphExpError):
    """A stated limit is reached; the same request may succeed later."""

    status = "RESOURCE_EXHAUSTED"


class UnavailableError(GraphExpError):
    """The service, Redis or a worker cannot be reached."""

    status = "UNAVAILABLE"


class DeadlineError(GraphExpError):
    """No answer came in time."""

    status = "DEADLINE_EXCEEDED"


class AuthenticationError(GraphExpError):
    """The token is missing or wrong."""

    status = "UNAUTHENTICATED"


class PermissionDeniedError(GraphExpError):
    """The token lacks the right for this call."""

    status = "PERMISSION_DENIED"


class AuditAbortedError(GraphExpError):
    """An audit was cancelled or failed, so it has no report."""

    status = "ABORTED"


def error_for(status: str, message: str) -> GraphExpError:
    """Rebuild an error on the far side of the queue or the wire."""
    kinds = {kind.status: kind for kind in GraphExpError.__subclasses__()}
    return kinds.get(status, GraphExpError)(message)


def quoted(text: str, limit: int = 80) -> str:
    """A user's text as it may appear in a message: short, with control characters escaped."""
    return repr(text if len(text) <= limit else text[:limit] + "...")
