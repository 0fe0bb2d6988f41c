"""The service's view of the rest of the system: Redis, the workers and the snapshot to serve."""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from graphexp.engine.campaigns.dismissals import Dismissals
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import GraphExpError, InputError, UnavailableError
from graphexp.runtime.daemon.follower import SnapshotFollower
from graphexp.runtime.daemon.logs import log, log_failure
from graphexp.runtime.job_queue.audits.audit_reports import Reports
from graphexp.runtime.job_queue.audits.audit_store import AuditStore
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.commands import SERVICE_COMMANDS
from graphexp.runtime.job_queue.connection.failures import CommandError
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.permissions import check_permissions
from graphexp.runtime.job_queue.jobs.status import FOLLOWS_LOG, Status, read_status
from graphexp.runtime.labelling.sample_store import SampleStore
from graphexp.runtime.live_log.settings import LiveSettings
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.audit_catalogue import AuditCatalogue
from graphexp_service.core.chores import repeat_chore
from graphexp_service.core.dispatcher import Dispatcher
from graphexp_service.core.limits import (
    MAX_INGESTS,
    MAX_OPEN_APPEALS,
    MAX_RUNNING_APPEALS,
    MAX_WATCHERS,
    MAX_WORKBOOKS,
    Gate,
    Limits,
)
from graphexp_service.core.live.state import LiveState
from graphexp_service.core.moving_to_disk import move_reports, move_samples

T = TypeVar("T")

_POLL_SECONDS = 0.25
_DISK_THREADS = 16
_REDIS_SILENCE_SECONDS = 3  # A hung Redis takes much longer than this to time out.
_SWAP_PATIENCE_SECONDS = 60  # After this, one worker with the new snapshot is enough.


class FoundCampaigns(NamedTuple):
    snapshot_id: str
    asked_at: float
    """By `time.monotonic`."""
    response: pb.ListCampaignsResponse


