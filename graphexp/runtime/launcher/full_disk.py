"""Recognises a full disk, which the process that it stops may be unable even to log."""

import errno
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from graphexp.errors import UnavailableError

# A write that fails is taken back, so a disk that was too full for it has a little room again.
_FULL_BELOW_BYTES = 1 << 20


def full_disk_error(folder: Path) -> UnavailableError:
    return UnavailableError(
        f"The disk that holds {folder} is full, or its quota is used up. Free some space there, "
        "but delete nothing in that folder, and start again: no acknowledged event is lost."
    )


@contextmanager
def naming_full_disk(folder: Path) -> Iterator[None]:
    """For a block that writes to `folder`."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise full_disk_error(folder) from None
        raise


def refuse_if_full(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            if shutil.disk_usage(folder).free < _FULL_BELOW_BYTES:
                raise full_disk_error(folder) from None
