"""Carries out the open erasures, on one worker at a time.

1. All that the store has of the accounts is found and recorded. Services drop it from then on.
2. Their reviews are removed by events, and a compaction leaves the rest of them out.
3. Once the audits from before that have ended, each place is swept.
4. Redis writes its files anew, and the erasures get their receipts.

Nothing else records the progress. After a fault, whichever worker comes next begins again.
"""

import logging
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal

from graphexp.engine.live.ledger import Ledger
from graphexp.engine.snapshot.erased import read_erased
from graphexp.engine.snapshot.erasures import Erasures
from graphexp.errors import SnapshotError, UnavailableError
from graphexp.runtime.daemon import erasure_board
from graphexp.runtime.daemon.erasure_board import NoticeFollower
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.audits.audit_store import AuditStore
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.launcher.append_only import DATA_FOLDER_VARIABLE
from graphexp.runtime.launcher.task import Task
from graphexp.runtime.live_log import keeping
from graphexp.runtime.live_log.head import Head
from graphexp.runtime.live_log.log import EventLog
from graphexp.runtime.live_log.opening import agreed_end, check_is_log_of
from graphexp_worker.context import WorkerContext

_MODULE = "graphexp_worker.live.erase_process"
_LOOK_SECONDS = 10  # A service may die between writing to the store and telling Redis.
_PAUSE_SECONDS = 0.1
_FIRST_RETRY_SECONDS = 0.5
_LONGEST_RETRY_SECONDS = 60