class Backend:
    """What every operation works with. It is of use only while `run` is running."""

    def __init__(
        self,
        address: RedisAddress,
        keys: Keys,
        snapshots: SnapshotFollower,
        limits: Limits,
        live_settings: LiveSettings | None = None,
        reports: Reports | None = None,
        link_key: bytes | None = None,
    ) -> None:
        self.link_key = link_key
        self.snapshots = snapshots
        self.limits = limits
        self.reports = reports or Reports.of_snapshot(snapshots.path)
        self.samples = SampleStore(snapshots.path)
        self.dismissals = Dismissals(snapshots.path)
        self.found_campaigns: FoundCampaigns | None = None
        """What a worker last answered."""
        self.live: LiveState | None = None
        """Set if the service runs with --live."""
        if live_settings:
            self.live = LiveState(
                address, keys, snapshots, live_settings, self.with_redis, link_key
            )
        self.status: Status | None = None
        """As last read from Redis; None while Redis does not answer."""
        self.dispatcher = Dispatcher(address, keys)
        self.open_streams = Gate(limits.max_streams, "streams are open", "--max-streams")
        self.waiting_explains = Gate(limits.max_explains, "explains are waiting", "--max-explains")
        self.waiting_for_audits = Gate(MAX_WATCHERS, "GetAudit calls are waiting")
        self.waiting_ingests = Gate(MAX_INGESTS, "Ingest calls are waiting")
        self.waiting_for_positions = Gate(MAX_WATCHERS, "GetSnapshot calls are waiting")
        self.open_workbooks = Gate(MAX_WORKBOOKS, "xlsx files are being made")
        self.waiting_for_campaigns = Gate(MAX_WATCHERS, "ListCampaigns calls are waiting")
        self.open_appeals = Gate(MAX_OPEN_APPEALS, "appeals are open")
        self.running_appeals = asyncio.Semaphore(MAX_RUNNING_APPEALS)
        self.appeal_template: Path | None = None
        self.waiting_for_erasures = Gate(MAX_WATCHERS, "Erase calls are waiting")
        self.waiting_for_detectors = Gate(MAX_WATCHERS, "calls are waiting for a detector")
        self.open_calls = Gate(limits.max_calls, "calls are open")
        self.draining = asyncio.Event()
        """Set once the service is shutting down."""
        self._frozen_snapshot = None if self.live else snapshots.newest
        self._address = address
        self.keys = keys
        self._per_thread = threading.local()
        # In the shared pool, a wait behind the encoding of rows would look like an outage.
        self._status_thread = ThreadPoolExecutor(1)
        # A bucket that hangs must not take the threads that ingest needs.
        self._disk_threads = ThreadPoolExecutor(_DISK_THREADS)
        self._failure: GraphExpError | None = None
        """Why there is no status."""
        self._swap_pending_since: float | None = None

    @property
    def snapshot(self) -> Snapshot:
        """The one that new requests get. A live graph is on the one that its log names."""
        return self._frozen_snapshot or self.require_live().admission.snapshot

    @property
    def live_workers(self) -> int:
        return len(self.status.workers) if self.status else 0

    @property
    def redis_answers(self) -> bool:
        return self.status is not None or isinstance(self._failure, CommandError)

    @property
    def ready(self) -> bool:
        if self.status is None or self.draining.is_set():
            return False
        needed = FOLLOWS_LOG if self.live else self.snapshot.id
        return any(needed in snapshot_ids for snapshot_ids in self.status.workers)

    async def run(self) -> None:
        """Dispatch explains, and keep `status` and `snapshot` current, until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.dispatcher.run())
            tasks.create_task(self._watch_redis())
            tasks.create_task(self._follow_snapshots())
            tasks.create_task(self._move_to_disk())
            if self.live:
                tasks.create_task(self.live.run())

    async def with_redis(self, action: Callable[[RedisConnection], T]) -> T:
        """Run `action` in a thread. It must be safe to repeat, as it is after a lost connection."""
        return await asyncio.to_thread(self._on_own_connection, action)

    async def with_audits(self, action: Callable[[AuditStore], T]) -> T:
        return await self.with_redis(lambda redis: action(AuditStore(redis, self.keys)))

    async def on_disk(self, action: Callable[..., T], *arguments: object) -> T:
        """Run something that reads or writes reports, samples or dismissals, in a thread."""
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._disk_threads, action, *arguments)

    async def with_redis_and_disk(self, action: Callable[[RedisConnection], T]) -> T:
        return await self.on_disk(self._on_own_connection, action)

    async def with_catalogue(self, action: Callable[[AuditCatalogue], T]) -> T:
        """Unlike `with_audits`, this also knows the audits that only the disk has."""

        def run(redis: RedisConnection) -> T:
            return action(
                AuditCatalogue(AuditStore(redis, self.keys), self.reports, self.snapshots)
            )

        return await self.with_redis_and_disk(run)

    def require_live(self) -> LiveState:
        if self.live is None:
            raise InputError("The service has no live graph. Start it with --live.")
        return self.live

    async def position_to_reflect(self, min_position: int) -> int:
        """The event that an answer must wait for, when its request gives this `min_position`.

        It is at least the last that any worker has published, so that answers do not go back.
        """
        if self.live is None:
            if min_position > self.snapshot.position:
                self.require_live()
            return 0
        await self.live.check_reached(min_position)
        return max(min_position, self.live.published)

    async def unless_draining(self, awaitable: Awaitable[T]) -> T:
        """Wait for something that a caller may take long over, but not beyond a shutdown."""
        waiting = asyncio.ensure_future(awaitable)
        draining = asyncio.ensure_future(self.draining.wait())
        try:
            await asyncio.wait([waiting, draining], return_when=asyncio.FIRST_COMPLETED)
            self.refuse_if_draining()
            return waiting.result()
        finally:
            waiting.cancel()
            draining.cancel()

    async def require_worker(self) -> None:
        """Raise if no worker can answer, rather than let a call wait until its deadline."""
        if self.live_workers == 0 and not self._failure:
            await self._refresh_status()  # A worker may have started since the last time.
        if self._failure:
            raise type(self._failure)(str(self._failure))  # A copy, or its traceback would grow.
        if self.live_workers == 0:
            raise UnavailableError("No worker is alive. Start graphexp-worker on this Redis.")

    def refuse_if_draining(self) -> None:
        if self.draining.is_set():
            raise UnavailableError("The service is shutting down. Call again to reach another.")

    async def _watch_redis(self) -> None:
        while True:
            refreshing = asyncio.create_task(self._refresh_status())
            while not refreshing.done():
                await asyncio.wait([refreshing], timeout=_REDIS_SILENCE_SECONDS)
                if not (refreshing.done() or self._address.is_migrating):
                    self.status = None
                    self._failure = UnavailableError(f"Redis at {self._address} does not answer.")
            await refreshing
            self._swap_snapshot_when_safe()
            await asyncio.sleep(_POLL_SECONDS)

    async def _follow_snapshots(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            await asyncio.to_thread(self.snapshots.poll)

    async def _move_to_disk(self) -> None:
        """This also logs at the start if the place for reports cannot be written to."""

        def move(redis: RedisConnection) -> None:
            try:
                move_samples(redis, self.keys, self.samples)
            finally:  # The reports may be in another place, which can be written to.
                self.reports.check_writable()
                move_reports(AuditStore(redis, self.keys), self.reports)

        chore = partial(self.with_redis_and_disk, move)
        await repeat_chore("moving to disk", chore, until_done=True)

    async def _refresh_status(self) -> None:
        try:
            self.status = await asyncio.get_running_loop().run_in_executor(
                self._status_thread, self._on_own_connection, self._read_status
            )
            self._failure = None
        except GraphExpError as error:
            if type(error) is not type(self._failure):
                log_failure(error)
            self.status, self._failure = None, error

    def _read_status(self, redis: RedisConnection) -> Status:
        check_permissions(redis, self.keys, SERVICE_COMMANDS)
        return read_status(redis, self.keys)

    def _swap_snapshot_when_safe(self) -> None:
        """Move to a new snapshot once the workers have it open, so that no request fails."""
        newest = self.snapshots.newest
        if self.live or newest is self.snapshot or self.status is None:
            self._swap_pending_since = None
            return
        if self._swap_pending_since is None:
            self._swap_pending_since = time.monotonic()
        is_overdue = time.monotonic() - self._swap_pending_since > _SWAP_PATIENCE_SECONDS
        worker_has_it = [newest.id in snapshot_ids for snapshot_ids in self.status.workers]
        if all(worker_has_it) or (is_overdue and any(worker_has_it)):
            self._frozen_snapshot = newest
            log(logging.INFO, "snapshot swapped", snapshot_id=newest.id)

    def _on_own_connection(self, action: Callable[[RedisConnection], T]) -> T:
        """Run `action` on this thread's own connection."""
        if not hasattr(self._per_thread, "redis"):
            self._per_thread.redis = RedisConnection(self._address)
        try:
            return action(self._per_thread.redis)
        except UnavailableError:  # After a failover, the connection now goes to the new master.
            return action(self._per_thread.redis)
