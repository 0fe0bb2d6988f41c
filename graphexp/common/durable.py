"""Writing so that a reader, or a crash, sees the old content or the new and nothing between."""

import ctypes
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from graphexp.errors import InputError

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


def beside(path: Path) -> Path:
    """An unused hidden name on the same file system, from which a rename is atomic."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` if the block succeeds."""
    draft = beside(path)
    try:
        yield draft
        sync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def replace_folder(draft: Path, path: Path) -> None:
    """Put the finished folder `draft` at `path`, and delete what was there."""
    if not path.exists():
        draft.rename(path)
    elif _exchange(draft, path):
        shutil.rmtree(draft, ignore_errors=True)
    else:  # Without an atomic exchange, `path` is absent between two renames.
        old = path.rename(beside(path))
        draft.rename(path)
        shutil.rmtree(old, ignore_errors=True)
    sync(path.parent)


def _exchange(first: Path, second: Path) -> bool:
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    if rename is None:
        return False
    return not rename(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE)


@contextmanager
def writing_to(path: str | os.PathLike[str]) -> Iterator[Path]:
    try:
        yield Path(path)
    except OSError as error:
        raise InputError(
            f"Cannot write to {path}: {error.strerror or error}. Choose a writable place."
        ) from None
