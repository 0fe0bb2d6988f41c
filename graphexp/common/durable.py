"""Replaces files and folders atomically.

A reader finds either the old content or the new, never a part of each, even after a crash.
"""

import ctypes
import fcntl
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from graphexp.errors import InputError

# Arguments of Linux's renameat2, which Python does not wrap.
_AT_FDCWD = -100  # Relative paths start at the working directory.
_RENAME_EXCHANGE = 2  # Swap the two paths.


def temporary_path_beside(path: Path) -> Path:
    """An unused, hidden path next to `path`. A rename is atomic only within one file system."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of entries, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path to write to. If the block succeeds, that file replaces `path`."""
    draft = temporary_path_beside(path)
    try:
        yield draft
        sync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def held(draft: Path) -> Iterator[None]:
    """Show within the block that a draft's writer is alive. Raises if another process holds it."""
    descriptor = os.open(draft, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # A network's file system may have no locks on folders.
            if isinstance(error, BlockingIOError):
                raise
        yield
    finally:
        os.close(descriptor)


def replace_folder(draft: Path, path: Path) -> None:
    """Put the finished folder `draft` at `path`, and delete what was there."""
    if not path.exists():
        draft.rename(path)
    elif _try_atomic_exchange(draft, path):
        shutil.rmtree(draft, ignore_errors=True)  # It now holds the old content.
    else:  # Without an atomic exchange, `path` is absent between two renames.
        old = path.rename(temporary_path_beside(path))
        draft.rename(path)
        shutil.rmtree(old, ignore_errors=True)
    sync(path.parent)


def _try_atomic_exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step. Returns False if this system cannot do that."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    if rename is None:
        return False
    return rename(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE) == 0


@contextmanager
def writing_to(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give `path` as a `Path`, and turn an `OSError` in the block into an `InputError`."""
    if Path(path).parts[:1] == ("s3:",):  # It would become a local folder of that name.
        raise InputError("Only a snapshot can be written to S3. Give a local path for this output.")
    try:
        yield Path(path)
    except OSError as error:
        raise InputError(
            f"Cannot write to {path}: {error.strerror or error}. "
            "Choose a path that you can write to."
        ) from None
