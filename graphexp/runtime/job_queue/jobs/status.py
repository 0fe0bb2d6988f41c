"""Which workers are alive, and what is waiting for them."""

from typing import NamedTuple

from graphexp.runtime.job_queue.connection.blocking import RedisConnection, as_dict
from graphexp.runtime.job_queue.connection.keys import Keys, Queue
from graphexp.runtime.job_queue.connection.script import Script
from graphexp.runtime.job_queue.jobs.explain_jobs import MAX_WAIT_SECONDS

_HEARTBEAT = Script("heartbeat")
_READ_STATUS = Script("read_status", MAX_WAIT_SECONDS=MAX_WAIT_SECONDS)

FOLLOWS_LOG = "live"
"""Among a worker's snapshot ids, this says that it has caught up with the live graph."""


def ready_to_serve(snapshot_id: str) -> str:
    """Likewise, this says that it has the live graph on this snapshot, serving or on standby."""
    return f"{FOLLOWS_LOG}:{snapshot_id}"


class QueueState(NamedTuple):
    depth: int
    """Jobs waiting or being worked on."""
    age: float
    """Of the oldest, in seconds."""


class Status(NamedTuple):
    workers: list[set[str]]
    """For each live worker, the ids of the snapshots that it has open."""
    queues: dict[Queue, QueueState]
    open_audits: int
    pending_chunks: int
    """Of all open audits, whether they are in the queue yet or not."""
    latest_rates: bytes
    """A serialised `AuditReport` that holds the rates of the latest audit of all reviews."""
    latest_by_detector: list[bytes]
    """The same for each detector. The one above is of that which is audited by default."""
    memory: int | None
    """This and the next are None if our user may not run INFO."""
    max_memory: int | None
    """0 for no limit."""


class HeartbeatReply(NamedTuple):
    redis_time_ms: int
    live_workers: int


def send_heartbeat(
    redis: RedisConnection, keys: Keys, *, worker: str, lease: float, snapshot_ids: list[str]
) -> HeartbeatReply:
    """Have `worker` count as alive for `lease` seconds, with these snapshots open."""
    reply = redis.run(
        _HEARTBEAT,
        {"workers": keys.workers},
        worker=worker,
        lease_ms=int(1000 * lease),
        snapshot_ids=" ".join(snapshot_ids),
    )
    return HeartbeatReply(*reply)


def sign_off(redis: RedisConnection, keys: Keys, worker: str) -> None:
    """Stop counting `worker` as alive, without waiting for its lease to run out."""
    redis.call("HDEL", keys.workers, worker)


def read_status(redis: RedisConnection, keys: Keys) -> Status:
    named_keys = {
        "workers": keys.workers,
        "explain_queue": keys.explain_queue,
        "audit_queue": keys.audit_queue,
        "open_audits": keys.open_audits,
        "latest_rates": keys.latest_rates,
        "latest_by_detector": keys.latest_by_detector,
    }
    reply = as_dict(redis.run(_READ_STATUS, named_keys))
    chunks_left_per_audit = [int(count) for count in reply[b"chunks_left"]]
    return Status(
        workers=[set(snapshot_ids.decode().split()) for snapshot_ids in reply[b"workers"]],
        queues={
            Queue.EXPLAIN: _queue_state(*reply[b"explain_queue"]),
            Queue.AUDIT: _queue_state(*reply[b"audit_queue"]),
        },
        open_audits=len(chunks_left_per_audit),
        pending_chunks=sum(chunks_left_per_audit),
        latest_rates=reply[b"latest_rates"],
        latest_by_detector=reply[b"latest_by_detector"],
        memory=reply[b"memory"],
        max_memory=reply[b"max_memory"],
    )


def _queue_state(depth: int, age_ms: int) -> QueueState:
    return QueueState(depth, max(age_ms, 0) / 1000)
