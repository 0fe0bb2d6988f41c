"""Room for arrays that are as long as the graph, so that private memory does not grow with it.

Within `scratch_space`, such arrays share an allowance of memory. Those beyond it are mapped from
temporary files, whose pages the system may take back. The files have no names, so not even a
killed process leaves one behind. Code works through such arrays in `blocks`, since numpy would
make each intermediate result in memory.
"""

import errno
import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from graphexp.errors import InputError

SCRATCH_VARIABLE = "GRAPHEXP_SCRATCH"
BLOCK = 1 << 16
"""The rows of a block. Its intermediate results stay in the processor's caches."""

_LEAST_MAPPED_BYTES = 1 << 16  # A smaller array is not worth a file.

Shape = int | tuple[int, ...]


class ScratchSpace:
    """The memory that arrays may still take, and the folder for the rest."""

    def __init__(self, allowance: int, folder: Path) -> None:
        self.allowance, self.folder = allowance, folder
        self._bytes_left = allowance

    def take(self, byte_count: int) -> bool:
        """Count these bytes as used, if the allowance has room for them. Say whether it had."""
        if byte_count > self._bytes_left:
            return False
        self._bytes_left -= byte_count
        return True

    def give_back(self, byte_count: int) -> None:
        self._bytes_left += byte_count

    @contextmanager
    def file(self) -> Iterator[IO[bytes]]:
        """Give a new file. It lasts beyond the block for as long as it is mapped."""
        try:
            with tempfile.TemporaryFile(dir=self.folder) as file:
                yield file
        except OSError as error:
            raise InputError(
                f"Cannot write temporary files to {self.folder}: {error.strerror or error}. "
                f"Free some space, or set {SCRATCH_VARIABLE} to a folder on another disk."
            ) from None


_current: ContextVar[ScratchSpace | None] = ContextVar("scratch_space", default=None)


@contextmanager
def scratch_space(allowance: int, folder: Path | None = None) -> Iterator[ScratchSpace]:
    """Keep this thread's scratch arrays within `allowance` bytes of memory. They outlast the block.

    The others go to the folder that `SCRATCH_VARIABLE` names, or else to `folder`, or else to the
    system's folder for temporary files.
    """
    chosen = os.environ.get(SCRATCH_VARIABLE) or folder or tempfile.gettempdir()
    space = ScratchSpace(allowance, Path(chosen))
    token = _current.set(space)
    try:
        yield space
    finally:
        _current.reset(token)


def current_space() -> ScratchSpace | None:
    """None means that there is no limit, and all arrays are in memory."""
    return _current.get()


def zeros(shape: Shape, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """As `np.zeros`. No page is touched until it is used, so this also serves for `np.empty`."""
    count = shape if isinstance(shape, int | np.integer) else math.prod(shape)
    space, byte_count = current_space(), int(count) * np.dtype(dtype).itemsize
    if space is None or byte_count < _LEAST_MAPPED_BYTES:
        return np.zeros(shape, dtype)
    if space.take(byte_count):
        array = np.zeros(shape, dtype)
        weakref.finalize(array, space.give_back, byte_count)
        return array
    with space.file() as file:
        _reserve(file, byte_count)
        return np.frombuffer(mmap.mmap(file.fileno(), byte_count), dtype).reshape(shape)


def full(shape: Shape, value: Any, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    array = zeros(shape, dtype)
    array[...] = value
    return array


def blocks(count: int, size: int | None = None) -> Iterator[slice]:
    """Cut `count` rows into blocks. They are the same under any limit, and so are sums by block."""
    size = size or BLOCK
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def by_blocks(function: Callable[..., NDArray[Any]], *arrays: NDArray[Any]) -> NDArray[Any]:
    """Return `function(*arrays)` as a scratch array. Each row must depend on that row alone."""
    count = len(arrays[0])
    if count <= BLOCK:
        return function(*arrays)
    result = None
    for rows in blocks(count):
        part = function(*(array[rows] for array in arrays))
        if result is None:
            result = zeros((count, *part.shape[1:]), part.dtype)
        result[rows] = part
    assert result is not None
    return result


def indices_where(flags: NDArray[np.bool_]) -> NDArray[np.int64]:
    """As `np.flatnonzero`, but into a scratch array."""
    indices, count = zeros(int(np.count_nonzero(flags)), np.int64), 0
    for rows in blocks(len(flags)):
        found = rows.start + np.flatnonzero(flags[rows])
        indices[count : count + len(found)] = found
        count += len(found)
    return indices


def _reserve(file: IO[bytes], byte_count: int) -> None:
    """Take the disk space now. A full disk would otherwise kill the process at some later write."""
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(file.fileno(), 0, byte_count)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise
        else:
            return
    for part in blocks(byte_count, 1 << 20):
        file.write(bytes(part.stop - part.start))
    file.flush()
