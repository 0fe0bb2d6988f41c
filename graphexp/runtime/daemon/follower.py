"""Follows a snapshot store, or a folder that builds replace, and keeps recent snapshots open."""

import json
import logging
import math
import threading
import time
from collections.abc import Callable

from prometheus_client import Counter

from graphexp.engine.snapshot import Snapshot, open_snapshot, store
from graphexp.engine.snapshot.layout import MANIFEST
from graphexp.errors import GraphExpError, SnapshotError
from graphexp.runtime.daemon.logs import log
from graphexp.storage import BucketError, BucketPath, Location, LocationLike, location_of

_MAX_OPEN = 4
_RETRY_SECONDS = 30  # A refused snapshot may only have been half copied.
_BUCKET_POLL_SECONDS = 1.0  # Each look is a request that is paid for.
_REFUSED = Counter(
    "graphexp_snapshots_refused_total", "Published snapshots that failed verification."
)


class SnapshotFollower:
    """Opens the snapshot at `path`, or the current one if that is a store.

    `check` raises for a snapshot that this process cannot use.
    """

    def __init__(
        self, path: LocationLike, check: Callable[[Snapshot], None] = lambda _: None
    ) -> None:
        self._check = check
        self.path = location_of(path)
        self._next_look = 0.0
        self._seen_stamp = self._publication_stamp()
        self._retry_at = math.inf
        self.newest = open_snapshot(path)
        """The last published snapshot that passed verification."""
        check(self.newest)
        self._open = {self.newest.id: self.newest}
        self._opening = threading.Lock()

    def open_ids(self) -> list[str]:
        return list(self._open)

    def poll(self, prepare: Callable[[Snapshot], object] | None = None) -> None:
        """Verify a newly published snapshot, if there is one. A bad one changes nothing.

        `prepare` is called with a good one, before it counts as open.
        """
        if isinstance(self.path, BucketPath):
            if time.monotonic() < self._next_look:
                return
            self._next_look = time.monotonic() + _BUCKET_POLL_SECONDS
        stamp = self._publication_stamp()
        if stamp == self._seen_stamp and time.monotonic() < self._retry_at:
            return
        self._seen_stamp = stamp
        self._retry_at = math.inf
        try:
            snapshot = open_snapshot(self.path)
            self._check(snapshot)
        except GraphExpError as error:
            self._retry_at = time.monotonic() + _RETRY_SECONDS
            _REFUSED.inc()
            log(logging.ERROR, "snapshot refused", reason=str(error), serving=self.newest.id)
            return
        if prepare:
            prepare(snapshot)
        with self._opening:
            # If `get` has just opened it, a second mapping would count twice towards the memory.
            self.newest = self._open.get(snapshot.id, snapshot)
            self._keep_open(self.newest)
        log(logging.INFO, "snapshot verified", snapshot_id=snapshot.id)

    def get(self, snapshot_id: str) -> Snapshot:
        """A snapshot that is open already, or that the store still has."""
        if snapshot := self._open.get(snapshot_id):
            return snapshot
        in_store = store.is_store(self.path)
        folder = store.find_folder(self.path, snapshot_id) if in_store else self.path
        with self._opening:
            if snapshot := self._open.get(snapshot_id):
                return snapshot
            if _manifest_has_id(folder, snapshot_id):
                snapshot = open_snapshot(folder)
                if snapshot.id == snapshot_id:  # A build may have replaced the folder meanwhile.
                    return self._keep_open(snapshot)
        raise SnapshotError(
            f"Snapshot {snapshot_id[:16]} is not at this process's --snapshot. Give the service "
            "and the workers one snapshot store, and keep a snapshot while its audits are needed."
        )

    def close_others(self, kept: Snapshot) -> None:
        """Let go of all but the newest snapshot and this one. `get` opens them again if need be."""
        with self._opening:
            self._open = {self.newest.id: self.newest, kept.id: kept}

    def close_deleted(self) -> None:
        """Let go of those that the store no longer has, but for the newest."""
        folders = {each: store.find_folder(self.path, each) for each in self._open}
        deleted = {each for each, folder in folders.items() if not store.holds_snapshot(folder)}
        with self._opening:
            deleted.discard(self.newest.id)
            self._open = {each: kept for each, kept in self._open.items() if each not in deleted}

    def _keep_open(self, snapshot: Snapshot) -> Snapshot:
        """Let the oldest go. The dictionary is replaced whole, as other threads read it."""
        others = [other for other in self._open.values() if other.id != snapshot.id]
        room = _MAX_OPEN - 2  # The newest and this one always stay.
        recent = others[-room:]
        self._open = {kept.id: kept for kept in (*recent, self.newest, snapshot)}
        return snapshot

    def _publication_stamp(self) -> object:
        """Changes with each publication, which always writes a new index or manifest."""
        try:
            if isinstance(self.path, BucketPath):
                return (self.path / store.INDEX).version() or (self.path / MANIFEST).version()
            file_name = store.INDEX if store.is_store(self.path) else MANIFEST
            stat = (self.path / file_name).stat()
        except (OSError, BucketError):
            return None
        return stat.st_ino, stat.st_mtime_ns


def _manifest_has_id(folder: Location, snapshot_id: str) -> bool:
    """A cheap look, so that asking for an unknown id does not verify a whole snapshot."""
    try:
        return json.loads((folder / MANIFEST).read_bytes())["id"] == snapshot_id
    except (OSError, ValueError, KeyError, TypeError):
        return False
