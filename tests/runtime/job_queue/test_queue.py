"""The Redis protocol itself, on the embedded Valkey and on redis-server."""

import uuid
from contextlib import closing

import pytest

from graphexp.common.audit_options import AuditOptions
from graphexp.common.detectors import MAX_GAUGED_DETECTORS
from graphexp.common.options import FreshReview, SearchOptions
from graphexp.engine.audit.targets.plan import plan_audit
from graphexp.engine.search import best_trees
from graphexp.errors import InputError, LimitError, NotFoundError
from graphexp.runtime.job_queue.audits.audit_chunks import pack_trees, unpack_trees
from graphexp.runtime.job_queue.audits.audit_jobs import BuildReportJob, SearchChunkJob
from graphexp.runtime.job_queue.audits.audit_progress import AuditProgress
from graphexp.runtime.job_queue.audits.audit_store import AuditStore
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection, as_dict
from graphexp.runtime.job_queue.connection.keys import GROUP, Keys, Queue
from graphexp.runtime.job_queue.connection.script import Script
from graphexp.runtime.job_queue.connection.server_check import check_server
from graphexp.runtime.job_queue.jobs.consumer import Consumer, Delivery
from graphexp.runtime.job_queue.jobs.explain_jobs import ExplainJob, Question
from graphexp.runtime.job_queue.jobs.job import enqueue_command, read_job
from graphexp.runtime.job_queue.jobs.replies import AnsweredJob, read_reply, send_replies
from graphexp.runtime.job_queue.jobs.status import read_status, send_heartbeat
from graphexp.v1 import audit_pb2 as pb
from tests.support.servers import Server, binary_of
from tests.support.tools import eventually

SEARCH = SearchOptions(size=10, beam=8)  # Small chunks: eight for the 6,000 reviews.


@pytest.fixture(scope="module", params=["valkey", "redis"])
def server(request, tmp_path_factory):
    with Server(binary_of(request.param), tmp_path_factory.mktemp("redis")) as server:
        yield server


class Deployment:
    """One namespace, driven by hand as the service and the workers would."""

    def __init__(self, connection, snapshot):
        self.connection, self.snapshot, self.keys = connection, snapshot, Keys(uuid.uuid4().hex)
        self.audits = AuditStore(connection, self.keys)

    def consumer(self, name, lease=60, queue=Queue.AUDIT):
        return Consumer(self.connection, self.keys.stream(queue), name, lease)

    def submit(self, key="key", **options):
        plan = plan_audit(self.snapshot, AuditOptions(search=SEARCH, **options))
        return self.audits.submit(
            plan, idempotency_key=key, request_id="r", result_ttl=60, max_open_audits=3, window=2
        )

    def finish(self, consumer, delivery, report=None):
        job, progress = job_of(delivery), AuditProgress(consumer, self.keys)
        if isinstance(job, BuildReportJob):
            return progress.finish_report(job, delivery, report or pb.AuditReport(targets=1))
        targets = self.audits.targets_of(self.audits.get(job.audit_id), job.chunk)
        trees = best_trees(self.snapshot, targets, SEARCH)
        return progress.finish_chunk(job, delivery, pack_trees(trees), rows=len(targets), window=2)

    def drain(self, consumer):
        """The audit of each job, in the order that they were run."""
        order = []
        while self.connection.call("XLEN", self.keys.audit_queue):
            delivery = take(consumer)
            assert self.finish(consumer, delivery)
            order.append(job_of(delivery).audit_id)
        return order


def job_of(delivery):
    job_types = (ExplainJob, SearchChunkJob, BuildReportJob)
    return read_job(delivery.fields, {job_type.kind: job_type for job_type in job_types})


def take(consumer):
    return eventually(lambda: consumer.take(1))[0]


@pytest.fixture
def queue(server, reviews):
    with closing(
        RedisConnection(RedisAddress(server.url + "?decode_responses=True&protocol=3"))
    ) as connection:
        yield Deployment(connection, reviews)


def test_the_gauges_get_the_unexpired_rates_of_the_newest_few_detectors(queue):
    key, consumer = queue.keys.latest_by_detector, queue.consumer("a")
    for number in range(MAX_GAUGED_DETECTORS):
        expires_at = number if number < 3 else 2**33
        rates = pb.AuditReport(detector=f"v{number}").SerializeToString()
        queue.connection.call("HSET", key, f"v{number}", b"%d %b" % (expires_at, rates))
    queue.submit(ids=["r1"])
    for _job in ("chunk", "report"):
        report = pb.AuditReport(detector="new", by_reviewer_degree=[pb.Group(name="1")])
        assert queue.finish(consumer, take(consumer), report)
    status = read_status(queue.connection, queue.keys)
    names = {pb.AuditReport.FromString(each).detector for each in status.latest_by_detector}
    assert names == {"new", *(f"v{number}" for number in range(3, MAX_GAUGED_DETECTORS))}
    assert queue.connection.call("HLEN", key) == MAX_GAUGED_DETECTORS and not status.latest_rates
    assert 0 < queue.connection.call("TTL", key) <= 60


