"""What services and workers tell each other of erasures, in Redis. The store has the record."""

import math
import secrets
import time
from collections.abc import Callable
from typing import Literal, NamedTuple

from graphexp.engine.snapshot import cache, store
from graphexp.engine.snapshot.erased import Erased, read_erased
from graphexp.runtime.daemon.follower import SnapshotFollower
from graphexp.runtime.job_queue.connection.blocking import RedisConnection, as_dict
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.script import Script
from graphexp.storage import BucketPath

POLL_SECONDS = 0.5

Field = Literal["asked", "notice", "sweeps", "failure"]

_LONGEST_LEASE_SECONDS = 6
_FOLLOW = Script("erasure/follow", LONGEST_LEASE_SECONDS=_LONGEST_LEASE_SECONDS)
_NOTE = Script("erasure/note")


class Board(NamedTuple):
    asked: str = ""
    """Changes with each new erasure, so that no worker need keep asking the store."""
    notice: str = ""
    """Changes whenever every process must let go of what it holds of erased accounts."""
    sweeps: str = "0"
    """As in the store's `State`, when this Redis was last swept."""
    failure: str = ""
    """Why the last attempt failed, until the next begins."""


def read_board(redis: RedisConnection, keys: Keys) -> Board:
    stored = as_dict(redis.call("HGETALL", keys.erasures))
    return Board(**{name.decode(): value.decode() for name, value in stored.items()})


def post(
    redis: RedisConnection,
    keys: Keys,
    field: Field,
    value: str | None = None,
) -> str:
    """Without a value, the field gets one that it has never had. Returns the value."""
    value = secrets.token_hex(8) if value is None else value
    redis.run(_NOTE, {"erasures": keys.erasures}, field=field, value=value)
    return value


def count_behind(redis: RedisConnection, keys: Keys, notice: str) -> int:
    """Return the number of processes that live, and have yet to act on a notice."""
    now = int(redis.call("TIME")[0])
    leases = (each.decode().split(" ") for each in redis.call("HVALS", keys.erasure_followers))
    return sum(int(ends_at) >= now and acted_on != notice for ends_at, acted_on in leases)


class NoticeFollower:
    """One process's part. It also acts when it starts, since it may have missed a notice."""

    def __init__(
        self,
        keys: Keys,
        snapshots: SnapshotFollower,
        on_notice: Callable[[Erased], None] = lambda _erased: None,
        lease: float = _LONGEST_LEASE_SECONDS,
    ) -> None:
        """Once it has died, an erasure waits for it for that `lease`."""
        self._lease = math.ceil(min(lease, _LONGEST_LEASE_SECONDS))
        self._name = secrets.token_hex(8)
        self._keys, self._snapshots, self._on_notice = keys, snapshots, on_notice
        self._notice: str | None = None
        self._next_renewal = 0.0
        self._has_store: bool | None = None

    def step(self, redis: RedisConnection) -> None:
        if self._has_store is None:
            self._has_store = store.is_store(self._snapshots.path)
        if not self._has_store:
            return
        notice = read_board(redis, self._keys).notice
        if notice != self._notice:
            self._let_go()
            self._notice, self._next_renewal = notice, 0.0
        if time.monotonic() >= self._next_renewal:
            named_keys = {"followers": self._keys.erasure_followers}
            redis.run(_FOLLOW, named_keys, process=self._name, notice=notice, lease=self._lease)
            self._next_renewal = time.monotonic() + self._lease / 3

    def _let_go(self) -> None:
        root = self._snapshots.path
        if erased := read_erased(root):
            self._snapshots.close_deleted()
            if isinstance(root, BucketPath):
                cache.delete_copies_of_deleted(root)
            self._on_notice(erased)
