"""Keeps a build's tables in mapped files, once they no longer fit its memory.

A *spilled* column is an ordinary polars column whose pieces, the *slices*, lie in such files. It
can be searched, compared with a value and counted as a whole, since those results take a bit for
each row. Anything else would be made in memory, and so goes through the functions here. While the
tables fit, these do the plain thing.

polars copies a frame whose columns are cut at different rows. So each result is cut alike.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from graphexp.common.threads import map_ahead
from graphexp.engine.graph import scratch
from graphexp.inputs.tables import memory_limit
from graphexp.inputs.tables.spill_files import SpillFiles

SLICE_ROWS = 1 << 17
_MOST_THREADS = 4  # Each holds a slice. Within one slice, polars seldom uses several cores.

# What a table takes in memory on its way through a build, with all its copies.
_BYTES_PER_ROW = 150
_BYTES_PER_CELL = 40
_COPIES_OF_TEXT = 2

Rows = TypeVar("Rows", pl.Series, pl.DataFrame)


@dataclass
class _Spill:
    space: scratch.ScratchSpace
    files: SpillFiles
    has_begun: bool = False


_current: ContextVar[_Spill | None] = ContextVar("spill", default=None)


@contextmanager
def within_memory(memory: int | str | None, folder: Path) -> Iterator[None]:
    """Keep this thread's tables and scratch arrays within a limit. The rest go to `folder`."""
    allowance = memory_limit.allowance_of(memory_limit.limit_in_bytes(memory))
    with scratch.scratch_space(allowance, folder) as space, closing(SpillFiles(space)) as files:
        token = _current.set(_Spill(space, files))
        try:
            yield
        finally:
            _current.reset(token)


def make_room(rows: int, columns: int, text_bytes: int = 0) -> None:
    """Announce a table before reading it. From the first that does not fit, all are spilled."""
    if spill := _current.get():
        cells_and_rows = rows * (_BYTES_PER_ROW + columns * _BYTES_PER_CELL)
        needed = cells_and_rows + _COPIES_OF_TEXT * text_bytes
        spill.has_begun = spill.has_begun or not spill.space.take(needed)


def has_room_for(byte_count: int) -> bool:
    """Whether something that cannot be spilled would stay within the limit."""
    spill = _current.get()
    return spill is None or byte_count <= spill.space.allowance


def is_spilling() -> bool:
    spill = _current.get()
    return spill is not None and spill.has_begun


def collect(scan: pl.LazyFrame) -> pl.DataFrame:
    """Read a file with polars' streaming engine."""
    if not is_spilling():
        return scan.collect(engine="streaming")

    def batches() -> Iterator[pl.DataFrame]:
        yield pl.DataFrame(schema=scan.collect_schema())
        yield from scan.collect_batches(chunk_size=SLICE_ROWS, engine="streaming")

    return stack(batches())


def stack(parts: Iterable[Rows]) -> Rows:
    """Put one or more frames or columns below one another. They must have the same types."""
    spill = _current.get()
    if spill is None or not spill.has_begun:
        return pl.concat(list(parts), rechunk=True)
    write = partial(_spilled, files=spill.files)
    return pl.concat(list(map_ahead(write, _recut(parts), threads=1)), rechunk=False)


def stack_relaxed(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """Stack frames whose columns may differ: a missing one is null, and types are widened."""
    empty = pl.concat([frame.clear() for frame in frames], how="diagonal_relaxed")
    parts = (part for frame in frames for part in slices_of(frame))
    return stack(pl.concat([empty, part], how="diagonal_relaxed") for part in parts)


def slices_of(rows: Rows) -> Iterator[Rows]:
    """There is always a slice, even if it is empty. It is all the rows, unless they are spilled."""
    for part in _cuts(len(rows)):
        yield rows[part]


def by_slices(function: Callable[..., Rows], *columns: pl.Series | pl.DataFrame) -> Rows:
    """Return `function(*columns)`. Each row of the result must depend on that row alone."""
    return from_slices(len(columns[0]), lambda rows: function(*(each[rows] for each in columns)))


def from_slices(count: int, function: Callable[[slice], Rows]) -> Rows:
    """Stack what `function` makes of each slice of `count` rows. Threads call it in any order."""
    if not is_spilling():
        return function(slice(0, count))
    threads = min(_MOST_THREADS, os.cpu_count() or 1)  # Nothing is spilled in these.
    return stack(map_ahead(function, _cuts(count), threads=threads))


def keep(rows: Rows, mask: pl.Series) -> Rows:
    """Return `rows.filter(mask)`."""
    return from_slices(len(rows), lambda part: rows[part].filter(mask[part]))


def take(rows: Rows, places: pl.Series | NDArray[Any]) -> Rows:
    """Return `rows[places]`."""
    if not is_spilling():
        rows = rows.rechunk()
    return from_slices(len(places), lambda part: rows[places[part]])


def repeat(value: Any, count: int, dtype: pl.DataType | type[pl.DataType]) -> pl.Series:
    return from_slices(
        count, lambda rows: pl.repeat(value, rows.stop - rows.start, dtype=dtype, eager=True)
    )


def count_from(first: int, count: int) -> pl.Series:
    """Return `count` whole numbers that rise from `first`."""

    def numbers(rows: slice) -> pl.Series:
        return pl.int_range(first + rows.start, first + rows.stop, dtype=pl.UInt32, eager=True)

    return from_slices(count, numbers)


def frame_of(columns: dict[str, pl.Series]) -> pl.DataFrame:
    """Return `pl.DataFrame(columns)`, with every column cut alike."""
    if not is_spilling():
        return pl.DataFrame(columns)
    lengths = [rows.stop - rows.start for rows in _cuts(len(next(iter(columns.values()), [])))]
    return pl.DataFrame(
        {
            name: cells if cells.chunk_lengths() == lengths else stack([cells])
            for name, cells in columns.items()
        }
    )


def as_column(array: NDArray[Any]) -> pl.Series:
    return from_slices(len(array), lambda rows: pl.Series(array[rows]))


def as_array(cells: pl.Series, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Copy the cells into a scratch array. In one of floats, a null becomes NaN."""
    array = scratch.zeros(len(cells), dtype)
    for rows in scratch.blocks(len(cells)):
        some = cells[rows]
        array[rows] = (some.cast(pl.Float64) if array.dtype.kind == "f" else some).to_numpy()
    return array


def _cuts(count: int) -> Iterable[slice]:
    return scratch.blocks(count, SLICE_ROWS) if count and is_spilling() else [slice(0, count)]


def _recut(parts: Iterable[Rows]) -> Iterator[Rows]:
    """Yield the same rows as slices, of which only the last is shorter."""
    waiting = None
    for part in parts:
        waiting = part if waiting is None else pl.concat([waiting, part])
        while len(waiting) > SLICE_ROWS:
            yield waiting[:SLICE_ROWS]
            waiting = waiting[SLICE_ROWS:]
    if waiting is not None:
        yield waiting


def _spilled(part: Rows, files: SpillFiles) -> Rows:
    if isinstance(part, pl.Series):
        return files.mapped(part)
    return pl.DataFrame({cells.name: files.mapped(cells) for cells in part})
