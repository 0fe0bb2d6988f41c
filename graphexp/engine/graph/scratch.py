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
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from graphexp.errors import InputError

SCRATCH_VARIABLE = "GRAPHEXP_SCRATCH"
BLOCK = 1 << 16
"""The rows of a block. Its intermediate results stay in the processor's caches."""

_LEAST_MAPPED_BYTES = 1 << 16  # A smaller array is not worth a file.

Shape = int | tuple[int, ...]


class Sliceable(Protocol):
    """An array, or something that works out a block of its rows when asked for it."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> NDArray[Any]: ...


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
        with self.writing(), tempfile.TemporaryFile(dir=self.folder) as file:
            yield file

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failure to write temporary files into an `InputError`."""
        try:
            yield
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
    space = ScratchSpace(allowance, scratch_folder(folder))
    token = _current.set(space)
    try:
        yield space
    finally:
        _current.reset(token)


def scratch_folder(default: Path | None = None) -> Path:
    return Path(os.environ.get(SCRATCH_VARIABLE) or default or tempfile.gettempdir())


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
        mapping = mmap.mmap(file.fileno(), byte_count)
    # Large pages halve the cost of scattered access. Not every system has them for files.
    with suppress(AttributeError, OSError):
        mapping.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(mapping, dtype).reshape(shape)


def full(shape: Shape, value: Any, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    array = zeros(shape, dtype)
    array[...] = value
    return array


def blocks(count: int, size: int | None = None) -> Iterator[slice]:
    """Cut `count` rows into blocks. They are the same under any limit, and so are sums by block."""
    size = size or BLOCK
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def by_blocks(function: Callable[..., NDArray[Any]], *arrays: Sliceable) -> NDArray[Any]:
    """Return `function(*arrays)` as a scratch array. Each row must depend on that row alone."""
    return from_blocks(len(arrays[0]), lambda rows: function(*(array[rows] for array in arrays)))


def from_blocks(count: int, function: Callable[[slice], NDArray[Any]]) -> NDArray[Any]:
    """Return a scratch array of `count` rows. `function` gives those of each block, in order."""
    if count <= BLOCK:
        return function(slice(0, count))
    result = None
    for rows in blocks(count):
        part = function(rows)
        if result is None:
            result = zeros((count, *part.shape[1:]), part.dtype)
        result[rows] = part
    assert result is not None
    return result


def take(array: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
    """Return `array[rows]` as a scratch array."""
    return by_blocks(lambda some: array[some], rows)


def concatenate(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """As `np.concatenate`, but into a scratch array."""
    shape = (sum(map(len, arrays)), *arrays[0].shape[1:])
    return np.concatenate(arrays, out=zeros(shape, np.result_type(*arrays)))


def running_totals(values: NDArray[Any], dtype: DTypeLike) -> NDArray[Any]:
    """As `np.cumsum`, but into a scratch array."""
    totals = zeros(len(values), dtype)
    for rows in blocks(len(values)):
        before = totals[rows.start - 1] if rows.start else 0
        totals[rows] = before + np.cumsum(values[rows], dtype=dtype)
    return totals


def count_where(test: Callable[..., NDArray[Any]], *arrays: Sliceable) -> int:
    """Return the number of rows that pass `test`, which is given a block of each array."""
    parts = ([array[rows] for array in arrays] for rows in blocks(len(arrays[0])))
    return sum(int(np.count_nonzero(test(*part))) for part in parts)


def counts_of(numbers: NDArray[Any], length: int) -> NDArray[np.int32]:
    """As `np.bincount`, for numbers below `length`."""
    counts = zeros(length, np.int32)
    for rows in blocks(len(numbers)):
        np.add.at(counts, numbers[rows], np.int32(1))
    return counts


def indices_where(test: Callable[..., NDArray[Any]], *arrays: Sliceable) -> NDArray[np.uint32]:
    """Return `np.flatnonzero(test(*arrays))` as a scratch array."""
    indices, count = zeros(count_where(test, *arrays), np.uint32), 0
    for rows in blocks(len(arrays[0])):
        found = rows.start + np.flatnonzero(test(*(array[rows] for array in arrays)))
        indices[count : count + len(found)] = found
        count += len(found)
    return indices


def sorted_pairs(firsts: Sliceable, seconds: Sliceable) -> tuple[NDArray[Any], NDArray[Any]]:
    """Sort pairs of numbers by the first and then by the second. Returns both, as floats.

    `np.lexsort` would work in memory. Complex numbers have the same order, and sort in place.
    """
    pairs = zeros(len(firsts), np.complex128)
    for rows in blocks(len(firsts)):
        pairs.real[rows] = firsts[rows]
        pairs.imag[rows] = seconds[rows]
    pairs.sort()
    return pairs.real, pairs.imag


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
