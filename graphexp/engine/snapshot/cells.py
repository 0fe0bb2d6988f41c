"""Reads chosen rows of a table that a snapshot keeps, and holds one row group at a time.

It uses pyarrow, which loads much sooner than polars: `graphexp explain` reads ratings with it.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.snapshot.files import MappedFiles

if TYPE_CHECKING:
    import pyarrow as pa

Rows = NDArray[np.integer[Any]]

_UNITS_PER_SECOND = {"ms": 1e3, "us": 1e6, "ns": 1e9}


class Cells:
    """Some columns of one table. Reading rows in ascending order takes each row group once."""

    def __init__(self, files: MappedFiles, table: str, columns: Sequence[str]) -> None:
        import pyarrow as pa
        from pyarrow.parquet import ParquetFile

        self._file = ParquetFile(pa.BufferReader(files.content(f"{table}.parquet")))
        self._columns = list(columns)
        groups = map(self._file.metadata.row_group, range(self._file.num_row_groups))
        self._starts = np.cumsum([0, *(group.num_rows for group in groups)])
        self._last_read: tuple[int, pa.Table | None] = (-1, None)

    def table(self, rows: Rows) -> "pa.Table":
        """Return these rows, in the given order."""
        import pyarrow as pa

        places_by_group = self._places_by_group(rows)
        parts = [self._group(number).take(own) for number, _places, own in places_by_group]
        if not parts:
            return self._file.schema_arrow.empty_table().select(self._columns)
        places = np.concatenate([places for _number, places, _own in places_by_group])
        return pa.concat_tables(parts).take(np.argsort(places))

    def numbers(self, rows: Rows) -> Floats:
        """Return the first column at these rows, with NaN for a gap. Times are Unix seconds."""
        values = np.empty(len(rows))
        for number, places, own_rows in self._places_by_group(rows):
            values[places] = self._numbers_of(number)[own_rows]
        return values

    def all_numbers(self) -> Floats:
        """Return all of the first column in that form."""
        values = scratch.zeros(self._starts.item(-1))
        for number, (start, end) in enumerate(pairwise(self._starts)):
            values[start:end] = self._numbers_of(number)
        return values

    def extremes(self) -> tuple[float, float] | None:
        """Return the least and the greatest number of the first column; None if it has none."""
        least = greatest = np.nan
        for values in map(self._numbers_of, range(self._file.num_row_groups)):
            least = np.fmin.reduce(values, initial=least)
            greatest = np.fmax.reduce(values, initial=greatest)
        return None if np.isnan(least) else (float(least), float(greatest))

    def _numbers_of(self, group: int) -> Floats:
        return _as_numbers(self._group(group).column(0))

    def _places_by_group(self, rows: Rows) -> list[tuple[int, Rows, Rows]]:
        """For each row group: its number, and its rows' places among `rows` and within it."""
        order = np.argsort(rows, kind="stable")
        bounds = np.searchsorted(rows[order], self._starts)
        found: list[tuple[int, Rows, Rows]] = []
        for number in np.flatnonzero(np.diff(bounds)).tolist():
            places = order[bounds[number] : bounds[number + 1]]
            found.append((number, places, rows[places] - self._starts[number]))
        return found

    def _group(self, number: int) -> "pa.Table":
        if self._last_read[0] != number:
            group = self._file.read_row_group(number, self._columns, use_threads=False)
            self._last_read = number, group
        return self._last_read[1]


def _as_numbers(column: "pa.ChunkedArray") -> Floats:
    """pyarrow's own `to_numpy` would load pandas, wherever that is installed."""
    unit = getattr(column.type, "unit", None)
    cells = (column if unit or column.type == "double" else column.cast("double")).combine_chunks()
    is_valid, data = cells.buffers()
    values = np.frombuffer(data, np.int64 if unit else np.float64, len(cells)).astype(np.float64)
    if unit:
        values /= _UNITS_PER_SECOND[unit]
    if cells.null_count:
        bits = np.unpackbits(np.frombuffer(is_valid, np.uint8), count=len(cells), bitorder="little")
        values[bits == 0] = np.nan
    return values
