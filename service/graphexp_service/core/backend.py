"""The service's view of the rest of the system: Redis, the workers and the snapshot to serve."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from graphexp.errors import GraphExpError, UnavailableError
from graphexp.runtime.daemon.follower import Follower
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.address import RedisAddress
from graphexp.runtime.job_queue.audits import Audits
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import Link
from graphexp.runtime.job_queue.status import Status, read_status
from graphexp_service.dispatcher import Dispatcher
from graphexp_service.limits import MAX_WATCHERS, Gate, Limits

T = TypeVar("T")

_WATCH_SECONDS = 0.25
_SILENCE_SECONDS = 3  # A hung Redis takes much longer than this to time out.
_SWAP_PATIENCE_SECONDS = 60  # After this, one worker with the new snapshot is enough.


class Backend:
    def __init__(
        self, address: RedisAddress, keys: Keys, snapshots: Follower, limits: Limits
    ) -> None:
        self.snapshots, self.limits = snapshots, limits
        self.snapshot = snapshots.newest
        """The one that new requests get."""
        self.status: Status | None = None
        self.dispatcher = Dispatcher(address, keys)
        self.streams = Gate(limits.max_streams, "streams are open", "--max-streams")
        self.explains = Gate(limits.max_explains, "explains are waiting", "--max-explains")
        self.polls = Gate(MAX_WATCHERS, "GetAudit calls are waiting", "fixed")
        self.draining = asyncio.Event()
        self._address, self._keys = address, keys
        self._threads = threading.local()
        # Not the shared pool, where waiting behind rows being encoded would look like an outage.
        self._looker = ThreadPoolExecutor(1)
        self._outage = ""
        self._behind_since: float | None = None

    @property
    def live_workers(self) -> int:
        return len(self.status.workers) if self.status else 0

    @property
    def ready(self) -> bool:
        workers = self.status.workers if self.status else []
        return not self.draining.is_set() and any(self.snapshot.id in open_ for open_ in workers)

    async def audits(self, action: Callable[[Audits], T]) -> T:
        return await asyncio.to_thread(
            self._with_link, lambda link: action(Audits(link, self._keys))
        )

    async def need_worker(self) -> None:
        """Refuse at once what would only wait for its deadline."""
        if self.live_workers == 0 and not self._outage:
            await self._look()  # A worker may have started since the last look.
        if self.status is None:
            raise UnavailableError(self._outage)
        if self.live_workers == 0:
            raise UnavailableError("No worker is alive. Start graphexp-worker on this Redis.")

    def refuse_if_draining(self) -> None:
        if self.draining.is_set():
            raise UnavailableError("The service is shutting down. Call again to reach another.")

    async def watch(self) -> None:
        """Keep `status` and `snapshot` current."""
        while True:
            looking = asyncio.create_task(self._look())
            if not (await asyncio.wait([looking], timeout=_SILENCE_SECONDS))[0]:
                self.status, self._outage = None, f"Redis at {self._address} does not answer."
                await looking
            self._swap()
            await asyncio.sleep(_WATCH_SECONDS)

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            await asyncio.to_thread(self.snapshots.poll)

    async def _look(self) -> None:
        try:
            self.status = await asyncio.get_running_loop().run_in_executor(
                self._looker, self._with_link, lambda link: read_status(link, self._keys)
            )
            self._outage = ""
        except GraphExpError as error:
            if self.status is not None:
                log(logging.WARNING, "queue unavailable", reason=str(error))
            self.status, self._outage = None, str(error)

    def _swap(self) -> None:
        """Move to a new snapshot once the workers have it open, so that no request fails."""
        newest = self.snapshots.newest
        if newest is self.snapshot or self.status is None:
            self._behind_since = None
            return
        self._behind_since = self._behind_since or time.monotonic()
        have = [newest.id in open_ for open_ in self.status.workers]
        if all(have) or (
            any(have) and time.monotonic() - self._behind_since > _SWAP_PATIENCE_SECONDS
        ):
            self.snapshot = newest
            log(logging.INFO, "snapshot swapped", snapshot_id=newest.id)

    def _with_link(self, action: Callable[[Link], T]) -> T:
        if not hasattr(self._threads, "link"):
            self._threads.link = Link(self._address)
        try:
            return action(self._threads.link)
        except UnavailableError:  # An idle connection may date from before a restart or failover.
            return action(self._threads.link)
