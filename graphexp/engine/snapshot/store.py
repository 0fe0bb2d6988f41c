"""A snapshot store: a folder of snapshots, one of them current. It may be in a bucket."""

import json
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from graphexp.common.durable import replace_folder
from graphexp.engine.snapshot import bucket_folders
from graphexp.engine.snapshot.layout import MANIFEST, SNAPSHOT_ID
from graphexp.errors import InputError, NotFoundError, SnapshotError, quoted
from graphexp.storage import BucketPath, Location, locked, update_file

INDEX = "store.json"
FORMAT = "graphexp-store"
FORMAT_VERSION = 1
SNAPSHOTS_FOLDER = "snapshots"
PINNED_FOLDER = "pinned"
"""Holds copies of the live graph that audits run on. The index does not list them."""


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


def is_store(root: Location) -> bool:
    return (root / INDEX).is_file()


def holds_snapshot(folder: Location) -> bool:
    return (folder / MANIFEST).is_file()


def folder_of(root: Location, snapshot_id: str) -> Location:
    """Return where the store at `root` keeps a snapshot, whether or not it has that one."""
    if not re.fullmatch(SNAPSHOT_ID, snapshot_id):
        raise InputError(f"{quoted(snapshot_id)} is not a snapshot id; give 16 hexadecimal digits.")
    return root / SNAPSHOTS_FOLDER / snapshot_id


def find_folder(root: Location, snapshot_id: str) -> Location:
    """Return the folder of a published snapshot, or of a pinned one if there is only that."""
    published, pinned = folder_of(root, snapshot_id), root / PINNED_FOLDER / snapshot_id
    return pinned if holds_snapshot(pinned) and not holds_snapshot(published) else published


def resolve(path: Location) -> Location:
    """Return the folder of a store's current snapshot, or any other path as it is."""
    return folder_of(path, read_index(path).current) if is_store(path) else path


def read_index(root: Location) -> Index:
    """Read a store's index. Raises a `SnapshotError` if it is missing, damaged or too new."""
    try:
        return _parse_index(root, (root / INDEX).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise SnapshotError(
            f"{root} is not a snapshot store. Make one with `graphexp build --store`."
        ) from None
    except OSError:
        raise _unreadable_index(root) from None


def publish(
    root: Location, draft: Path, snapshot_id: str, *, replaces: str | None = None
) -> Location:
    """Put the finished snapshot in `draft` into the store and make it current.

    Returns its new folder. The store is made if there is none yet. With `replaces`, raises a
    `SnapshotError` unless that snapshot is still current.
    """
    folder = folder_of(root, snapshot_id)

    def add(index: Index) -> None:
        # A write to a bucket may have succeeded although its reply was lost.
        if replaces is not None and index.current not in (replaces, snapshot_id):
            raise SnapshotError(f"Snapshot {index.current} became current meanwhile; start again.")
        if isinstance(folder, Path):
            replace_folder(draft, folder)
        index.snapshots = [entry for entry in index.snapshots if entry.id != snapshot_id]
        index.snapshots.append(Entry(snapshot_id, time.time()))
        index.make_current(snapshot_id)

    if isinstance(folder, BucketPath):
        bucket_folders.upload_snapshot(draft, folder)
    with locked(root):
        edit_index(root, add)
    return folder


def pin(root: Location, draft: Path, snapshot_id: str) -> Location:
    """Put the finished snapshot in `draft` among the pinned ones, and return its new folder."""
    folder = root / PINNED_FOLDER / snapshot_id
    if isinstance(folder, BucketPath):
        bucket_folders.upload_snapshot(draft, folder)
        return folder
    with locked(root):
        folder.parent.mkdir(exist_ok=True)
        replace_folder(draft, folder)
    return folder


def find_pinned(root: Location, position: int) -> str | None:
    """Return the id of the copy that is pinned at a position, and count it as pinned just now."""
    parent = root / PINNED_FOLDER
    folders: list[Location]
    if isinstance(parent, BucketPath):
        folders = [parent / snapshot_id for snapshot_id in bucket_folders.snapshots_in(parent)]
    else:
        folders = list(parent.glob("[!.]*"))
    for folder in folders:
        with suppress(OSError, ValueError):  # `clean` may delete it meanwhile.
            manifest = (folder / MANIFEST).read_bytes()
            if json.loads(manifest).get("position") != position:
                continue
            if isinstance(folder, BucketPath):
                (folder / MANIFEST).write_bytes(manifest)
            else:
                os.utime(folder)
            return folder.name
    return None


def previous(root: Location) -> str:
    """Return the id of the snapshot that was published before the current one."""
    index = read_index(root)
    ids = [entry.id for entry in index.snapshots]
    earlier = ids[: ids.index(index.current)]
    if not earlier:
        raise NotFoundError(f"{root} has no snapshot before the current one; name one to use.")
    return earlier[-1]


def select(root: Location, snapshot_id: str) -> None:
    """Make one of the store's snapshots the current one."""

    def make_current(index: Index) -> None:
        if all(entry.id != snapshot_id for entry in index.snapshots):
            raise NotFoundError(
                f"{root} has no snapshot {quoted(snapshot_id)}; see `graphexp snapshots list`."
            )
        index.make_current(snapshot_id)

    read_index(root)  # This raises before a lock file is left in a folder without a store.
    with locked(root):
        edit_index(root, make_current)


def edit_index(root: Location, change: Callable[[Index], None]) -> None:
    """Change the index, unless `change` raises. The caller holds the store's lock.

    In a bucket, `change` is called again, on a fresh index, if another writer has come between.
    """

    def changed(content: bytes | None) -> bytes:
        index = Index() if content is None else _parse_index(root, content)
        change(index)
        stored = {"format": FORMAT, "version": FORMAT_VERSION, **asdict(index)}
        return json.dumps(stored, indent=1).encode()

    update_file(root / INDEX, changed)


def _parse_index(root: Location, content: bytes) -> Index:
    try:
        stored = json.loads(content)
        if stored["version"] > FORMAT_VERSION:
            raise SnapshotError(f"The store {root} is in a newer format. Upgrade graphexp-audit.")
        index = Index(stored["current"], [Entry(**entry) for entry in stored["snapshots"]])
        folder_of(root, index.current)  # This refuses an id that is malformed.
        if all(entry.id != index.current for entry in index.snapshots):
            raise KeyError(index.current)
        return index
    except (ValueError, KeyError, TypeError):
        raise _unreadable_index(root) from None


def _unreadable_index(root: Location) -> SnapshotError:
    return SnapshotError(
        f"{root / INDEX} is unreadable. Restore it, or delete it and publish a snapshot again."
    )
