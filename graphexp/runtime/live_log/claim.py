"""Sees to it that a store has one log at a time, however many services share that log.

Every few seconds, a service writes a new token into its Redis and then into the store. So a service
whose Redis knows each new token is on the same log as their writer.
"""

import secrets
import socket
import threading
import time
from contextlib import suppress

from graphexp.engine.live.ledger import segments, writing
from graphexp.errors import GraphExpError, SnapshotError, quoted
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.replication import confirm
from graphexp.runtime.job_queue.connection.script import Script
from graphexp.storage import BucketPath, Location, update_file

RENEW_SECONDS = 2.0
LAPSE_SECONDS = 8.0
"""A token that is seen to stay for so long is that of a service which has died."""

_NEXT_TOKEN_SECONDS = 1.5 * RENEW_SECONDS
_FOLDER = "claim"
_TOKEN_BYTES = 8
_NOTE_CLAIM = Script("live/note_claim", KEPT_LENGTH=1024)


class SecondLogError(SnapshotError):
    """Another Redis holds the store's log."""


class ClaimWatch:
    """Tells a process without Redis whether a service runs on the store at `root`."""

    def __init__(self, root: Location) -> None:
        self._claim = Claim(root, Keys())
        self._token, self._seen_at = self._claim.token(), time.monotonic()
        self._has_seen_renewal = False

    def may_be_held(self) -> bool:
        if (token := self._claim.token()) != self._token:
            self._token, self._seen_at, self._has_seen_renewal = token, time.monotonic(), True
        return bool(token) and time.monotonic() - self._seen_at < LAPSE_SECONDS

    def wait_until_clear(self) -> bool:
        """Return whether one runs. That takes a renewal, or the lapse of a dead one's claim."""
        while self.may_be_held():
            if self._has_seen_renewal:
                return True
            time.sleep(RENEW_SECONDS / 10)
        return False


class Claim:
    """One service's part in its log's claim on the store at `root`."""

    def __init__(self, root: Location, keys: Keys) -> None:
        self._folder, self._keys = root / _FOLDER, keys
        self._path = self._folder / "claim.json"
        self._own_token = ""
        self._watched_token, self._watched_since = "", 0.0
        """Another service's token, while this one waits to see whether that lives."""
        self._has_seen_renewal = False
        self._has_checked_bucket = False
        self._lock = threading.Lock()

    def renew(self, redis: RedisConnection) -> bool:
        """Take or keep the claim. Returns False while it is not yet clear whether its holder lives.

        Raises:
            SecondLogError: A service on another Redis is renewing it.
        """
        with self._lock:
            self._check_bucket()
            while True:
                holder = self._read()
                if not self._may_follow(redis, holder):
                    return False
                token = secrets.token_hex(_TOKEN_BYTES)
                redis.run(_NOTE_CLAIM, {"claims": self._keys.claims}, token=token)
                confirm(redis, self._keys, redis.server)  # This fails on a former master.
                if self._replace(holder.get("token", ""), token):
                    self._own_token = token
                    return True

    def token(self) -> str:
        """The one that the store has; empty if no service has left any."""
        return self._read().get("token", "")

    def release(self) -> None:
        """Spare the next service the wait. Another replica that is still running takes it again."""
        with suppress(GraphExpError), self._lock:
            if self._own_token:
                self._replace(self._own_token, "")

    def is_held(self) -> bool:
        """Whether any service renews it. After one was killed, that takes seconds to tell."""
        if token := self._read().get("token"):
            time.sleep(_NEXT_TOKEN_SECONDS)
        return self._read().get("token") not in (token, "")

    def _may_follow(self, redis: RedisConnection, holder: dict[str, str]) -> bool:
        token = holder.get("token", "")
        is_known = token in (redis.call("GET", self._keys.claims) or b"").decode().split()
        if token != self._watched_token:
            self._has_seen_renewal = bool(self._watched_token)
            self._watched_token, self._watched_since = token, time.monotonic()
        # A copy of Redis that was made just now knows the token too, but will not know the next.
        is_same_log = is_known and (self._has_seen_renewal or bool(self._own_token))
        patience = _NEXT_TOKEN_SECONDS if is_known else LAPSE_SECONDS
        has_lapsed = time.monotonic() - self._watched_since >= patience
        if token in ("", self._own_token) or is_same_log or has_lapsed:
            self._watched_token = ""
            return True
        if self._has_seen_renewal:
            raise SecondLogError(
                f"This store is already live through another Redis, by a service on "
                f"{quoted(holder['host'])}. A second log would lose events. Stop that service, or "
                "join it: give its --redis and --namespace."
            )
        return False

    def _read(self) -> dict[str, str]:
        return self._parse(self._path.read_bytes() if self._path.is_file() else None)

    def _parse(self, content: bytes | None) -> dict[str, str]:
        with segments.reading(self._path):
            return segments.parse_versioned(content) if content else {}

    def _replace(self, old_token: str, new_token: str) -> bool:
        was_replaced = False

        def replaced(content: bytes | None) -> bytes | None:
            nonlocal was_replaced
            was_replaced = self._parse(content).get("token", "") == old_token
            claim = segments.versioned("graphexp-claim", token=new_token, host=socket.gethostname())
            return claim if was_replaced else None

        with writing(self._folder):
            update_file(self._path, replaced)
        return was_replaced

    def _check_bucket(self) -> None:
        """The claim, the ledger and the index all rest on conditional writes."""
        if isinstance(self._folder, BucketPath) and not self._has_checked_bucket:
            (self._folder / "probe").check_conditional_writes()
            self._has_checked_bucket = True
