"""Makes sure that what a server has done would outlast a failover, before a caller is told of it.

During a planned failover the old master takes writes for some seconds after a replica has been
promoted, and its other replicas still confirm them. So under Sentinel every healthy replica must
confirm. If some known replica has not, the Sentinels must also vouch for the master afterwards.
"""

import threading
import time
from contextlib import closing, suppress

from graphexp.errors import GraphExpError, UnavailableError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.cluster import MIGRATION_PATIENCE_SECONDS
from graphexp.runtime.job_queue.connection.failures import CommandError, DeniedError
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.script import Script
from graphexp.runtime.job_queue.connection.sentinels import Endpoint, Sentinels

_PATIENCE_SECONDS = 2
_WAIT_MS = 100  # WAIT is repeated, so that a change of master is noticed in between.
_PAUSE_SECONDS = 0.05
_FOLLOW_SECONDS = 0.25

_MARK = Script("mark")


def may_have_replicas(address: RedisAddress) -> bool:
    """If not, `confirm` has nothing to do."""
    return address.sentinels is not None or address.has_replica is not False


def confirm(redis: RedisConnection, keys: Keys, server: Endpoint | None) -> None:
    """Return once the replicas have all that `server` has done so far, or raise.

    `server` is that of the connection that was used, which need not be this one.
    """
    address = redis.address
    if address.sentinels:
        is_confirmed = _confirm_under_sentinel(redis, keys, address.sentinels, server)
    else:
        if address.has_replica is None:
            with closing(RedisConnection(address)) as unused:
                address.has_replica = _ReplicaProbe(unused).finds_one()
        is_confirmed = not address.has_replica or _confirm_by_one_replica(redis, keys)
    if not is_confirmed:
        raise UnavailableError(
            f"Redis at {address} is failing over, or a replica lags, so this could still be lost. "
            "Send the same request again; if that goes on, check Redis's replicas."
        )


def has_master_changed(redis: RedisConnection) -> bool:
    """Whether the last reply came from a former master, which lacks the newest writes."""
    try:
        return redis.address.sentinels is not None and redis.address.locate() != redis.server
    except UnavailableError:
        return False


def keep_following(address: RedisAddress) -> None:
    """Keep what the address knows of the master and its replicas current, in a thread."""

    def follow() -> None:
        probe = _ReplicaProbe(RedisConnection(address))
        while True:
            with suppress(GraphExpError):  # The threads that do the work report an outage.
                if address.sentinels:
                    address.sentinels.survey()
                else:
                    address.has_replica = probe.finds_one()
            time.sleep(_FOLLOW_SECONDS)

    threading.Thread(target=follow, name="replication", daemon=True).start()


def _confirm_under_sentinel(
    redis: RedisConnection, keys: Keys, sentinels: Sentinels, server: Endpoint | None
) -> bool:
    before = sentinels.latest or sentinels.survey()
    copies = 0
    if before.healthy_replicas:
        counted = _count_copies(redis, keys, wanted=before.healthy_replicas)
        if counted is None or redis.server != server:
            return False
        copies = counted
    if copies >= before.known_replicas > 0:  # Whichever is promoted has it.
        return True
    after = sentinels.survey()
    return after.master == server and not after.is_failing_over and copies >= after.healthy_replicas


def _confirm_by_one_replica(redis: RedisConnection, keys: Keys) -> bool:
    give_up_at = time.monotonic() + MIGRATION_PATIENCE_SECONDS
    while (
        copies := _count_copies(redis, keys, wanted=1)
    ) is None and time.monotonic() < give_up_at:
        time.sleep(_PAUSE_SECONDS)
    return bool(copies)


def _count_copies(redis: RedisConnection, keys: Keys, *, wanted: int) -> int | None:
    """The number of replicas that have caught up, once that is `wanted` or patience has run out.

    It is None if the connection has changed meanwhile, since WAIT covers only its own writes.
    """
    redis.run(_MARK, {"mark": keys.mark})
    carrier, give_up_at = redis.last_carrier, time.monotonic() + _PATIENCE_SECONDS
    while carrier is not None:
        copies: int = redis.call("WAIT", wanted, _WAIT_MS)
        if redis.last_carrier is not carrier:
            break
        if copies >= wanted or time.monotonic() > give_up_at:
            return copies
    return None


class _ReplicaProbe:
    """Its connection must never write, or WAIT would leave out a replica that lags."""

    def __init__(self, redis: RedisConnection) -> None:
        self._redis = redis
        self._may_ask_role = True

    def finds_one(self) -> bool:
        if self._may_ask_role:
            try:
                role, *details = self._redis.call("ROLE")
                return role == b"master" and bool(details[1])
            except (DeniedError, CommandError):  # ROLE is in @dangerous, and some hosts remove it.
                self._may_ask_role = False
        # Redis 7.0 leaves out a replica that lags even so.
        return self._redis.call("WAIT", 1, _WAIT_MS) > 0
