"""A snapshot store: a folder of snapshots, one of them current."""

import fcntl
import json
import os
import re
import shutil
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from graphexp.common.durable import replace_folder, replacing, temporary_path_beside
from graphexp.engine.snapshot.layout import MANIFEST
from graphexp.errors import InputError, NotFoundError, SnapshotError, quoted

INDEX = "store.json"
FORMAT = "graphexp-store"
FORMAT_VERSION = 1
SNAPSHOTS_FOLDER = "snapshots"
PINNED_FOLDER = "pinned"
"""Holds copies of the live graph that audits run on. The index does not list them."""
LOCK_FILE = ".lock"


@dataclass
class Entry:
    """What the index records about one snapshot."""

    id: str
    published: float
    """When it was published, in Unix seconds."""
    retired: float | None = None
    """When it last stopped being current; None while it is current."""


@dataclass
class Index:
    """The content of a store's index file."""

    current: str = ""
    """The id of the current snapshot."""
    snapshots: list[Entry] = field(default_factory=list)
    """Oldest first."""

    def make_current(self, snapshot_id: str) -> None:
        for entry in self.snapshots:
            if entry.id == snapshot_id:
                entry.retired = None
            elif entry.id == self.current:
                entry.retired = time.time()
        self.current = snapshot_id


def is_store(root: Path) -> bool:
    return (root / INDEX).is_file()


def folder_of(root: Path, snapshot_id: str) -> Path:
    """Return where the store at `root` keeps a snapshot, whether or not it has that one."""
    if not re.fullmatch(r"[0-9a-f]{16}", snapshot_id):
        raise InputError(f"{quoted(snapshot_id)} is not a snapshot id; give 16 hexadecimal digits.")
    return root / SNAPSHOTS_FOLDER / snapshot_id


def find_folder(root: Path, snapshot_id: str) -> Path:
    """Return the folder of a published snapshot, or of a pinned one if there is only that."""
    published, pinned = folder_of(root, snapshot_id), root / PINNED_FOLDER / snapshot_id
    return pinned if pinned.is_dir() and not published.is_dir() else published


def resolve(path: Path) -> Path:
    """Return the folder of a store's current snapshot, or any other path as it is."""
    return folder_of(path, read_index(path).current) if is_store(path) else path


def read_index(root: Path) -> Index:
    """Read a store's index. Raises a `SnapshotError` if it is missing, damaged or too new."""
    if not is_store(root):
        raise SnapshotError(
            f"{root} is not a snapshot store. Make one with `graphexp build --store`."
        )
    try:
        stored = json.loads((root / INDEX).read_bytes())
        if stored["version"] > FORMAT_VERSION:
            raise SnapshotError(f"The store {root} is in a newer format. Upgrade graphexp-audit.")
        index = Index(stored["current"], [Entry(**entry) for entry in stored["snapshots"]])
        folder_of(root, index.current)  # This refuses an id that is malformed.
        if all(entry.id != index.current for entry in index.snapshots):
            raise KeyError(index.current)
        return index
    except (OSError, ValueError, KeyError, TypeError):
        raise SnapshotError(
            f"{root / INDEX} is unreadable. Restore it, or delete it and publish a snapshot again."
        ) from None


def publish(root: Path, draft: Path, snapshot_id: str, *, replaces: str | None = None) -> Path:
    """Move the finished snapshot in `draft` into the store and make it current.

    Returns its new folder. The store is made if there is none yet. With `replaces`, raises a
    `SnapshotError` unless that snapshot is still current.
    """
    folder = folder_of(root, snapshot_id)
    with _editing(root, create=True) as index:
        if replaces not in (None, index.current):
            raise SnapshotError(f"Snapshot {index.current} became current meanwhile; start again.")
        replace_folder(draft, folder)
        index.snapshots = [entry for entry in index.snapshots if entry.id != snapshot_id]
        index.snapshots.append(Entry(snapshot_id, time.time()))
        index.make_current(snapshot_id)
    return folder