def test_every_chunk_is_stored_once_and_then_the_report_is_due(queue):
    record = queue.submit(flagged_only=True, top=0.5)
    assert len(queue.drain(queue.consumer("a"))) == record.chunks + 1 > 3
    done = queue.audits.get(record.id)
    assert (done.state, done.completed) == ("SUCCEEDED", record.targets)
    stored = [
        node
        for chunk in range(done.chunks)
        for node in unpack_trees(queue.audits.result_of(done, chunk), SEARCH.size).nodes[:, 0]
    ]
    assert stored == plan_audit(queue.snapshot, done.options).targets.tolist()
    assert all(
        queue.connection.call("TTL", key) > 0
        for key in queue.connection.call("KEYS", queue.keys.audit("*"))
    )


def test_a_stale_worker_can_neither_store_nor_acknowledge(queue):
    record, stale, heir = queue.submit(), queue.consumer("stale"), queue.consumer("heir", lease=0)
    first = take(stale)
    second = take(heir)
    assert (second.entry_id, second.attempt) == (first.entry_id, 2)
    assert not queue.finish(stale, first)
    assert queue.audits.get(record.id).completed == 0
    assert queue.finish(heir, second)
    assert not queue.finish(heir, second)
    assert queue.audits.get(record.id).completed == record.chunk_size


def test_renewing_keeps_a_job_and_giving_back_frees_it(queue):
    queue.submit()
    holder = queue.consumer("holder")
    held = take(holder)
    queue.connection.call(
        "XCLAIM",
        queue.keys.audit_queue,
        "workers",
        "holder",
        0,
        held.entry_id,
        "IDLE",
        90_000,
        "JUSTID",
    )
    holder.renew_leases(queue.connection)
    assert take(queue.consumer("other")).entry_id != held.entry_id
    holder.give_back(held)
    assert take(queue.consumer("third"))[::2] == (held.entry_id, 2)


def test_audits_take_turns(queue):
    queue.submit("huge")
    small = queue.submit("small", ids=["r1"])
    order = queue.drain(queue.consumer("a"))
    assert len(order) > 10
    assert [at for at, audit in enumerate(order) if audit == small.id] == [2, 5]


def test_a_lost_stream_is_made_again_with_the_missing_jobs(queue):
    record, consumer = queue.submit(), queue.consumer("a")
    queue.finish(consumer, take(consumer))
    assert queue.audits.repair() == 0
    queue.connection.call("DEL", queue.keys.audit_queue)
    assert queue.audits.repair() == 1
    assert len(queue.drain(consumer)) == record.chunks
    assert queue.audits.get(record.id).completed == record.targets


def test_all_audits_of_a_lost_stream_are_repaired_at_once(queue):
    for key in "abc":
        queue.submit(key)
    queue.connection.call("DEL", queue.keys.audit_queue)
    assert queue.audits.repair() == 3


def test_a_job_of_an_expired_audit_does_not_count_for_the_next_with_its_key(queue):
    record, consumer = queue.submit(), queue.consumer("a")
    old = take(consumer)
    queue.connection.call("DEL", queue.keys.audit(record.id))
    assert queue.submit(ids=["r1"]).id == record.id
    assert not queue.finish(consumer, old)
    assert queue.audits.get(record.id).completed == 0


def test_the_jobs_of_an_ended_audit_are_dropped(queue):
    record, consumer = queue.submit(), queue.consumer("a")
    progress, first, second = AuditProgress(consumer, queue.keys), take(consumer), take(consumer)
    assert progress.fail(job_of(first), first, "the reason")
    assert progress.begin(job_of(second), second) is None
    assert queue.audits.cancel(record.id).to_proto(live_workers=0).error == "the reason"
    assert queue.connection.call("XLEN", queue.keys.set_aside) == 1
    status = read_status(queue.connection, queue.keys)
    assert (status.queues[Queue.AUDIT].depth, status.open_audits) == (0, 0)


