"""The Redis protocol itself, on the embedded Valkey and on redis-server."""

import uuid
from contextlib import closing

import pytest

from graphexp.common.options import AuditOptions, FreshReview, SearchOptions
from graphexp.engine.auditing.plan import plan_audit
from graphexp.engine.search import best_trees
from graphexp.errors import InputError, LimitError, NotFoundError
from graphexp.runtime.job_queue import explains
from graphexp.runtime.job_queue.address import RedisAddress
from graphexp.runtime.job_queue.audits import Audits
from graphexp.runtime.job_queue.consumer import Consumer
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import Link
from graphexp.runtime.job_queue.status import check_server, heartbeat, read_status
from graphexp.v1 import audit_pb2 as pb
from tests.support.servers import Server, binary_of
from tests.support.tools import eventually

SEARCH = SearchOptions(size=10, beam=8)  # Small chunks: eight for the 6,000 reviews.


@pytest.fixture(scope="module", params=["valkey", "redis"])
def server(request, tmp_path_factory):
    with Server(binary_of(request.param), tmp_path_factory.mktemp("redis")) as server:
        yield server


class Queue:
    def __init__(self, link, snapshot):
        self.link, self.snapshot, self.keys = link, snapshot, Keys(uuid.uuid4().hex)
        self.audits = Audits(link, self.keys)

    def consumer(self, name, lease=60, stream="chunks"):
        return Consumer(self.link, getattr(self.keys, stream), name, lease)

    def submit(self, key="key", **options):
        plan = plan_audit(self.snapshot, AuditOptions(search=SEARCH, **options))
        return self.audits.submit(plan, key=key, request_id="r", ttl=60, most=3, window=2)

    def finish(self, consumer, delivery):
        record = self.audits.get(delivery.fields[b"audit"].decode())
        if (chunk := int(delivery.fields[b"chunk"])) < 0:
            return self.audits.finish_report(
                consumer.name, delivery, record.id, pb.AuditReport(targets=1)
            )
        trees = best_trees(self.snapshot, self.audits.targets(record, chunk), SEARCH)
        return self.audits.finish_chunk(consumer.name, delivery, record.id, trees, 2)

    def drain(self, consumer):
        """The audit of each job, in the order that they were run."""
        order = []
        while self.link.call("XLEN", self.keys.chunks):
            delivery = take(consumer)
            assert self.finish(consumer, delivery)
            order.append(delivery.fields[b"audit"].decode())
        return order


def take(consumer):
    return eventually(lambda: consumer.take(1))[0]


@pytest.fixture
def queue(server, reviews):
    with closing(Link(RedisAddress(server.url + "?decode_responses=True&protocol=3"))) as link:
        yield Queue(link, reviews)


def test_every_chunk_is_stored_once_and_then_the_report_is_due(queue):
    record = queue.submit(flagged_only=True, top=0.5)
    assert len(queue.drain(queue.consumer("a"))) == record.chunks + 1 > 3
    done = queue.audits.get(record.id)
    assert (done.state, done.completed) == ("SUCCEEDED", record.targets)
    stored = [
        node for chunk in range(done.chunks) for node in queue.audits.chunk(done, chunk).nodes[:, 0]
    ]
    assert stored == plan_audit(queue.snapshot, done.options).targets.tolist()
    assert all(
        queue.link.call("TTL", key) > 0 for key in queue.link.call("KEYS", queue.keys.audit("*"))
    )


def test_a_stale_worker_can_neither_store_nor_acknowledge(queue):
    record, stale, heir = queue.submit(), queue.consumer("stale"), queue.consumer("heir", lease=0)
    first = take(stale)
    second = take(heir)
    assert (second.entry, second.attempt) == (first.entry, 2)
    assert not queue.finish(stale, first)
    assert queue.audits.get(record.id).completed == 0
    assert queue.finish(heir, second)
    assert not queue.finish(heir, second)
    assert queue.audits.get(record.id).completed == record.chunk_size


