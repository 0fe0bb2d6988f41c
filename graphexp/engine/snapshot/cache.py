"""Local copies of the snapshots in buckets, since only a local file can be mapped."""

import json
import os
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import xxhash

from graphexp.common.durable import held, replace_folder, temporary_path_beside
from graphexp.common.user_cache import user_cache_folder
from graphexp.engine.snapshot import store
from graphexp.engine.snapshot.cleaning import delete_abandoned_drafts, delete_dead_drafts
from graphexp.engine.snapshot.layout import MANIFEST
from graphexp.engine.snapshot.snapshot import Snapshot
from graphexp.errors import SnapshotError
from graphexp.storage import locked
from graphexp.storage.bucket import BucketPath, download

CACHE_VARIABLE = "GRAPHEXP_SNAPSHOT_CACHE"
WRITING_REMEDY = f"Free some space, or set {CACHE_VARIABLE} to a folder that you may write to."
KEPT_COPIES = 4
"""A live graph can use this many at once: one that serves, the next, and two for audits."""

_COPY_SUFFIX = ".snapshot"


def open_copy(
    remote: BucketPath,
    manifest: bytes,
    file_names: Iterable[str],
    verify: Callable[[Path], Snapshot],
) -> Snapshot:
    """Open the copy of a snapshot, which is downloaded first if it is missing or damaged.

    Args:
        remote: The snapshot's folder.
        manifest: The content of its manifest.
        file_names: Its other files, as plain names.
        verify: Opens a local folder, and raises a `SnapshotError` unless it is sound.
    """
    cache, copy = cache_folder(), _copy_for(manifest)
    if snapshot := _open_if_sound(copy, verify):
        return snapshot
    draft = temporary_path_beside(copy)
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with locked(cache):  # So the processes of one machine download a snapshot once.
            if snapshot := _open_if_sound(copy, verify):
                return snapshot
            _make_room(cache)
            draft.mkdir()
            with held(draft), suppress(FileNotFoundError):  # `verify` says which file is missing.
                (draft / MANIFEST).write_bytes(manifest)
                download({remote / name: draft / name for name in file_names})
            snapshot = verify(draft)
            replace_folder(draft, copy)
    except OSError as error:
        raise SnapshotError(
            f"Cannot copy {remote} to {cache}: {error.strerror or error}. {WRITING_REMEDY}"
        ) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    snapshot.path = copy
    return snapshot


def keep_uploaded(draft: Path) -> None:
    """Make a copy of a build's draft in the cache's folder, which saves downloading it again."""
    with locked(draft.parent):
        _make_room(draft.parent)
        replace_folder(draft, _copy_for((draft / MANIFEST).read_bytes()))


def delete_copies_of_deleted(root: BucketPath) -> None:
    """Keep only the copies of what a store still has. Another store's are downloaded again."""
    cache = cache_folder()
    if not cache.is_dir():
        return
    with locked(cache):  # So no download is under way.
        copies = list(cache.glob(f"*{_COPY_SUFFIX}"))
        for draft in cache.glob(f".*{_COPY_SUFFIX}.*.partial"):
            shutil.rmtree(draft, ignore_errors=True)
    for copy in copies:
        with suppress(OSError, ValueError, KeyError):
            snapshot_id = json.loads((copy / MANIFEST).read_bytes())["id"]
            if store.holds_snapshot(store.find_folder(root, snapshot_id)):
                continue
        shutil.rmtree(copy, ignore_errors=True)
    delete_dead_drafts(cache)


def cache_folder() -> Path:
    if configured := os.environ.get(CACHE_VARIABLE):
        return Path(configured)
    return user_cache_folder() / "graphexp-snapshots"


def _copy_for(manifest: bytes) -> Path:
    """The id would not do as a name: it leaves out the manifest's notes, which --base reads."""
    return cache_folder() / (xxhash.xxh3_128_hexdigest(manifest) + _COPY_SUFFIX)


def _open_if_sound(copy: Path, verify: Callable[[Path], Snapshot]) -> Snapshot | None:
    with suppress(SnapshotError, OSError):
        os.utime(copy)  # This counts it as used just now.
        return verify(copy)
    return None


def _make_room(cache: Path) -> None:
    """Delete what killed processes left, and the copies that were opened longest ago.

    A process that has one of those open keeps it, as its files stay until they are closed.
    """
    delete_abandoned_drafts(cache)
    copies = sorted(cache.glob(f"*{_COPY_SUFFIX}"), key=lambda copy: -copy.stat().st_mtime)
    for folder in (*cache.glob(f".*{_COPY_SUFFIX}.*.partial"), *copies[KEPT_COPIES - 1 :]):
        shutil.rmtree(folder, ignore_errors=True)
