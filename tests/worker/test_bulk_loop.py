"""A new kind of job needs only its handler. The loop runs here by hand, on a real Valkey."""

import uuid
from contextlib import closing
from dataclasses import dataclass

import pytest

from graphexp.errors import InputError
from graphexp.runtime.daemon.follower import SnapshotFollower
from graphexp.runtime.job_queue.audits.audit_reports import Reports
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.keys import Keys, Queue
from graphexp.runtime.job_queue.jobs.job import JOB_VERSION, Job, RetryPolicy, enqueue_command
from graphexp_worker.bulk_loop import BulkLoop
from graphexp_worker.context import WorkerContext
from graphexp_worker.handlers import HANDLERS
from graphexp_worker.handlers.handler import Handler
from graphexp_worker.outcome import Outcome
from tests.support.servers import Server, binary_of
from tests.support.tools import eventually

MAX_ATTEMPTS = 3


@dataclass(frozen=True, kw_only=True)
class NoteJob(Job):
    kind = "note"
    queue = Queue.AUDIT
    retry = RetryPolicy(retry_errors=True)

    text: str
    weight: float = 0.5
    failures: int = 0


class HastyNoteJob(NoteJob):
    kind = "hasty_note"
    retry = RetryPolicy(retry_errors=False)


class NoteHandler(Handler):
    job_type = NoteJob

    def run(self, job, delivery):
        note = f"{job.text} {job.weight} {delivery.attempt}"
        self.consumer.redis.call("RPUSH", self.context.keys.prefix + "notes", note)
        if delivery.attempt <= job.failures:
            raise InputError("Not yet.")
        return Outcome.DONE if self.consumer.acknowledge(delivery) else Outcome.STALE


class HastyNoteHandler(NoteHandler):
    job_type = HastyNoteJob


class Worker:
    def __init__(self, context, handlers):
        self.keys = context.keys
        self.loop = BulkLoop(context, handlers)
        self.redis = self.loop.consumer.redis

    def queued(self):
        return self.redis.call("XLEN", self.keys.audit_queue)

    def run_until_idle(self):
        """Returns the notes that the attempts left."""
        eventually(lambda: self.loop.step() or not self.queued())
        notes = self.redis.call("LRANGE", self.keys.prefix + "notes", 0, -1)
        return [note.decode() for note in notes]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(binary_of("valkey"), tmp_path_factory.mktemp("valkey")) as server:
        yield server


@pytest.fixture
def context(server, reviews, tmp_path):
    return WorkerContext(
        name="worker",
        address=RedisAddress(server.url),
        keys=Keys(uuid.uuid4().hex),
        snapshots=SnapshotFollower(reviews.path),
        reports=Reports(tmp_path),
        lease=0.2,
        max_attempts=MAX_ATTEMPTS,
        audit_nice=0,
    )


@pytest.fixture
def worker(context):
    worker = Worker(context, [*HANDLERS, NoteHandler, HastyNoteHandler])
    with closing(worker.redis):
        yield worker


@pytest.mark.parametrize(
    ("job", "attempts", "set_aside"),
    [
        (NoteJob(text="é\n"), 1, False),
        (NoteJob(text="é\n", failures=2), 3, False),
        (NoteJob(text="é\n", failures=9), MAX_ATTEMPTS, True),
        (HastyNoteJob(text="é\n", failures=9), 1, True),
    ],
)
def test_a_job_runs_with_its_fields_as_often_as_its_policy_allows(
    worker, caplog, job, attempts, set_aside
):
    worker.redis.call(*enqueue_command(worker.keys, job))
    assert worker.run_until_idle() == [f"é\n 0.5 {n}" for n in range(1, attempts + 1)]
    assert ("audit job set aside" in caplog.messages) == set_aside


def test_a_kind_that_a_worker_does_not_know_is_left_for_one_that_does(context, worker, caplog):
    older = Worker(context, HANDLERS)
    with closing(older.redis):
        older.redis.call(*enqueue_command(context.keys, NoteJob(text="new")))
        eventually(lambda: older.loop.step() or "audit job unreadable" in caplog.messages)
    assert "'note' jobs" in caplog.records[0].fields["reason"]
    assert worker.run_until_idle() == ["new 0.5 2"]


@pytest.mark.parametrize(
    "fields",
    [
        ("version", JOB_VERSION + 1, "kind", "note", "text", "t", "weight", 1, "failures", 0),
        ("version", JOB_VERSION, "kind", "note", "text", "t", "weight", "heavy", "failures", 0),
        ("version", JOB_VERSION, "kind", b"\xff"),
        ("unknown", "fields"),
    ],
)
def test_a_job_that_no_worker_can_read_does_not_stay_for_ever(worker, caplog, fields):
    worker.redis.call("XADD", worker.keys.audit_queue, "*", *fields)
    assert worker.run_until_idle() == []
    assert caplog.messages == ["audit job unreadable"] * (MAX_ATTEMPTS + 1)
