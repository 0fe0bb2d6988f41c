"""Opens a snapshot, and refuses a damaged one before any kernel can read it."""

import json
import os
from functools import partial
from pathlib import Path

import xxhash

from graphexp.engine.model.shape import describe_misfit
from graphexp.engine.snapshot import store
from graphexp.engine.snapshot.files import MappedFiles
from graphexp.engine.snapshot.layout import FORMAT, FORMAT_VERSION, MANIFEST, Manifest, content_id
from graphexp.engine.snapshot.snapshot import Snapshot
from graphexp.engine.snapshot.verify import find_fault
from graphexp.errors import SnapshotError


def open_snapshot(path: str | os.PathLike[str]) -> Snapshot:
    """Open a snapshot, after checking its checksums and that it fits its network's shape.

    Args:
        path: The snapshot's folder, or a snapshot store, whose current snapshot is then opened.

    Returns:
        The snapshot, mapped read-only. It stays usable if its folder is replaced or deleted.

    Raises:
        SnapshotError: The folder holds no snapshot, cannot be read, is damaged, or is in a newer
            format than this release reads.
    """
    folder = Path(path)
    try:
        folder = store.resolve(folder)
        try:
            return _open(folder)
        except FileNotFoundError:  # A build may have replaced the folder just now.
            return _open(folder)
    except FileNotFoundError as error:
        if (folder / MANIFEST).exists():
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


def as_snapshot(snapshot: Snapshot | str | os.PathLike[str]) -> Snapshot:
    """Return a snapshot as it is, or open the one that a path names."""
    return snapshot if isinstance(snapshot, Snapshot) else open_snapshot(snapshot)


def _open(folder: Path) -> Snapshot:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        with open(MANIFEST, "rb", opener=partial(os.open, dir_fd=descriptor)) as file:
            manifest = json.load(file)
        _check_manifest(folder, manifest)
        files = MappedFiles(descriptor, manifest["files"])
    finally:
        os.close(descriptor)
    _check_checksums(folder, manifest, files)
    snapshot = Snapshot(folder, manifest, files)
    fault = find_fault(snapshot)
    if fault:
        raise _damaged(folder, fault)
    return snapshot


def _check_manifest(folder: Path, manifest: Manifest) -> None:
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


def _check_checksums(folder: Path, manifest: Manifest, files: MappedFiles) -> None:
    for name, entry in manifest["files"].items():
        content = files.content(name)
        if len(content) != entry["bytes"]:
            raise _damaged(folder, f"{name} has {len(content):,} bytes, not {entry['bytes']:,}")
        if xxhash.xxh3_128_hexdigest(content) != entry["xxh3"]:
            raise _damaged(folder, f"{name} does not match its checksum")


def _no_snapshot(folder: Path) -> SnapshotError:
    reason = "holds no snapshot" if folder.exists() else "does not exist"
    return SnapshotError(
        f"{folder} {reason}. Give the folder that `graphexp build --out` wrote, or build one."
    )


def _damaged(folder: Path, reason: str) -> SnapshotError:
    return SnapshotError(f"The snapshot in {folder} is damaged: {reason}. Copy or build it again.")
