"""The job that asks a worker for explanations."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import NamedTuple, Self

from graphexp.common.options import FreshReview, SearchOptions, Target
from graphexp.runtime.job_queue.connection.keys import Queue
from graphexp.runtime.job_queue.connection.script import Argument
from graphexp.runtime.job_queue.jobs.job import Job, RetryPolicy, StoredFields

MAX_WAIT_SECONDS = 120
"""No explain waits longer, so older jobs and replies can be deleted."""

# The set-up in `json.dumps` and `json.loads` costs more than a small job's JSON, and would show in
# the time of an explain.
_quoted = json.encoder.encode_basestring_ascii
parse_json_start = json.JSONDecoder().raw_decode
"""Returns the value at the start of a text, and where that ends."""


class Question(NamedTuple):
    """What is asked about each target. Jobs with the same question can be searched as one batch."""

    snapshot_id: str
    options: SearchOptions
    kind: str
    """The kind of node that the ids name; empty for the default."""
    threshold: float | None
    live: bool = False
    """Whether it is about the live graph, whichever snapshot that is on by then."""
    lookup: str = ""
    """If set, it names one of the worker's lookups, and each target is that one's argument."""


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
    min_position: int = 0
    """The event of the live graph that the answer must reflect."""

    def to_stored(self) -> dict[str, Argument]:
        service, request_id = _quoted(self.service), _quoted(self.request_id)
        traced = "true" if self.traced else "false"
        return {
            "route": f"[{service}, {self.ticket}, {self.wait_ms}, {request_id}, {traced}]",
            "question": _question_to_json(self.question),
            "targets": _targets_to_json(self.targets),
            "min_position": self.min_position,
        }

    @classmethod
    def from_stored(cls, stored: StoredFields) -> Self:
        route, _ = parse_json_start(stored[b"route"].decode())
        service, ticket, wait_ms, request_id, traced = route
        listed, _ = parse_json_start(stored[b"targets"].decode())
        return cls(
            question=_question_from_json(stored[b"question"]),
            targets=[item if isinstance(item, str) else FreshReview(**item) for item in listed],
            service=service,
            ticket=ticket,
            wait_ms=wait_ms,
            request_id=request_id,
            traced=traced,
            min_position=int(stored.get(b"min_position", 0)),
        )


def _targets_to_json(targets: Sequence[Target]) -> str:
    if len(targets) == 1 and isinstance(targets[0], str):
        return f"[{_quoted(targets[0])}]"
    return json.dumps([item if isinstance(item, str) else asdict(item) for item in targets])


@lru_cache(maxsize=256)
def _question_to_json(question: Question) -> str:
    return json.dumps({**question._asdict(), "options": asdict(question.options)})


@lru_cache(maxsize=256)
def _question_from_json(text: bytes) -> Question:
    fields = json.loads(text)
    fields.pop("review_page", None)  # An earlier release's jobs have it. Lookups replace it.
    return Question(**{**fields, "options": SearchOptions(**fields["options"])})
