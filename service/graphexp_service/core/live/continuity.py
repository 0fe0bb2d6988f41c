"""Keeps a service from working with any log but the one that continues its store's ledger."""

import logging
from collections.abc import Callable

from graphexp.engine.live.admission import Admission
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import UnavailableError
from graphexp.runtime.daemon.follower import SnapshotFollower
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log import opening
from graphexp.runtime.live_log.claim import Claim, SecondLogError
from graphexp.runtime.live_log.head import Head
from graphexp.runtime.live_log.log import EventLog


class UnclaimedError(UnavailableError):
    """It is not yet clear whether another log is at work on the store."""

    def __init__(self) -> None:
        super().__init__(
            "Redis may not be the one that this store is live through. Try again: it takes over "
            "within seconds, unless the other is still in use."
        )


class Continuity:
    """Its methods block, and two threads may call them."""

    def __init__(
        self, keys: Keys, snapshots: SnapshotFollower, admission_for: Callable[[str], Admission]
    ) -> None:
        self.problem = ""
        """Why the log cannot be used for now; empty if it can."""
        self._keys, self._snapshots, self._admission_for = keys, snapshots, admission_for
        self._ledger = Ledger(snapshots.path)
        self._claim = Claim(snapshots.path, keys)
        self._checked_opening = 0

    def renew_claim(self, redis: RedisConnection) -> None:
        """While the store or Redis is away, the claim counts as it stood."""
        try:
            if not self._claim.renew(redis):
                raise UnclaimedError
        except (UnclaimedError, SecondLogError) as error:
            self.problem = str(error)
            raise

    def release_claim(self) -> None:
        self._claim.release()

    def read_head(self, redis: RedisConnection, known_position: int) -> Head:
        """Return the head of a log that has all that the ledger has, after mending it if need be.

        `known_position` is one that the log had earlier. The store is read only if there is a sign
        that Redis has changed its history.
        """
        event_log = EventLog(redis, self._keys)
        head = event_log.head()
        is_same_log = head and head.opened_us == self._checked_opening and not head.has_parted
        if head and is_same_log and head.position >= known_position and not self.problem:
            return head
        while (checked := self._checked(event_log, head)) is None:
            head = event_log.head()
        self._checked_opening, self.problem = checked.opened_us, ""
        return checked

    def _checked(self, event_log: EventLog, head: Head | None) -> Head | None:
        """Return the head if it is sound. Otherwise take one step towards that."""
        if head:
            opening.check_is_log_of(self._ledger, head)
        self.renew_claim(event_log.redis)
        ledger_id = self._ledger.begin(self._first_snapshot(head))
        if head and opening.agreed_end(event_log, self._ledger, head):
            opening.mark_agreed(event_log, head, ledger_id)
            return head
        if head:  # It may have taken more events before it was closed to them.
            self.problem = "Redis lacks events that the store has, and is getting them. Try again."
            head = event_log.head()
            if head is None or not head.has_parted:
                return None
        if opened := opening.open_log(event_log, self._ledger, head, self._admission_for):
            level, event = (
                (logging.WARNING, "log restored") if head else (logging.INFO, "log started")
            )
            log(level, event, **opened._asdict())
        return None

    def _first_snapshot(self, head: Head | None) -> Snapshot:
        """That of the first epoch, if the ledger turns out to have none."""
        if head is None or self._ledger.epochs():
            return self._snapshots.newest
        return self._snapshots.get(head.epoch.snapshot_id)
