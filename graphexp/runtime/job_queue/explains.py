"""Explain jobs and their replies.

A job is one stream entry of JSON. Its reply goes to a list that only the asking service reads: a
line of JSON, then the serialised explanations end to end.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict
from functools import lru_cache
from typing import NamedTuple

from graphexp.common.options import FreshReview, SearchOptions, Target
from graphexp.errors import GraphExpError, error_for
from graphexp.runtime.job_queue.consumer import OWNS, Consumer, Delivery
from graphexp.runtime.job_queue.keys import JOB_VERSION, Keys
from graphexp.runtime.job_queue.link import Command, Script

MAX_WAIT_SECONDS = 120
"""No explain waits longer, so older entries and replies can be deleted."""

Answer = bytes | GraphExpError

_FINISH = Script(f"""{OWNS}
for i = 2, #KEYS do
  local entry, reply = ARGV[2 * i - 2], ARGV[2 * i - 1]
  if owns(KEYS[1], entry, ARGV[1]) then
    if #reply > 0 then
      redis.call('RPUSH', KEYS[i], reply)
      redis.call('EXPIRE', KEYS[i], {MAX_WAIT_SECONDS})
    end
    acknowledge(KEYS[1], entry)
  end
end
""")


class Question(NamedTuple):
    """What jobs must share to be answered in one batch."""

    snapshot_id: str
    options: SearchOptions
    kind: str
    threshold: float | None


class ExplainJob(NamedTuple):
    question: Question
    targets: Sequence[Target]
    service: str
    ticket: int
    wait_ms: int
    """From when Redis queued it: a span, so that the hosts' clocks need not agree."""
    request_id: str
    traced: bool
    """Whether the caller chose the request id, and so wants to find it in the logs."""


def enqueue_command(keys: Keys, job: ExplainJob) -> Command:
    targets = [target if isinstance(target, str) else asdict(target) for target in job.targets]
    route = json.dumps(job[2:])
    fields = "question", _write_question(job.question), "targets", json.dumps(targets)
    return "XADD", keys.explains, "*", "version", JOB_VERSION, "route", route, *fields


def read_job(delivery: Delivery) -> ExplainJob:
    """Raises ValueError for anything but a job in a version that this release knows."""
    try:
        if (version := int(delivery.fields[b"version"])) > JOB_VERSION:
            raise ValueError(f"its version is {version}; upgrade this worker")
        listed = json.loads(delivery.fields[b"targets"])
        targets = [item if isinstance(item, str) else FreshReview(**item) for item in listed]
        question = _read_question(delivery.fields[b"question"])
        return ExplainJob(question, targets, *json.loads(delivery.fields[b"route"]))
    except (KeyError, TypeError) as error:
        raise ValueError(f"it is malformed ({type(error).__name__})") from None


@lru_cache(maxsize=256)
def _write_question(question: Question) -> str:
    return json.dumps({**question._asdict(), "options": asdict(question.options)})


@lru_cache(maxsize=256)
def _read_question(text: bytes) -> Question:
    fields = json.loads(text)
    return Question(**{**fields, "options": SearchOptions(**fields["options"])})


def finish(
    consumer: Consumer,
    keys: Keys,
    done: Sequence[tuple[Delivery, ExplainJob | None, Sequence[Answer]]],
) -> None:
    """Reply and acknowledge in one step. Where the job is None, only acknowledge."""
    lists = [keys.replies(job.service if job else "") for _, job, _ in done]
    arguments = []
    for delivery, job, answers in done:
        arguments += [delivery.entry, _write_reply(job.ticket, answers) if job else b""]
    consumer.link.run(_FINISH, [keys.explains, *lists], consumer.name, *arguments)


def _write_reply(ticket: int, answers: Sequence[Answer]) -> bytes:
    parts = [len(a) if isinstance(a, bytes) else [a.status, str(a)] for a in answers]
    head = json.dumps([ticket, parts]).encode() + b"\n"
    return b"".join([head, *(answer for answer in answers if isinstance(answer, bytes))])


def read_reply(reply: bytes) -> tuple[int, list[Answer]]:
    at = reply.index(b"\n") + 1
    ticket, parts = json.loads(reply[:at])
    answers: list[Answer] = []
    for part in parts:
        if isinstance(part, int):
            answers.append(reply[at : at + part])
            at += part
        else:
            answers.append(error_for(*part))
    return ticket, answers
