"""The replies to explain jobs.

A reply goes to a list that only the asking service reads. It is a line of JSON, then the serialised
explanations end to end. The line holds the job's ticket and, for each target, either the length of
its explanation or the status and message of its error.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from graphexp.errors import GraphExpError, error_for
from graphexp.runtime.job_queue.address import BLOCK_SECONDS
from graphexp.runtime.job_queue.async_link import AsyncLink
from graphexp.runtime.job_queue.consumer import Consumer, Delivery
from graphexp.runtime.job_queue.explain_jobs import MAX_WAIT_SECONDS, ExplainJob
from graphexp.runtime.job_queue.keys import GROUP, Keys
from graphexp.runtime.job_queue.script import Script

Answer = bytes | GraphExpError
"""A serialised `Explanation` or `ReviewList`, or why the target has none."""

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
    if consumer.link.address.is_cluster:
        _reply_key_by_key(consumer, keys, answered)
        return
    reply_lists = [keys.replies(done.job.service) for done in answered]
    consumer.link.run(
        _SEND_REPLIES,
        {"stream": consumer.stream, "reply_lists": reply_lists},
        worker=consumer.name,
        entry_ids=[done.delivery.entry_id for done in answered],
        replies=[_write_reply(done.job.ticket, done.answers) for done in answered],
    )


def _reply_key_by_key(consumer: Consumer, keys: Keys, answered: Sequence[AnsweredJob]) -> None:
    """A script with one key runs even while its slot migrates. A service ignores a second reply."""
    by_service = defaultdict(list)
    for done in answered:
        by_service[done.job.service].append(_write_reply(done.job.ticket, done.answers))
    for service, replies in by_service.items():
        consumer.link.run(_PUSH_REPLIES, {"reply_list": keys.replies(service)}, replies=replies)
    for done in answered:
        consumer.acknowledge(done.delivery)


def _write_reply(ticket: int, answers: Sequence[Answer]) -> bytes:
    contents: list[int | list[str]] = []
    explanations = []
    for answer in answers:
        if isinstance(answer, bytes):
            contents.append(len(answer))
            explanations.append(answer)
        else:
            contents.append([answer.status, str(answer)])
    return b"".join([json.dumps([ticket, contents]).encode(), b"\n", *explanations])


async def wait_for_replies(link: AsyncLink, keys: Keys, service: str) -> list[bytes]:
    """Take the replies in a service's list. It waits briefly for one, and may return none."""
    count = "COUNT", _MAX_REPLIES_PER_READ
    command = "BLMPOP", BLOCK_SECONDS, 1, keys.replies(service), "LEFT", *count
    (popped,) = await link.pipeline([command])
    if not popped:
        return []
    _list_name, replies = popped
    return replies


def read_reply(reply: bytes) -> tuple[int, list[Answer]]:
    """The job's ticket, and the answer for each of its targets."""
    start = reply.index(b"\n") + 1
    ticket, contents = json.loads(reply[:start])
    answers: list[Answer] = []
    for length_or_error in contents:
        if isinstance(length_or_error, int):
            answers.append(reply[start : start + length_or_error])
            start += length_or_error
        else:
            status, message = length_or_error
            answers.append(error_for(status, message))
    return ticket, answers