def test_renewing_keeps_a_job_and_giving_back_frees_it(queue):
    queue.submit()
    holder = queue.consumer("holder")
    held = take(holder)
    queue.link.call(
        "XCLAIM", queue.keys.chunks, "workers", "holder", 0, held.entry, "IDLE", 90_000, "JUSTID"
    )
    holder.renew(queue.link)
    assert take(queue.consumer("other")).entry != held.entry
    holder.give_back(held)
    assert take(queue.consumer("third"))[::2] == (held.entry, 2)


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
    queue.link.call("DEL", queue.keys.chunks)
    assert queue.audits.repair() == 1
    assert len(queue.drain(consumer)) == record.chunks
    assert queue.audits.get(record.id).completed == record.targets


def test_all_audits_of_a_lost_stream_are_repaired_at_once(queue):
    for key in "abc":
        queue.submit(key)
    queue.link.call("DEL", queue.keys.chunks)
    assert queue.audits.repair() == 3


def test_a_job_of_an_expired_audit_does_not_count_for_the_next_with_its_key(queue):
    record, consumer = queue.submit(), queue.consumer("a")
    old = take(consumer)
    queue.link.call("DEL", queue.keys.audit(record.id))
    assert queue.submit(ids=["r1"]).id == record.id
    assert not queue.finish(consumer, old)
    assert queue.audits.get(record.id).completed == 0


def test_the_jobs_of_an_ended_audit_are_dropped(queue):
    record, consumer = queue.submit(), queue.consumer("a")
    assert queue.audits.set_aside("a", take(consumer), record.id, "the reason")
    assert queue.audits.begin("a", take(consumer), record.id) is None
    assert queue.audits.cancel(record.id).to_proto(live_workers=0).error == "the reason"
    assert queue.link.call("XLEN", queue.keys.set_aside) == 1
    status = read_status(queue.link, queue.keys)
    assert (status.chunks.depth, status.open_audits) == (0, 0)


def test_a_full_redis_refuses_a_result_without_losing_its_job(queue):
    record, consumer = queue.submit(), queue.consumer("a")
    delivery = take(consumer)
    queue.link.call("CONFIG", "SET", "maxmemory", 1)
    try:
        with pytest.raises(LimitError, match="maxmemory"):
            queue.finish(consumer, delivery)
    finally:
        queue.link.call("CONFIG", "SET", "maxmemory", 0)
    assert queue.finish(consumer, delivery)
    assert queue.audits.get(record.id).completed == record.chunk_size


def test_an_explain_job_and_its_reply_arrive_whole_and_once(queue):
    targets = ["é\n{}", FreshReview(reviewer_id="u", product_id="p", prior=0.25)]
    question = explains.Question("snapshot", SearchOptions(tolerance=0.5), "product", 0.1)
    job = explains.ExplainJob(question, targets, "service", 7, 1000, "request", True)
    queue.link.call(*explains.enqueue_command(queue.keys, job))
    consumer = queue.consumer("a", stream="explains")
    delivery = take(consumer)
    assert explains.read_job(delivery) == job
    for _ in range(2):
        explains.finish(consumer, queue.keys, [(delivery, job, [NotFoundError("no"), b"\n\0"])])
    (reply,) = queue.link.call("LRANGE", queue.keys.replies("service"), 0, -1)
    ticket, (error, answer) = explains.read_reply(reply)
    assert (ticket, type(error), str(error), answer) == (7, NotFoundError, "no", b"\n\0")
    assert queue.link.call("TTL", queue.keys.replies("service")) > 0


def test_a_worker_counts_as_alive_for_its_lease(queue):
    heartbeat(queue.link, queue.keys, "steady", 60, ["one", "two"])
    heartbeat(queue.link, queue.keys, "silent", 0.05, ["three"])
    eventually(lambda: read_status(queue.link, queue.keys).workers == [{"one", "two"}])


def test_settings_that_could_lose_work_are_warned_of(queue):
    def warnings(policy, append, sync):
        queue.link.call(
            "CONFIG", "SET", "maxmemory-policy", policy, "appendonly", append, "appendfsync", sync
        )
        return " ".join(check_server(queue.link, queue.keys))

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
