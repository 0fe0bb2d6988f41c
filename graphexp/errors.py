"""Errors that a user can act on. Each message names the cause and the remedy."""

from typing import ClassVar


class GraphExpError(Exception):
    """The base of every error that GraphExp Audit raises on purpose.

    Every subclass takes the same single argument, and is raised alike in process and by a `Client`.

    Args:
        message: A sentence or two that name the cause and the remedy. `str(error)` returns it.
    """

    status: ClassVar[str] = "INTERNAL"
    """The name of the gRPC status that carries this error."""


class InputError(GraphExpError, ValueError):
    """A file, a value or an option is wrong. The same request will fail again."""

    status = "INVALID_ARGUMENT"


class NotFoundError(GraphExpError, LookupError):
    """No node or audit has the given id. An audit may have expired."""

    status = "NOT_FOUND"


class SnapshotError(GraphExpError):
    """A snapshot is missing, damaged, or in a format that this release cannot read."""

    status = "FAILED_PRECONDITION"


class LimitError(GraphExpError):
    """One of the service's limits is reached. The same request may succeed later."""

    status = "RESOURCE_EXHAUSTED"


class UnavailableError(GraphExpError):
    """The service, Redis or a worker cannot be reached. The request is safe to repeat."""

    status = "UNAVAILABLE"


class DeadlineError(GraphExpError):
    """No answer came in the time allowed."""

    status = "DEADLINE_EXCEEDED"


class AuthenticationError(GraphExpError):
    """The service needs a token, and the one given is missing or wrong."""

    status = "UNAUTHENTICATED"


class PermissionDeniedError(GraphExpError):
    """The caller's token or certificate lacks the right that this call needs."""

    status = "PERMISSION_DENIED"


class AuditAbortedError(GraphExpError):
    """An audit was cancelled or failed, so it has no report."""

    status = "ABORTED"


class PositionError(GraphExpError):
    """A position of the live graph is no longer kept, or has not been reached."""

    status = "OUT_OF_RANGE"


def error_for(status: str, message: str) -> GraphExpError:
    """Make again an error that another process raised and sent over the queue or over gRPC.

    Args:
        status: The error's `status`. One that no subclass has gives a plain `GraphExpError`.
        message: The error's text.
    """
    class_by_status = {subclass.status: subclass for subclass in GraphExpError.__subclasses__()}
    return class_by_status.get(status, GraphExpError)(message)


def quoted(text: str, limit: int = 80) -> str:
    """Quote a user's text for a message: cut after `limit` characters, with controls escaped."""
    return repr(text if len(text) <= limit else text[:limit] + "...")
