"""The keeper's steps in Redis. Each can be repeated, and another worker can take the next."""

from collections.abc import Sequence

from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.script import Script
from graphexp.runtime.live_log.scripts import LiveScript
from graphexp.runtime.live_log.settings import LiveSettings
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

_CLAIM = Script("live/claim_keeping")
_EXPIRE_CHANGES = LiveScript("expire_changes", MOST_ENTRIES=256)
_BEGIN_COMPACTION = LiveScript("begin_compaction")
_BEGIN_REPLACEMENT = LiveScript("begin_replacement")
_OFFER_SNAPSHOT = LiveScript("offer_snapshot")
_SWITCH = LiveScript("switch")
_APPEND_REMOVALS = LiveScript("append_removals")


class Keeping:
    """A compaction's steps do nothing unless `worker` still holds the lease."""

    def __init__(self, redis: RedisConnection, keys: Keys, worker: str) -> None:
        self._redis, self._keys, self._worker = redis, keys, worker

    def claim(self, lease: float) -> bool:
        """Be the keeper for `lease` more seconds, unless another worker is. 0 gives the role up."""
        return claim_role(self._redis, self._keys.live["keeper"], self._worker, lease)

    def expire_changes(self, settings: LiveSettings) -> None:
        seconds, events = settings.window_seconds, settings.window_events
        while _EXPIRE_CHANGES.run(
            self._redis, self._keys, window_seconds=seconds, window_events=events
        ):
            pass

    def begin_compaction(self) -> None:
        _BEGIN_COMPACTION.run(self._redis, self._keys, worker=self._worker)

    def begin_replacement(self) -> None:
        """Begin a compaction that stays at the serving snapshot's position."""
        _BEGIN_REPLACEMENT.run(self._redis, self._keys, worker=self._worker)

    def offer_snapshot(self, position: int, snapshot_id: str) -> None:
        _OFFER_SNAPSHOT.run(
            self._redis, self._keys, worker=self._worker, position=position, snapshot=snapshot_id
        )

    def switch_to(self, snapshot_id: str) -> None:
        switch = log_pb2.LoggedEvent(switch=log_pb2.Switch(snapshot_id=snapshot_id))
        event = log_pb2.EventBatch(events=[switch]).SerializeToString()
        _SWITCH.run(self._redis, self._keys, worker=self._worker, snapshot=snapshot_id, event=event)


def claim_role(redis: RedisConnection, key: str, worker: str, lease: float) -> bool:
    """Hold a role for `lease` more seconds, unless another worker does. 0 gives it up."""
    return bool(redis.run(_CLAIM, {"keeper": key}, worker=worker, lease_ms=round(1000 * lease)))


def ask_for_compaction(redis: RedisConnection, keys: Keys) -> None:
    """Begin one in the name of the keeper, if there is one. That worker then sees to it."""
    if keeper := redis.call("GET", keys.live["keeper"]):
        Keeping(redis, keys, keeper.decode()).begin_compaction()


def remove_for_erasure(redis: RedisConnection, keys: Keys, review_ids: Sequence[str]) -> int:
    """Returns a position that no snapshot has yet, even for no reviews; 0 if the log is closed."""
    events = [log_pb2.LoggedEvent(removal=pb.Removal(review_id=each)) for each in review_ids]
    events.append(log_pb2.LoggedEvent(settle=log_pb2.Settle()))
    serialised = log_pb2.EventBatch(events=events).SerializeToString()
    position: int = _APPEND_REMOVALS.run(redis, keys, events=serialised, count=len(events))
    return position
