"""Deletes what a snapshot store no longer needs."""

import shutil
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

from graphexp.common.durable import held, temporary_path_beside
from graphexp.engine.snapshot import bucket_folders, store
from graphexp.storage import BucketPath, Location, locked

ABANDONED_AFTER_SECONDS = 3600
"""A half-written snapshot that has not changed for so long is that of a killed build."""

# A writer that has shown no sign of life for so long is taken to be dead, where an erasure waits.
_QUIET_SECONDS = 2
_QUIET_SECONDS_IN_BUCKET = 60
_PAUSE_SECONDS = 0.2


def clean(
    root: Location, *, keep: int, retired_for: float, needed: Collection[str] = ()
) -> list[str]:
    """Delete old snapshots, and return their ids. The current one always stays.

    Args:
        keep: This many of the newest snapshots stay too.
        retired_for: So does any snapshot that was still current within this many seconds, and any
            that was pinned within them.
        needed: So do the snapshots with these ids.
    """
    store.read_index(root)  # This raises before a lock file is left in a folder without a store.
    cutoff = time.time() - retired_for
    if isinstance(root, BucketPath):
        unlisted = _unlist_old_snapshots(root, keep, cutoff, needed)
        return _delete_from_bucket(root, unlisted, cutoff, needed)
    with locked(root):
        deleted = _unlist_old_snapshots(root, keep, cutoff, needed)
        # The folders are moved aside under the lock. Otherwise the slow deletion below could
        # remove a snapshot that a build has published again meanwhile.
        folders = [root / store.SNAPSHOTS_FOLDER / snapshot_id for snapshot_id in deleted]
        for pinned in sorted((root / store.PINNED_FOLDER).glob("[!.]*")):
            if pinned.stat().st_mtime <= cutoff:
                folders.append(pinned)
                deleted.append(pinned.name)
        moved_aside = [
            folder.rename(temporary_path_beside(folder)) for folder in folders if folder.exists()
        ]
    for folder in moved_aside:
        shutil.rmtree(folder)
    return deleted


def delete_abandoned_drafts(folder: Path) -> None:
    """Delete what killed builds left behind: the drafts in which no file has changed for long."""
    for draft in folder.glob(".*.partial"):
        with suppress(OSError):  # A running build may move its draft meanwhile.
            changed = max(path.stat().st_mtime for path in (draft, *draft.iterdir()))
            if changed < time.time() - ABANDONED_AFTER_SECONDS:
                shutil.rmtree(draft)


def delete_dead_drafts(folder: Path) -> set[Path]:
    """Delete, at any depth, the drafts whose writers have died. Returns the others."""
    alive = set()
    for draft in list(folder.rglob(".*.partial")):
        alive.add(draft)
        with suppress(FileNotFoundError, BlockingIOError):
            if draft.stat().st_mtime < time.time() - _QUIET_SECONDS:
                with held(draft):
                    _delete(draft)
                alive.remove(draft)
    return alive


def outwait_drafts(root: Location) -> None:
    """Return once each draft that is there now is finished or deleted."""
    if isinstance(root, Path):
        waiting = delete_dead_drafts(root)
        while waiting:
            time.sleep(_PAUSE_SECONDS)
            waiting &= delete_dead_drafts(root)


def delete_unlisted(root: Location, listed_ids: Callable[[], Collection[str]]) -> None:
    """Delete the snapshots that killed writers have left. It waits for those being uploaded."""
    for folder in store.snapshot_folders(root / store.PINNED_FOLDER):
        while not store.holds_snapshot(folder) and not _delete_if_quiet(folder):
            time.sleep(_PAUSE_SECONDS)
    for folder in store.snapshot_folders(root / store.SNAPSHOTS_FOLDER):
        while True:
            with locked(root):
                is_kept = folder.name in listed_ids() and store.holds_snapshot(folder)
                if is_kept or _delete_if_quiet(folder):
                    break
            time.sleep(_PAUSE_SECONDS)


def delete_snapshot(folder: Location) -> None:
    if isinstance(folder, BucketPath):
        bucket_folders.delete_snapshot(list(folder.objects()))
        return
    with suppress(FileNotFoundError):  # No reader must find half of it.
        shutil.rmtree(folder.rename(temporary_path_beside(folder)))


def _delete_if_quiet(folder: Location) -> bool:
    objects = list(folder.objects()) if isinstance(folder, BucketPath) else []
    if objects and bucket_folders.last_change(objects) > time.time() - _QUIET_SECONDS_IN_BUCKET:
        return False
    delete_snapshot(folder)
    return True


def _delete(draft: Path) -> None:
    if draft.is_dir():
        shutil.rmtree(draft)
    else:
        draft.unlink()


def _unlist_old_snapshots(
    root: Location, keep: int, cutoff: float, needed: Collection[str]
) -> list[str]:
    unlisted: list[str] = []

    def unlist(index: store.Index) -> None:
        older = index.snapshots[: max(len(index.snapshots) - keep, 0)]
        unlisted[:] = [
            store.folder_of(root, entry.id).name  # This refuses an id that is malformed.
            for entry in older
            if entry.id not in (index.current, *needed) and (entry.retired or 0) <= cutoff
        ]
        index.snapshots = [entry for entry in index.snapshots if entry.id not in unlisted]

    store.edit_index(root, unlist)
    return unlisted


def _delete_from_bucket(
    root: BucketPath, unlisted: list[str], cutoff: float, needed: Collection[str]
) -> list[str]:
    """Delete the snapshots that were just unlisted, those of killed builds, and old pinned ones.

    No lock keeps a build from uploading one of them again. So one that has changed since the cutoff
    is left for a later clean-up.
    """
    published = bucket_folders.snapshots_in(root / store.SNAPSHOTS_FOLDER)
    staying = {*needed, *(entry.id for entry in store.read_index(root).snapshots)}
    abandoned_cutoff = min(cutoff, time.time() - ABANDONED_AFTER_SECONDS)
    deleted = []
    for snapshot_id, objects in published.items():
        unchanged_since = cutoff if snapshot_id in unlisted else abandoned_cutoff
        if snapshot_id not in staying and bucket_folders.last_change(objects) <= unchanged_since:
            bucket_folders.delete_snapshot(objects)
            deleted.append(snapshot_id)
    for snapshot_id, objects in bucket_folders.snapshots_in(root / store.PINNED_FOLDER).items():
        if bucket_folders.last_change(objects) <= cutoff:
            bucket_folders.delete_snapshot(objects)
            deleted.append(snapshot_id)
    return deleted
