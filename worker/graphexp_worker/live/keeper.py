"""The chores that one worker at a time does for all: archiving, compaction and expiry.

A compaction's progress is in the head of the log, so any worker can go on with it:

1. Its position is set to the end of the log.
2. Once the ledger reaches that, a process folds the events into a new snapshot in the store.
3. That snapshot is offered, and every worker gets it ready.
4. A `Switch` is added to the log. When its changes are published, the log is trimmed.
"""

import logging
import time
from contextlib import suppress
from pathlib import Path

from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.served_detectors import swaps_detector
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot import store
from graphexp.errors import GraphExpError, SnapshotError
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.jobs.status import read_status, ready_to_serve
from graphexp.runtime.live_log.head import Compaction, Head
from graphexp.runtime.live_log.keeping import Keeping
from graphexp.runtime.live_log.log import EventLog
from graphexp.runtime.live_log.settings import LiveSettings
from graphexp_worker import metrics
from graphexp_worker.context import WorkerContext
from graphexp_worker.live.archiving import archive_published
from graphexp_worker.live.fold_process import FoldProcess, Purpose

_CHORE_SECONDS = 1.0
# Only Redis has an event until it is archived. A bucket, which charges for writes, waits longer.
_CHORE_SECONDS_IN_FOLDER = 0.25
_STAND_BACK_SECONDS = 5.0
_SWITCH_PATIENCE_SECONDS = 60  # After this, one worker with the new snapshot is enough.
_FIRST_RETRY_SECONDS = 0.5
_LONGEST_RETRY_SECONDS = 60


