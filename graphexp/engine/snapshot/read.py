"""Opens a snapshot, and refuses a damaged one before any kernel can read it."""

import json
import os
from functools import partial
from pathlib import Path

import numpy as np
import xxhash

from graphexp.common.options import MAX_ID_BYTES
from graphexp.engine.snapshot import store
from graphexp.engine.snapshot.files import MappedFiles
from graphexp.engine.snapshot.layout import FORMAT, FORMAT_VERSION, MANIFEST, Manifest, content_id
from graphexp.engine.snapshot.snapshot import Snapshot
from graphexp.errors import SnapshotError

_BLOCK = 1 << 16  # Entries compared at a time, so that checking takes no memory to speak of.


def open_snapshot(path: str | os.PathLike[str]) -> Snapshot:
    """Map and verify the snapshot in a folder, or the current one of a snapshot store."""
    folder = Path(path)
    try:
        folder = store.resolve(folder)
        try:
            return _open(folder)
        except FileNotFoundError:  # A build may have replaced the folder under our hands.
            return _open(folder)
    except FileNotFoundError as error:
        if (folder / MANIFEST).exists():
            raise _damaged(folder, f"{error.filename} is missing") from None
        raise _no_snapshot(folder) from None
    except NotADirectoryError:
        raise _no_snapshot(folder) from None
    except OSError as error:
        raise SnapshotError(f"Cannot read {folder}: {error.strerror}. Check its rights.") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise _damaged(folder, "its manifest is unreadable or does not fit its files") from None


def as_snapshot(snapshot: Snapshot | str | os.PathLike[str]) -> Snapshot:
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
    for name, entry in manifest["files"].items():
        content = files.content(name)
        if len(content) != entry["bytes"]:
            raise _damaged(folder, f"{name} has {len(content):,} bytes, not {entry['bytes']:,}")
        if xxhash.xxh3_128_hexdigest(content) != entry["xxh3"]:
            raise _damaged(folder, f"{name} does not match its checksum")
    snapshot = Snapshot(folder, manifest, files)
    if not _in_bounds(snapshot):
        raise _damaged(folder, "its arrays point outside the graph")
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


def _in_bounds(snapshot: Snapshot) -> bool:
    """Checksums catch accidents; this catches a wrong file that comes with a fitting checksum."""
    arrays, nodes, slots = snapshot.arrays, snapshot.node_count, 2 * snapshot.manifest["edges"]
    reviews = snapshot.kinds.get("review", 0)
    spans = (
        (arrays["offsets"][: nodes + 1], slots, 0, nodes),
        (arrays["offsets"][: reviews + 1], 2 * reviews, 2, 2),
        (arrays["id_offsets"][: nodes + 1], snapshot.manifest["id_bytes"], 2, MAX_ID_BYTES + 1),
    )
    for offsets, end, shortest, longest in spans:
        if offsets[0] != 0 or offsets[-1] != end:
            return False
        for start in range(0, len(offsets) - 1, _BLOCK):
            lengths = np.diff(offsets[start : start + _BLOCK + 1])
            if lengths.min() < shortest or lengths.max() > longest:
                return False
    return bool(
        (len(snapshot.classes) == 2 if reviews else len(snapshot.classes) >= 2)
        and np.max(arrays["neighbors"]) < nodes
        and np.max(arrays["types"]) < 2 * len(snapshot.potentials)
    )


def _no_snapshot(folder: Path) -> SnapshotError:
    reason = "holds no snapshot" if folder.exists() else "does not exist"
    return SnapshotError(
        f"{folder} {reason}. Give the folder that `graphexp build --out` wrote, or build one."
    )


def _damaged(folder: Path, reason: str) -> SnapshotError:
    return SnapshotError(f"The snapshot in {folder} is damaged: {reason}. Copy or build it again.")