class Eraser:
    """One thread calls `follow`, and another `step`, which takes as long as the erasures do."""

    def __init__(self, context: WorkerContext) -> None:
        self._context, self._keys, self._root = context, context.keys, context.snapshots.path
        self._redis = RedisConnection(context.address)
        self._log = EventLog(self._redis, context.keys)
        self._erasures, self._ledger = Erasures(self._root), Ledger(self._root)
        self._follower = NoticeFollower(context.keys, context.snapshots, lease=context.lease)
        self._following_redis = RedisConnection(context.address)
        self._is_erasing = False
        self._compacted_without: tuple[int, int] | None = None
        """The `_extent` at its last compaction, so that no retry adds another snapshot."""
        self._last_board: erasure_board.Board | None = None
        self._next_look = self._next_attempt = 0.0
        self._retry_seconds: float = _FIRST_RETRY_SECONDS

    def follow(self) -> None:
        if self._is_erasing:
            self._claim(self._following_redis, self._context.lease)
        self._follower.step(self._following_redis)

    def step(self) -> None:
        board, now = erasure_board.read_board(self._redis, self._keys), time.monotonic()
        if now < self._next_attempt or (board == self._last_board and now < self._next_look):
            return
        self._last_board, self._next_look = board, now + _LOOK_SECONDS
        state = self._erasures.state()
        if not state.open and board.sweeps == str(state.sweeps):
            return
        self._next_look = 0.0
        if not self._claim(self._redis, self._context.lease):
            return
        self._is_erasing = True
        try:
            self._erase()
            self._retry_seconds = _FIRST_RETRY_SECONDS
        except Exception as error:
            self._next_attempt = time.monotonic() + self._retry_seconds
            self._retry_seconds = min(2 * self._retry_seconds, _LONGEST_RETRY_SECONDS)
            if not isinstance(error, SnapshotError):
                raise
            log(logging.ERROR, "erasure failed", reason=str(error))
            self._post("failure", str(error))
        finally:
            self._is_erasing = False
            self._claim(self._redis, 0)

    def _erase(self) -> None:
        """With no erasure open, Redis is older than the last one, and is swept by itself."""
        from graphexp.erasure import documents, finding, redis_files, redis_keys, store_files

        swept, reports, left = self._erasures.state().open, self._context.reports, []
        if head := self._log.head():
            check_is_log_of(self._ledger, head)
        elif swept:
            return  # The graph is frozen, or no service has started its log yet.
        self._post("failure", "")
        if swept:
            cells = self._take_out_of_graph()
            since = self._head().epoch.since
            self._wait_until(partial(self._have_audits_ended, since))
            self._erasures.refuse_copies_before(since)
            documents.sweep_documents(self._root, reports, finding.to_sweep(self._root), cells)
            left += self._run("sweep") + store_files.sweep_reports_place(self._root, reports.root)
        erased = finding.to_sweep(self._root)
        if self._log.head() is not None:
            self._wait_until(self._is_log_current)
            redis_keys.sweep_live_graph(self._redis, self._keys, self._head(), erased)
        copies_from = self._erasures.state().no_copies_before
        self._wait_until(partial(self._have_audits_ended, copies_from))  # An older Redis has some.
        redis_keys.sweep_audits(self._redis, self._keys, reports, erased)
        self._give_notice()
        left += redis_keys.outwait_explains(self._redis, self._keys)
        data_folder = os.environ.get(DATA_FOLDER_VARIABLE)
        left += redis_files.rewrite_files(self._redis, Path(data_folder) if data_folder else None)

        self._check_lease()
        self._post("sweeps", str(self._erasures.state().sweeps + bool(swept)))
        if swept:
            self._erasures.finish(swept, left)
        ids = [each.erasure_id for each in swept]
        log(logging.WARNING if left else logging.INFO, "erasure swept", erasures=ids, left=left)

    def _take_out_of_graph(self) -> set[tuple[str, str]]:
        """Returns the `cells` that were found. Events that slip in meanwhile take another round."""
        from graphexp.erasure.finding import Found, has_any, to_sweep

        cells: set[tuple[str, str]] = set()
        while True:
            self._wait_until(partial(self._is_archived, self._head().position))
            found = Found(*self._run("find"))
            cells.update((column, cell) for column, cell in found.cells)
            extent = self._extent()
            if extent == self._compacted_without:
                later = self._ledger.segments_after(self._head().epoch.folded)
                if not has_any(later, to_sweep(self._root)):
                    return cells
            self._give_notice()
            position = keeping.remove_for_erasure(self._redis, self._keys, found.present)
            self._wait_until(partial(self._is_compacted, position, self._head().opened_us))
            self._compacted_without = extent

    def _extent(self) -> tuple[int, int]:
        """How much the store knows to be erased, and which log this is."""
        return len(read_erased(self._root)), self._head().opened_us

    def _is_archived(self, position: int) -> bool:
        return self._ledger.last_position() >= min(position, self._head().position)

    def _is_compacted(self, position: int, opened_us: int) -> bool:
        head = self._head()
        if not position or head.opened_us != opened_us or head.position < position:
            raise UnavailableError("Redis has lost events during an erasure, which starts again.")
        if head.epoch.folded < position and head.compaction is None:
            keeping.ask_for_compaction(self._redis, self._keys)
        return head.epoch.folded >= position

    def _is_log_current(self) -> bool:
        """An older one may have the accounts' events, until a service starts it again."""
        head = self._head()
        return not head.has_parted and agreed_end(self._log, self._ledger, head) is not None

    def _have_audits_ended(self, before: int) -> bool:
        audits = AuditStore(self._redis, self._keys)
        open_ids = self._redis.call("HKEYS", self._keys.open_audits)
        records = (audits.find(audit_id.decode()) for audit_id in open_ids)
        return all(record is None or record.position >= before for record in records)

    def _give_notice(self) -> None:
        """Return once every process that lives has acted on it."""
        notice = self._post("notice")

        def have_all_acted() -> bool:
            if erasure_board.read_board(self._redis, self._keys).notice != notice:
                raise UnavailableError("Redis has lost data during an erasure, which starts again.")
            return erasure_board.count_behind(self._redis, self._keys, notice) == 0

        self._wait_until(have_all_acted)

    def _run(self, step: Literal["find", "sweep"]) -> Any:
        self._check_lease()
        task = Task("erasure", _MODULE, step, self._root, self._context.audit_nice)
        log(logging.INFO, "erasure step started", step=step, pid=task.process.pid)
        return task.result()

    def _head(self) -> Head:
        if (head := self._log.head()) is None:
            raise UnavailableError("Redis has lost the log during an erasure, which starts again.")
        return head

    def _wait_until(self, is_done: Callable[[], bool]) -> None:
        pause = _PAUSE_SECONDS
        while not is_done():
            time.sleep(pause)
            pause = min(1.1 * pause, erasure_board.POLL_SECONDS)
            self._check_lease()

    def _check_lease(self) -> None:
        if not self._claim(self._redis, self._context.lease):
            raise UnavailableError("Another worker has taken over the erasures.")

    def _claim(self, redis: RedisConnection, lease: float) -> bool:
        return keeping.claim_role(redis, self._keys.eraser, self._context.name, lease)

    def _post(self, field: erasure_board.Field, value: str | None = None) -> str:
        return erasure_board.post(self._redis, self._keys, field, value)