class Keeper:
    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._redis = RedisConnection(context.address)
        self._log = EventLog(self._redis, context.keys)
        self._keeping = Keeping(self._redis, context.keys, context.name)
        self._ledger = Ledger(context.snapshots.path)
        is_folder = isinstance(self._ledger.root, Path)
        self._chore_seconds = _CHORE_SECONDS_IN_FOLDER if is_folder else _CHORE_SECONDS
        self._archived = -1
        self._archived_state: object = None
        """Where the log stood when the archive was last brought up to date."""
        self._has_store = False
        self._next_claim = self._next_chores = self._next_index_check = 0.0
        self._fold: FoldProcess | None = None
        self._next_fold = 0.0
        self._retry_seconds: float = _FIRST_RETRY_SECONDS
        self._offered_since: float | None = None
        self.is_keeping = False

    def step(self) -> None:
        """Do what is due, if this worker is the keeper or can become it. It never waits long."""
        head = self._head_if_keeper()
        self.is_keeping = head is not None
        if head is None or head.has_parted:
            self._stop_folding()
            self._archived, self._archived_state = -1, None
            return
        compaction = head.compaction
        can_fold_now = compaction and self._archived < compaction.position <= head.published
        if can_fold_now or time.monotonic() >= self._next_chores:
            self._do_chores(head)
        if compaction is None:
            self._stop_folding()
            self._offered_since = None
            if head.settings:
                self._begin_if_due(head, head.settings)
        elif not compaction.snapshot_id:
            self._advance_fold(compaction, head.epoch.folded)
        elif not compaction.is_switching and self._are_workers_ready(compaction.snapshot_id):
            self._keeping.switch_to(compaction.snapshot_id)

    def resign(self) -> None:
        """Ledger what is left, and let another worker take over at once."""
        self._stop_folding()
        with suppress(GraphExpError):
            if head := self._head_if_keeper():
                self._do_chores(head)
            self._keeping.claim(0)

    def _head_if_keeper(self) -> Head | None:
        self._has_store = self._has_store or store.is_store(self._ledger.root)
        may_keep = self._has_store and time.monotonic() >= self._next_claim
        return self._log.head() if may_keep and self._keeping.claim(self._context.lease) else None

    def _do_chores(self, head: Head) -> None:
        self._next_chores = time.monotonic() + self._chore_seconds
        if head.settings:
            self._keeping.expire_changes(head.settings)
        state = (head.epoch, head.opened_us, head.stamp, head.published)
        try:
            if state != self._archived_state:  # In a bucket, each look costs several requests.
                archived = archive_published(self._ledger, self._log, head)
                self._archived = -1 if archived is None else archived
                self._archived_state = None if archived is None else state
        except SnapshotError:
            metrics.KEEPER_FAILURES["archive"].inc()
            # Another worker may be able to write to the store.
            self._next_claim = time.monotonic() + _STAND_BACK_SECONDS
            self._keeping.claim(0)
            raise

    def _begin_if_due(self, head: Head, settings: LiveSettings) -> None:
        if time.monotonic() >= self._next_index_check:
            self._next_index_check = time.monotonic() + self._chore_seconds
            current = store.read_index(self._ledger.root).current
            # A user may have published a snapshot, or rolled back to one.
            is_new = current != head.epoch.snapshot_id
            if self._only_swaps_detector(current, head) if is_new else self._is_promotion_open():
                self._keeping.begin_replacement()
                return
            if is_new:
                self._keeping.begin_compaction()
                return
        if self._is_log_due(head, settings):
            self._keeping.begin_compaction()

    def _only_swaps_detector(self, snapshot_id: str, head: Head) -> bool:
        """Folding in further events would mix a compaction's changes with the detector's."""
        manifest = store.manifest_of(self._ledger.root, snapshot_id)
        if manifest and manifest.get("position", 0) <= head.epoch.folded:
            with suppress(SnapshotError):  # The compaction will say what is wrong.
                ids = head.epoch.snapshot_id, snapshot_id
                return swaps_detector(*map(self._context.snapshots.get, ids))
        return False

    def _is_promotion_open(self) -> bool:
        with suppress(GraphExpError):  # The shadows' thread reports that.
            promotion = Shadows(self._ledger.root).read().promotion
            return promotion is not None and promotion.is_open
        return False

    def _is_log_due(self, head: Head, settings: LiveSettings) -> bool:
        if head.waiting_seconds is None:
            return False
        is_large = head.position - head.epoch.folded >= settings.compact_events
        return is_large or head.waiting_seconds >= settings.compact_seconds

    def _advance_fold(self, compaction: Compaction, folded: int) -> None:
        if self._fold is None:
            if self._archived >= compaction.position and time.monotonic() >= self._next_fold:
                promotes = compaction.position == folded and self._is_promotion_open()
                self._start_folding("promote" if promotes else "compact", compaction.position)
        elif not self._fold.alive:
            fold, self._fold = self._fold, None
            self._finish_folding(fold)

    def _start_folding(self, purpose: Purpose, position: int) -> None:
        self._fold = FoldProcess(purpose, self._ledger.root, position, self._context.audit_nice)
        log(logging.INFO, "compaction started", position=position, pid=self._fold.process.pid)

    def _finish_folding(self, fold: FoldProcess) -> None:
        try:
            snapshot_id = fold.snapshot_id()
        except store.OvertakenError:
            self._keeping.begin_compaction()  # A new build may have later events than were due.
            return
        except SnapshotError as error:
            metrics.KEEPER_FAILURES["compaction"].inc()
            log(logging.ERROR, "compaction failed", position=fold.position, reason=str(error))
            self._next_fold = time.monotonic() + self._retry_seconds
            self._retry_seconds = min(2 * self._retry_seconds, _LONGEST_RETRY_SECONDS)
            return
        self._retry_seconds = _FIRST_RETRY_SECONDS
        self._keeping.offer_snapshot(fold.position, snapshot_id)
        log(logging.INFO, "compaction folded", position=fold.position, snapshot_id=snapshot_id)

    def _stop_folding(self) -> None:
        if self._fold:
            self._fold.wait_or_kill(0)
            self._fold = None

    def _are_workers_ready(self, snapshot_id: str) -> bool:
        if self._offered_since is None:
            self._offered_since = time.monotonic()
        is_overdue = time.monotonic() - self._offered_since > _SWITCH_PATIENCE_SECONDS
        workers = read_status(self._redis, self._context.keys).workers
        is_ready = [ready_to_serve(snapshot_id) in abilities for abilities in workers]
        return any(is_ready) and (all(is_ready) or is_overdue)
