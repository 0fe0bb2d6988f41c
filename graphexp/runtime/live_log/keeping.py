"""The keeper's steps in Redis. Each can be repeated, and another worker can take the next."""

from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log.scripts import LiveScript
from graphexp.runtime.live_log.settings import LiveSettings
from graphexp.v1 import log_pb2

_CLAIM = LiveScript("claim_keeping")
_EXPIRE_CHANGES = LiveScript("expire_changes", MOST_ENTRIES=256)
_BEGIN_COMPACTION = LiveScript("begin_compaction")
_OFFER_SNAPSHOT = LiveScript("offer_snapshot")
_SWITCH = LiveScript("switch")


class Keeping:
    """A compaction's steps do nothing unless `worker` still holds the lease."""

    def __init__(self, redis: RedisConnection, keys: Keys, worker: str) -> None:
        self._redis, self._keys, self._worker = redis, keys, worker

    def claim(self, lease: float) -> bool:
        """Be the keeper for `lease` more seconds, unless another worker is. 0 gives the role up."""
        lease_ms = round(1000 * lease)
        return bool(_CLAIM.run(self._redis, self._keys, worker=self._worker, lease_ms=lease_ms))

    def expire_changes(self, settings: LiveSettings) -> None:
        seconds, events = settings.window_seconds, settings.window_events
        while _EXPIRE_CHANGES.run(
            self._redis, self._keys, window_seconds=seconds, window_events=events
        ):
            pass

    def begin_compaction(self) -> None:
        _BEGIN_COMPACTION.run(self._redis, self._keys, worker=self._worker)

    def offer_snapshot(self, position: int, snapshot_id: str) -> None:
        _OFFER_SNAPSHOT.run(
            self._redis, self._keys, worker=self._worker, position=position, snapshot=snapshot_id
        )

    def switch_to(self, snapshot_id: str) -> None:
        switch = log_pb2.LoggedEvent(switch=log_pb2.Switch(snapshot_id=snapshot_id))
        event = log_pb2.EventBatch(events=[switch]).SerializeToString()
        _SWITCH.run(self._redis, self._keys, worker=self._worker, snapshot=snapshot_id, event=event)
