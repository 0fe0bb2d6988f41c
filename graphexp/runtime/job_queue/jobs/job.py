"""A job: one piece of work for a worker, with a kind, named fields and a retry policy.

In Redis a job is one stream entry, which holds its version, its kind and its fields.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any, ClassVar, Self, TypeVar

from graphexp.runtime import migrations
from graphexp.runtime.job_queue.connection.keys import Keys, Queue
from graphexp.runtime.job_queue.connection.script import Argument, Command

JOB_VERSION = 2
"""Of queued jobs. An audit's record has a version of its own."""

StoredFields = Mapping[bytes, bytes]


class UnreadableJobError(ValueError):
    """A stream entry is malformed, or is of a version or kind that this release does not know."""


@dataclass(frozen=True, kw_only=True)
class RetryPolicy:
    """When a job is tried again. Attempts count from 1, up to the worker's `--max-attempts`.

    A job whose worker dies is always tried again. An outage of Redis counts as no attempt.
    """

    retry_errors: bool
    """Whether a job is also tried again after its handler has raised an error."""

    def may_run(self, attempt: int, max_attempts: int) -> bool:
        return attempt <= max_attempts

    def may_retry_error(self, failed_attempt: int, max_attempts: int) -> bool:
        return self.retry_errors and self.may_run(failed_attempt + 1, max_attempts)


def stored_as(name: str) -> Any:
    """Declare a job's field that has another name in Redis."""
    return dataclasses.field(metadata={"stored_as": name})


@dataclass(frozen=True, kw_only=True)
class Job:
    """Each kind is a subclass that sets the three class attributes and declares its fields.

    Fields of the types `str`, `int` and `float` are stored as they are. A kind with others
    overrides `to_stored` and `from_stored`.
    """

    kind: ClassVar[str]
    queue: ClassVar[Queue]
    retry: ClassVar[RetryPolicy]

    def to_stored(self) -> dict[str, Argument]:
        fields = dataclasses.fields(self)
        return {_stored_name(field): getattr(self, field.name) for field in fields}

    @classmethod
    def from_stored(cls, stored: StoredFields) -> Self:
        values = {}
        for field in dataclasses.fields(cls):
            parse: Any = field.type
            values[field.name] = parse(stored[_stored_name(field).encode()].decode())
        return cls(**values)


JobT = TypeVar("JobT", bound=Job)


def enqueue_command(keys: Keys, job: Job) -> Command:
    """The Redis command that adds a job to its queue."""
    entry: dict[str, Argument] = {"version": JOB_VERSION, "kind": job.kind, **job.to_stored()}
    return "XADD", keys.stream(job.queue), "*", *chain.from_iterable(entry.items())


def read_job(stored: StoredFields, job_types: Mapping[str, type[JobT]]) -> JobT:
    """The job in a stream entry. `job_types` holds the classes that the reader knows, by kind."""
    try:
        stored = migrations.current_job(stored)
        version, kind = int(stored[b"version"]), stored[b"kind"].decode()
        if version == JOB_VERSION and kind in job_types:
            return job_types[kind].from_stored(stored)
    except (KeyError, TypeError, ValueError) as error:
        raise UnreadableJobError(f"The job is malformed ({type(error).__name__}).") from None
    raise UnreadableJobError(
        f"This worker does not know {kind!r} jobs of version {version}. Upgrade it."
    )


def _stored_name(field: dataclasses.Field[Any]) -> str:
    return field.metadata.get("stored_as", field.name)
