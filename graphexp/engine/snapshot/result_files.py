"""The files in which a store keeps the results of large audits. See docs/formats.md.

A file's name ends in the checksum of its content, and Redis records which checksum counts. So a
worker that has lost its job can at worst add a file that nobody reads.
"""

import re
import shutil
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import xxhash

from graphexp.common.durable import replacing
from graphexp.errors import SnapshotError
from graphexp.storage import BucketPath, Location

RESULTS_FOLDER = "results"
CHECKSUM_BYTES = 8

_FOLDER_NAME = re.compile(r"([0-9a-f]{24})-([0-9]+)-([0-9]+)")


class ResultsName(NamedTuple):
    """What the name of an audit's folder says."""

    audit_id: str
    submitted_us: int
    """This tells the audit from a later one that has the same id."""
    ttl: int
    """The seconds for which the audit is kept once it has ended."""

    def folder_in(self, root: Location) -> Location:
        return root / RESULTS_FOLDER / f"{self.audit_id}-{self.submitted_us}-{self.ttl}"


def write_chunk(folder: Location, chunk: int, content: bytes) -> bytes:
    """Store a chunk's result, whole or not at all. Returns the checksum to read it by."""
    checksum = xxhash.xxh3_64_digest(content)
    path = _chunk_path(folder, chunk, checksum)
    if isinstance(path, BucketPath):
        path.write_bytes(content)
        return checksum
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_bytes(content)
    return checksum


def read_chunk(folder: Location, chunk: int, checksum: bytes) -> bytes:
    """Return what `write_chunk` stored. Raises a `SnapshotError` if it is missing or damaged."""
    try:
        content = _chunk_path(folder, chunk, checksum).read_bytes()
    except OSError as error:
        problem = "is missing" if isinstance(error, FileNotFoundError) else "cannot be read"
    else:
        if xxhash.xxh3_64_digest(content) == checksum:
            return content
        problem = "is damaged"
    raise SnapshotError(
        f"Part of this audit {problem} in the store's folder {RESULTS_FOLDER}/. Submit it again, "
        "and see that the service and the workers share one store; if they cannot, raise "
        "--max-redis-rows."
    )


def delete_expired(
    root: Location, *, margin: float = 0, is_needed: Callable[[ResultsName], bool] | None = None
) -> list[str]:
    """Delete the results that have not changed within their audit's ttl. Returns the audits' ids.

    Args:
        root: The store.
        margin: Seconds to add to the ttl, for an audit that ends long after its last chunk.
        is_needed: Says whether an audit still exists, and so keeps its results in any case.
    """
    deleted = []
    for folder_name, (changed, paths) in _folders_in(root / RESULTS_FOLDER).items():
        if not (parts := _FOLDER_NAME.fullmatch(folder_name)):
            continue
        name = ResultsName(parts[1], int(parts[2]), int(parts[3]))
        if changed + name.ttl + margin > time.time() or (is_needed and is_needed(name)):
            continue
        for path in paths:
            _delete(path)
        deleted.append(name.audit_id)
    return deleted


def _chunk_path(folder: Location, chunk: int, checksum: bytes) -> Location:
    return folder / f"{chunk}-{checksum.hex()}.bin"


def _folders_in(parent: Location) -> dict[str, tuple[float, list[Location]]]:
    """Return for each folder's name when it last changed, and the paths that make it up."""
    folders: dict[str, tuple[float, list[Location]]] = defaultdict(lambda: (0.0, []))
    if isinstance(parent, BucketPath):
        for stored in parent.objects():
            name = stored.path.name_within(parent).partition("/")[0]
            changed, paths = folders[name]
            paths.append(stored.path)
            folders[name] = max(changed, stored.modified), paths
        return folders
    for folder in parent.glob("*/"):
        with suppress(FileNotFoundError):  # Another process may delete it meanwhile.
            folders[folder.name] = folder.stat().st_mtime, [folder]
    return folders


def _delete(path: Location) -> None:
    if isinstance(path, Path):
        with suppress(FileNotFoundError):
            shutil.rmtree(path)
    else:
        path.unlink()
