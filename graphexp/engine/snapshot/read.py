"""Opens a snapshot, and refuses a damaged one before any kernel can read it."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import xxhash

from graphexp.engine.graph.shape import describe_misfit
from graphexp.engine.snapshot import store
from graphexp.engine.snapshot.cache import open_copy
from graphexp.engine.snapshot.files import MappedFiles
from graphexp.engine.snapshot.layout import FORMAT, FORMAT_VERSION, MANIFEST, Manifest, content_id
from graphexp.engine.snapshot.snapshot import Snapshot
from graphexp.engine.snapshot.verify import find_fault
from graphexp.errors import GraphExpError, SnapshotError
from graphexp.storage import BucketPath, Location, LocationLike, location_of


def open_snapshot(path: LocationLike) -> Snapshot:
    """Open a snapshot, after checking its checksums and that it fits its network's shape.

    Args:
        path: The snapshot's folder, or a snapshot store, whose current snapshot is then opened.
            Either may be an `s3://` URL, and is then copied into a local cache.

    Returns:
        The snapshot, mapped read-only. It stays usable if its folder is replaced or deleted.
        Given one that was opened through a live store, `explain`, `run_audit`, `tune` and a build
        add the later events in that store's ledger.

    Raises:
        SnapshotError: The folder holds no snapshot, cannot be read, is damaged, or is in a newer
            format than this release reads.
    """
    given = location_of(path)
    with _reading(given):
        folder = store.resolve(given)
    with _reading(folder):
        snapshot = (
            _open_from_bucket(folder) if isinstance(folder, BucketPath) else _open_local(folder)
        )
    if folder != given:
        snapshot.store = given.resolve() if isinstance(given, Path) else given
    return snapshot


def _open_local(folder: Path) -> Snapshot:
    try:
        return _open(folder, folder)
    except FileNotFoundError:  # A build may have replaced the folder just now.
        return _open(folder, folder)


@contextmanager
def _reading(folder: Location) -> Iterator[None]:
    """Turn each way in which a snapshot can fail to open into a `SnapshotError`."""
    try:
        yield
    except GraphExpError:
        raise
    except FileNotFoundError as error:
        if store.holds_snapshot(folder):
            raise _damaged(folder, f"{error.filename} is missing") from None
        raise _no_snapshot(folder) from None
    except NotADirectoryError:
        raise _no_snapshot(folder) from None
    except OSError as error:
        raise SnapshotError(
            f"Cannot read {folder}: {error.strerror}. Check the permissions of its files."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise _damaged(folder, "its manifest is unreadable or does not fit its files") from None


def _open_from_bucket(folder: BucketPath) -> Snapshot:
    def verify(copy: Path) -> Snapshot:
        with _reading(folder):
            return _open(copy, folder)

    content = (folder / MANIFEST).read_bytes()
    manifest = json.loads(content)
    _check_manifest(folder, manifest)  # After this, no file's name leads out of the cache.
    return open_copy(folder, content, manifest["files"], verify)


def _open(folder: Path, source: Location) -> Snapshot:
    """`source` is the folder itself, or the one of which it is a copy."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        with open(MANIFEST, "rb", opener=partial(os.open, dir_fd=descriptor)) as file:
            manifest = json.load(file)
        _check_manifest(source, manifest)
        files = MappedFiles(descriptor, manifest["files"])
    finally:
        os.close(descriptor)
    _check_checksums(source, manifest, files)
    snapshot = Snapshot(folder, manifest, files, str(source))
    fault = find_fault(snapshot)
    if fault:
        raise _damaged(source, fault)
    return snapshot


def _check_manifest(folder: Location, manifest: Manifest) -> None:
    if manifest.get("format") != FORMAT:
        raise _no_snapshot(folder)
    if manifest["version"] > FORMAT_VERSION:
        raise SnapshotError(
            f"{folder} is in snapshot format {manifest['version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade graphexp-audit, or build the snapshot with this release."
        )
    if content_id(manifest) != manifest["id"] or any("/" in name for name in manifest["files"]):
        raise _damaged(folder, "its manifest was altered")
    misfit = describe_misfit(manifest["kinds"], manifest["classes"], manifest["edge_types"])
    if misfit:
        raise _damaged(folder, misfit)


def _check_checksums(folder: Location, manifest: Manifest, files: MappedFiles) -> None:
    for name, entry in manifest["files"].items():
        content = files.content(name)
        if len(content) != entry["bytes"]:
            raise _damaged(folder, f"{name} has {len(content):,} bytes, not {entry['bytes']:,}")
        if xxhash.xxh3_128_hexdigest(content) != entry["xxh3"]:
            raise _damaged(folder, f"{name} does not match its checksum")


def _no_snapshot(folder: Location) -> SnapshotError:
    is_absent = isinstance(folder, Path) and not folder.exists()
    reason = "does not exist" if is_absent else "holds no snapshot"
    return SnapshotError(
        f"{folder} {reason}. Give the folder that `graphexp build --out` wrote, or build one."
    )


def _damaged(folder: Location, reason: str) -> SnapshotError:
    return SnapshotError(f"The snapshot in {folder} is damaged: {reason}. Copy or build it again.")