def test_a_full_redis_refuses_a_result_without_losing_its_job(queue):
    record, consumer = queue.submit(), queue.consumer("a")
    delivery = take(consumer)
    queue.connection.call("CONFIG", "SET", "maxmemory", 1)
    try:
        with pytest.raises(LimitError, match="maxmemory"):
            queue.finish(consumer, delivery)
    finally:
        queue.connection.call("CONFIG", "SET", "maxmemory", 0)
    assert queue.finish(consumer, delivery)
    assert queue.audits.get(record.id).completed == record.chunk_size


def test_an_explain_job_and_its_reply_arrive_whole_and_once(queue):
    targets = ["é\n{}", FreshReview(reviewer_id="u", product_id="p", prior=0.25)]
    question = Question("snapshot", SearchOptions(tolerance=0.5), "product", 0.1)
    job = ExplainJob(
        question=question,
        targets=targets,
        service="service",
        ticket=7,
        wait_ms=1000,
        request_id="request",
        traced=True,
    )
    queue.connection.call(*enqueue_command(queue.keys, job))
    consumer = queue.consumer("a", queue=Queue.EXPLAIN)
    delivery = take(consumer)
    assert job_of(delivery) == job
    for _ in range(2):
        send_replies(
            consumer, queue.keys, [AnsweredJob(delivery, job, [NotFoundError("no"), b"\n\0"])]
        )
    (reply,) = queue.connection.call("LRANGE", queue.keys.replies("service"), 0, -1)
    ticket, (error, answer) = read_reply(reply)
    assert (ticket, type(error), str(error), answer) == (7, NotFoundError, "no", b"\n\0")
    assert queue.connection.call("TTL", queue.keys.replies("service")) > 0


@pytest.mark.parametrize(
    ("chunk", "job"),
    [
        (b"0", SearchChunkJob(audit_id="a", submitted_us=5, chunk=0)),
        (b"-1", BuildReportJob(audit_id="a", submitted_us=5)),
    ],
)
def test_an_audit_job_of_version_1_is_read_without_its_kind(chunk, job):
    fields = {b"version": b"1", b"audit": b"a", b"chunk": chunk, b"submitted_us": b"5"}
    assert job_of(Delivery(b"1-0", fields, attempt=1)) == job


def test_a_departed_worker_is_forgotten_unless_it_holds_a_job(queue):
    queue.submit()
    holder, departed = queue.consumer("holder"), queue.consumer("departed")
    take(holder)
    assert departed.acknowledge(take(departed))

    def members():
        queue.consumer("tidier", lease=0.001).forget_departed_workers(queue.connection)
        listed = queue.connection.call("XINFO", "CONSUMERS", queue.keys.audit_queue, GROUP)
        return [as_dict(member)[b"name"] for member in listed]

    assert eventually(lambda: members() == [b"holder"])


@pytest.mark.parametrize(
    ("keys", "arguments"),
    [
        ({"stream": "s"}, {"worker": "w"}),
        ({"stream": "s"}, {"worker": "w", "entry_id": "1-0", "extra": 1}),
        ({"queue": "s"}, {"worker": "w", "entry_id": "1-0"}),
    ],
)
def test_a_script_refuses_other_names_than_it_declares(keys, arguments):
    with pytest.raises(TypeError, match=r"acknowledge_job.lua takes the keys \['stream'\]"):
        Script("acknowledge_job").in_order(keys, arguments)


def test_a_worker_counts_as_alive_for_its_lease(queue):
    send_heartbeat(
        queue.connection, queue.keys, worker="steady", lease=60, snapshot_ids=["one", "two"]
    )
    send_heartbeat(
        queue.connection, queue.keys, worker="silent", lease=0.05, snapshot_ids=["three"]
    )
    eventually(lambda: read_status(queue.connection, queue.keys).workers == [{"one", "two"}])


def test_settings_that_could_lose_work_are_warned_of(queue):
    def warnings(policy, append, sync):
        queue.connection.call(
            "CONFIG", "SET", "maxmemory-policy", policy, "appendonly", append, "appendfsync", sync
        )
        return " ".join(check_server(queue.connection, queue.keys))

    assert "appendfsync always" in warnings("noeviction", "yes", "everysec")
    assert warnings("noeviction", "yes", "always") == ""
    assert "noeviction" in warnings("allkeys-lru", "no", "always")
    assert "appendonly yes" in warnings("noeviction", "no", "always")


@pytest.mark.parametrize(
    "url", ["localhost:6379", "redis://:secret@host:port", "redis+sentinel://host", "http://host"]
)
def test_an_unusable_url_is_refused_without_being_repeated(url):
    with pytest.raises(InputError, match="redis://HOST:PORT") as raised:
        RedisAddress(url)
    assert "secret" not in str(raised.value)
