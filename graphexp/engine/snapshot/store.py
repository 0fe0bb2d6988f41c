"""A snapshot store: a folder of snapshots, one of them current. It may be in a bucket."""

import json
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from graphexp.common.durable import replace_folder
from graphexp.engine.snapshot import bucket_folders
from graphexp.engine.snapshot.layout import MANIFEST, SNAPSHOT_ID, Manifest
from graphexp.errors import InputError, NotFoundError, SnapshotError, quoted
from graphexp.storage import BucketPath, Location, locked, update_file

INDEX = "store.json"
FORMAT = "graphexp-store"
FORMAT_VERSION = 2
SNAPSHOTS_FOLDER = "snapshots"
REPORTS_FOLDER = "reports"
CAMPAIGNS_FOLDER = "campaigns"
SHADOWS_FOLDER = "shadows"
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
    build: int = 0
    """The number of the build that it is, or that it was compacted from. Version 1 has none."""
    replaced_at: int = 0
    """The ledger's events up to this position belong to a graph that `--replace` has replaced."""
    promoted_over: int = 0
    """Of a promotion, the build that served until then. A rollback goes there.

    A build between the two has been rolled back already."""


class Succession(NamedTuple):
    """What a new snapshot follows on from. Publishing fails if the store has moved on since."""

    compacts: str | None = None
    """For a compaction, the id of the current snapshot."""
    follows_build: int | None = None
    """For a build of a live graph, the `build` of the current snapshot."""
    replaced_at: int = 0
    rebuilds: str | None = None
    """For a promotion, the id of the current snapshot."""


class OvertakenError(SnapshotError):
    """Another snapshot has become current, so the work on this one is of no use."""


@dataclass
class Index:
    """The content of a store's index file."""

    current: str = ""
    """The id of the current snapshot."""
    snapshots: list[Entry] = field(default_factory=list)
    """Oldest first."""

    @property
    def current_entry(self) -> Entry:
        return next(entry for entry in self.snapshots if entry.id == self.current)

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


def manifest_of(root: Location, snapshot_id: str) -> Manifest:
    """Read a published snapshot's manifest, and verify nothing. Empty if it is unreadable."""
    try:
        return json.loads((folder_of(root, snapshot_id) / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return {}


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


def publish(root: Location, draft: Path, snapshot_id: str, succession: Succession) -> Location:
    """Put the finished snapshot in `draft` into the store and make it current.

    Returns its new folder. The store is made if there is none yet.
    """
    folder = folder_of(root, snapshot_id)

    def add(index: Index) -> None:
        added = _next_entry(index, snapshot_id, succession)
        if isinstance(folder, Path):
            replace_folder(draft, folder)
        index.snapshots = [entry for entry in index.snapshots if entry.id != snapshot_id]
        index.snapshots.append(added)
        index.make_current(snapshot_id)

    if isinstance(folder, BucketPath):
        bucket_folders.upload_snapshot(draft, folder)
    with locked(root):
        edit_index(root, add)
    return folder


def _next_entry(index: Index, snapshot_id: str, succession: Succession) -> Entry:
    compacts, follows_build, replaced_at, rebuilds = succession
    has_moved_on = (compacts or rebuilds) not in (None, index.current) or (
        follows_build is not None and follows_build != index.current_entry.build
    )
    # A write to a bucket may have succeeded although its reply was lost.
    if has_moved_on and index.current != snapshot_id:
        raise OvertakenError(f"Snapshot {index.current} became current meanwhile; start again.")
    if compacts:
        return replace(index.current_entry, id=snapshot_id, published=time.time())
    build = 1 + max((entry.build for entry in index.snapshots), default=0)
    entry = Entry(snapshot_id, time.time(), build=build, replaced_at=replaced_at)
    if rebuilds:
        is_repeat = index.current == snapshot_id
        current = index.current_entry
        entry.promoted_over = current.promoted_over if is_repeat else current.build
    return entry


def pin(root: Location, draft: Path, snapshot_id: str, among: str = PINNED_FOLDER) -> Location:
    """Put the finished snapshot in `draft` in the store, unlisted, and return its new folder."""
    folder = root / among / snapshot_id
    if isinstance(folder, BucketPath):
        bucket_folders.upload_snapshot(draft, folder)
        return folder
    with locked(root):
        folder.parent.mkdir(exist_ok=True)
        replace_folder(draft, folder)
    return folder


def snapshot_folders(parent: Location) -> list[Location]:
    """Return those in one of a store's folders, whether they are whole or not."""
    if isinstance(parent, BucketPath):
        return [parent / snapshot_id for snapshot_id in bucket_folders.snapshots_in(parent)]
    return [*parent.glob("[!.]*")]


def find_pinned(
    root: Location, position: int, fits: Callable[[dict[str, Any]], bool] = lambda notes: True
) -> str | None:
    """Return the id of a copy at a position whose notes fit, and count it as pinned just now."""
    for folder in snapshot_folders(root / PINNED_FOLDER):
        with suppress(OSError, ValueError):  # `clean` may delete it meanwhile.
            manifest = (folder / MANIFEST).read_bytes()
            parsed = json.loads(manifest)
            if parsed.get("position", 0) != position or not fits(parsed["notes"]):
                continue
            if isinstance(folder, BucketPath):
                (folder / MANIFEST).write_bytes(manifest)
            else:
                os.utime(folder)
            return folder.name
    return None


def previous(root: Location) -> str:
    """Return the id of the build before the current one, or that of its latest compaction."""
    index = read_numbered_index(root)
    newest = index.current_entry.promoted_over or index.current_entry.build - 1
    earlier = [entry for entry in index.snapshots if entry.build <= newest]
    if not earlier:
        raise NotFoundError(
            f"{root} has no snapshot of a build before the current one. Build again with the "
            "earlier settings, or name a snapshot with --to."
        )
    return max(reversed(earlier), key=lambda entry: entry.build).id


def read_numbered_index(root: Location) -> Index:
    """As `read_index`, but each entry has its `build` even if the index is of version 1."""
    return _with_build_numbers(root, read_index(root))


def _with_build_numbers(root: Location, index: Index) -> Index:
    """In version 1, only a note in its manifest shows which snapshot a compaction was made of."""
    builds: dict[str, int] = {}
    for entry in index.snapshots:
        if not entry.build:
            notes = json.dumps(manifest_of(root, entry.id).get("notes"))
            folded = re.search(rf"Folded the events .*? into the snapshot ({SNAPSHOT_ID})", notes)
            next_build = 1 + max(builds.values(), default=0)
            entry.build = builds.get(folded[1], next_build) if folded else next_build
        builds[entry.id] = entry.build
    return index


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
        change(_with_build_numbers(root, index))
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
        f"{root / INDEX} is unreadable. Restore it from a backup. If the store has never been "
        "live, you can also delete it and publish a snapshot again."
    )
