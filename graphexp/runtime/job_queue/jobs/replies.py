"""The replies to explain jobs.

A reply goes to a list that only the asking service reads. It is a line of JSON, then the serialised
explanations end to end. The line holds the job's ticket and, for each target, either the length of
its explanation or the status and message of its error.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from graphexp.errors import GraphExpError, error_for
from graphexp.runtime.job_queue.connection.address import BLOCK_SECONDS
from graphexp.runtime.job_queue.connection.keys import GROUP, Keys
from graphexp.runtime.job_queue.connection.script import Command, Script
from graphexp.runtime.job_queue.jobs.consumer import Consumer, Delivery
from graphexp.runtime.job_queue.jobs.explain_jobs import (
    MAX_WAIT_SECONDS,
    ExplainJob,
    parse_json_start,
)

Answer = bytes | GraphExpError
"""A serialised `Explanation`, `ReviewList` or answer of a lookup, or why the target has none."""

_MAX_REPLIES_PER_READ = 64
_SEND_REPLIES = Script("send_replies", GROUP=GROUP, MAX_WAIT_SECONDS=MAX_WAIT_SECONDS)
_PUSH_REPLIES = Script("push_replies", MAX_WAIT_SECONDS=MAX_WAIT_SECONDS)


class AnsweredJob(NamedTuple):
    delivery: Delivery
    job: ExplainJob
    answers: Sequence[Answer]
    """One for each of the job's targets."""


def send_replies(consumer: Consumer, keys: Keys, answered: Sequence[AnsweredJob]) -> None:
    """Reply and acknowledge in one step, for those jobs that the consumer still owns."""
    if consumer.redis.address.is_cluster:
        _reply_key_by_key(consumer, keys, answered)
        return
    reply_lists, entry_ids, replies = [], [], []
    for delivery, job, answers in answered:
        reply_lists.append(keys.replies(job.service))
        entry_ids.append(delivery.entry_id)
        replies.append(_write_reply(job.ticket, answers))
    consumer.redis.run(
        _SEND_REPLIES,
        {"stream": consumer.stream, "reply_lists": reply_lists},
        worker=consumer.name,
        entry_ids=entry_ids,
        replies=replies,
    )


def _reply_key_by_key(consumer: Consumer, keys: Keys, answered: Sequence[AnsweredJob]) -> None:
    """A script with one key runs even while its slot migrates. A service ignores a second reply."""
    by_service = defaultdict(list)
    for done in answered:
        by_service[done.job.service].append(_write_reply(done.job.ticket, done.answers))
    for service, replies in by_service.items():
        consumer.redis.run(_PUSH_REPLIES, {"reply_list": keys.replies(service)}, replies=replies)
    for done in answered:
        consumer.acknowledge(done.delivery)


def _write_reply(ticket: int, answers: Sequence[Answer]) -> bytes:
    contents = []
    explanations = []
    for answer in answers:
        if isinstance(answer, bytes):
            contents.append(str(len(answer)))
            explanations.append(answer)
        else:
            contents.append(json.dumps([answer.status, str(answer)]))
    first_line = f"[{ticket}, [{', '.join(contents)}]]\n"
    return b"".join([first_line.encode(), *explanations])


def take_replies_command(keys: Keys, service: str) -> Command:
    """The command that takes the replies in a service's list. It waits briefly for one."""
    return "BLMPOP", BLOCK_SECONDS, 1, keys.replies(service), "LEFT", "COUNT", _MAX_REPLIES_PER_READ


def replies_in(popped: Any) -> list[bytes]:
    """The replies in what Redis answers to that command. There may be none."""
    if not popped:
        return []
    _list_name, replies = popped
    return replies


def read_reply(reply: bytes) -> tuple[int, list[Answer]]:
    """The job's ticket, and the answer for each of its targets."""
    start = reply.index(b"\n") + 1
    (ticket, contents), _ = parse_json_start(reply[:start].decode())
    answers: list[Answer] = []
    for length_or_error in contents:
        if isinstance(length_or_error, int):
            answers.append(reply[start : start + length_or_error])
            start += length_or_error
        else:
            status, message = length_or_error
            answers.append(error_for(status, message))
    return ticket, answers