def pin(root: Path, draft: Path, snapshot_id: str) -> Path:
    """Move the finished snapshot in `draft` among the pinned ones, and return its new folder."""
    folder = root / PINNED_FOLDER / snapshot_id
    with locked(root):
        folder.parent.mkdir(exist_ok=True)
        replace_folder(draft, folder)
    return folder


def find_pinned(root: Path, position: int) -> str | None:
    """Return the id of the copy that is pinned at a position, and count it as pinned just now."""
    for manifest in (root / PINNED_FOLDER).glob(f"[!.]*/{MANIFEST}"):
        with suppress(OSError, ValueError):  # `clean` may delete it meanwhile.
            if json.loads(manifest.read_bytes()).get("position") == position:
                os.utime(manifest.parent)
                return manifest.parent.name
    return None


def previous(root: Path) -> str:
    """Return the id of the snapshot that was published before the current one."""
    index = read_index(root)
    ids = [entry.id for entry in index.snapshots]
    earlier = ids[: ids.index(index.current)]
    if not earlier:
        raise NotFoundError(f"{root} has no snapshot before the current one; name one to use.")
    return earlier[-1]


def select(root: Path, snapshot_id: str) -> None:
    """Make one of the store's snapshots the current one."""
    with _editing(root) as index:
        if all(entry.id != snapshot_id for entry in index.snapshots):
            raise NotFoundError(
                f"{root} has no snapshot {quoted(snapshot_id)}; see `graphexp snapshots list`."
            )
        index.make_current(snapshot_id)


def clean(root: Path, *, keep: int, retired_for: float, needed: Collection[str] = ()) -> list[str]:
    """Delete old snapshots, and return their ids. The current one always stays.

    Args:
        keep: This many of the newest snapshots stay too.
        retired_for: So does any snapshot that was still current within this many seconds, and any
            that was pinned within them.
        needed: So do the snapshots with these ids.
    """
    with _editing(root) as index:
        older = index.snapshots[: max(len(index.snapshots) - keep, 0)]
        cutoff = time.time() - retired_for
        deleted = [
            entry.id
            for entry in older
            if entry.id not in (index.current, *needed) and (entry.retired or 0) <= cutoff
        ]
        index.snapshots = [entry for entry in index.snapshots if entry.id not in deleted]
        # The folders are moved aside under the lock. Otherwise the slow deletion below could
        # remove a snapshot that a build has published again meanwhile.
        folders = [folder_of(root, snapshot_id) for snapshot_id in deleted]
        for pinned in sorted((root / PINNED_FOLDER).glob("[!.]*")):
            if pinned.stat().st_mtime <= cutoff:
                folders.append(pinned)
                deleted.append(pinned.name)
        moved_aside = [
            folder.rename(temporary_path_beside(folder)) for folder in folders if folder.exists()
        ]
    for folder in moved_aside:
        shutil.rmtree(folder)
    return deleted


def delete_abandoned_drafts(root: Path, *, idle_seconds: float) -> None:
    """Delete what killed builds left behind: the drafts in which no file has changed for long."""
    for draft in (root / SNAPSHOTS_FOLDER).glob(".*.partial"):
        with suppress(OSError):  # A running build may move its draft meanwhile.
            changed = max(path.stat().st_mtime for path in (draft, *draft.iterdir()))
            if changed < time.time() - idle_seconds:
                shutil.rmtree(draft)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait for a folder's lock, and hold it within the block."""
    with (folder / LOCK_FILE).open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@contextmanager
def _editing(root: Path, *, create: bool = False) -> Iterator[Index]:
    """Lock the store and yield its index, which is written back unless the block raises."""
    if not create:
        read_index(root)  # This raises before a lock file is left in a folder without a store.
    with locked(root):
        index = read_index(root) if is_store(root) else Index()
        yield index
        with replacing(root / INDEX) as draft:
            stored = {"format": FORMAT, "version": FORMAT_VERSION, **asdict(index)}
            draft.write_text(json.dumps(stored, indent=1))
