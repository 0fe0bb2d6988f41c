"""The job that asks a worker for explanations."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import NamedTuple, Self

from graphexp.common.options import FreshReview, SearchOptions, Target
from graphexp.runtime.job_queue.job import Job, RetryPolicy, StoredFields
from graphexp.runtime.job_queue.keys import Queue
from graphexp.runtime.job_queue.script import Argument

MAX_WAIT_SECONDS = 120
"""No explain waits longer, so older jobs and replies can be deleted."""

_ROUTE_FIELDS = ("service", "ticket", "wait_ms", "request_id", "traced")
"""These are stored together, as one JSON list in this order."""


class Question(NamedTuple):
    """What is asked about each target. Jobs with the same question can be searched as one batch."""

    snapshot_id: str
    options: SearchOptions
    kind: str
    """The kind of node that the ids name; empty for the default."""
    threshold: float | None


@dataclass(frozen=True, kw_only=True)
class ExplainJob(Job):
    kind = "explain"
    queue = Queue.EXPLAIN
    # The caller is waiting. It gets the error at once, and can ask again.
    retry = RetryPolicy(retry_errors=False)

    question: Question
    targets: Sequence[Target]
    service: str
    """The service process that asks, and to whose list the reply goes."""
    ticket: int
    """The number by which that service matches the reply to its call."""
    wait_ms: int
    """How long the caller waits, from when Redis queued the job. Hosts' clocks need not agree."""
    request_id: str
    traced: bool
    """Whether the caller chose the request id, and so wants to find it in the logs."""

    def to_stored(self) -> dict[str, Argument]:
        targets = [target if isinstance(target, str) else asdict(target) for target in self.targets]
        return {
            "route": json.dumps([getattr(self, name) for name in _ROUTE_FIELDS]),
            "question": _question_to_json(self.question),
            "targets": json.dumps(targets),
        }

    @classmethod
    def from_stored(cls, stored: StoredFields) -> Self:
        route = dict(zip(_ROUTE_FIELDS, json.loads(stored[b"route"]), strict=True))
        listed = json.loads(stored[b"targets"])
        targets = [item if isinstance(item, str) else FreshReview(**item) for item in listed]
        return cls(question=_question_from_json(stored[b"question"]), targets=targets, **route)


@lru_cache(maxsize=256)
def _question_to_json(question: Question) -> str:
    return json.dumps({**question._asdict(), "options": asdict(question.options)})


@lru_cache(maxsize=256)
def _question_from_json(text: bytes) -> Question:
    fields = json.loads(text)
    return Question(**{**fields, "options": SearchOptions(**fields["options"])})
