"""A snapshot store: a folder of snapshots, one of them current."""

import fcntl
import json
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path

from graphexp.common.durable import beside, replace_folder, replacing
from graphexp.errors import InputError, NotFoundError, SnapshotError, quoted

INDEX = "store.json"
FORMAT = "graphexp-store"
FORMAT_VERSION = 1


@dataclass
class Entry:
    id: str
    published: float
    """Unix seconds."""
    retired: float | None = None
    """When it last stopped being current."""


@dataclass
class Index:
    current: str = ""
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
    if not re.fullmatch(r"[0-9a-f]{16}", snapshot_id):
        raise InputError(f"{quoted(snapshot_id)} is no snapshot id; give 16 hexadecimal digits.")
    return root / "snapshots" / snapshot_id


def resolve(path: Path) -> Path:
    """The folder of a store's current snapshot; any other path as it is."""
    return folder_of(path, read_index(path).current) if is_store(path) else path


def read_index(root: Path) -> Index:
    if not is_store(root):
        raise SnapshotError(f"{root} is no snapshot store. Make one with `graphexp build --store`.")
    try:
        stored = json.loads((root / INDEX).read_bytes())
        if stored["version"] > FORMAT_VERSION:
            raise SnapshotError(f"The store {root} is in a newer format. Upgrade graphexp-audit.")
        index = Index(stored["current"], [Entry(**entry) for entry in stored["snapshots"]])
        if not any(
            entry.id == index.current and folder_of(root, entry.id) for entry in index.snapshots
        ):
            raise KeyError(index.current)
        return index
    except (OSError, ValueError, KeyError, TypeError):
        raise SnapshotError(
            f"{root / INDEX} is unreadable. Restore it, or delete it and publish a snapshot again."
        ) from None


def publish(root: Path, draft: Path, snapshot_id: str) -> Path:
    """Move a finished snapshot into the store and make it current."""
    folder = folder_of(root, snapshot_id)
    with _editing(root, create=True) as index:
        replace_folder(draft, folder)
        index.snapshots = [entry for entry in index.snapshots if entry.id != snapshot_id]
        index.snapshots.append(Entry(snapshot_id, time.time()))
        index.make_current(snapshot_id)
    return folder


def previous(root: Path) -> str:
    """The snapshot that was published before the current one."""
    index = read_index(root)
    ids = [entry.id for entry in index.snapshots]
    if not (earlier := ids[: ids.index(index.current)]):
        raise NotFoundError(f"{root} has no snapshot before the current one; name one to use.")
    return earlier[-1]


def select(root: Path, snapshot_id: str) -> None:
    with _editing(root) as index:
        if all(entry.id != snapshot_id for entry in index.snapshots):
            raise NotFoundError(
                f"{root} has no snapshot {quoted(snapshot_id)}; see `graphexp snapshots list`."
            )
        index.make_current(snapshot_id)


def clean(root: Path, *, keep: int, retired_for: float) -> list[str]:
    """Delete all but the `keep` newest and those current within `retired_for` seconds."""
    with _editing(root) as index:
        older = index.snapshots[: max(len(index.snapshots) - keep, 0)]
        cutoff = time.time() - retired_for
        gone = [e.id for e in older if e.id != index.current and (e.retired or 0) <= cutoff]
        index.snapshots = [entry for entry in index.snapshots if entry.id not in gone]
        # Renamed under the lock, so that publishing the same content again is never undone.
        folders = [folder_of(root, snapshot_id) for snapshot_id in gone]
        trash = [folder.rename(beside(folder)) for folder in folders if folder.exists()]
    for folder in trash:
        shutil.rmtree(folder)
    return gone


@contextmanager
def _editing(root: Path, *, create: bool = False) -> Iterator[Index]:
    if not create:
        read_index(root)
    with (root / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        index = read_index(root) if is_store(root) else Index()
        yield index
        with replacing(root / INDEX) as draft:
            stored = {"format": FORMAT, "version": FORMAT_VERSION, **asdict(index)}
            draft.write_text(json.dumps(stored, indent=1))
