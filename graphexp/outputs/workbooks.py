"""Writes rows as an xlsx workbook, in which a spreadsheet alters no id and runs no text.

As a program, it calls `convert` on the folder that is its argument. XlsxWriter is plain Python, so
a service leaves a long list to a process of its own.
"""

import math
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any

import polars as pl
from xlsxwriter import Workbook
from xlsxwriter.exceptions import FileCreateError

from graphexp.errors import InputError
from graphexp.outputs.row_files import with_trees_as_json

MOST_ROWS = 1_048_575
"""A sheet has one more, for the header."""
CONVERTED_FILE = "rows.xlsx"
CANNOT_WRITE = 3
"""The program's exit code if the folder is full, or cannot be written to."""

_LEAST_INEXACT_INTEGER = 10**15  # A spreadsheet keeps 15 digits.
_FIRST_DATE = datetime(1900, 3, 1)  # Spreadsheets disagree on the days before.
_COLUMN_WIDTH = 20
_NICENESS = 10


def check_fits_a_sheet(row_count: int, remedy: str) -> None:
    if row_count > MOST_ROWS:
        raise InputError(
            f"There are {row_count:,} rows, and a sheet of an xlsx file holds {MOST_ROWS:,}. "
            f"{remedy}"
        )


class XlsxRows:
    """A workbook that is being written, in constant memory. Call `close` in any case."""

    def __init__(self, path: Path) -> None:
        self._folder = tempfile.TemporaryDirectory(dir=path.parent, prefix=".sheet-")
        options = {"constant_memory": True, "tmpdir": self._folder.name, "use_zip64": True}
        self._book = Workbook(path, options)
        self._sheet = self._book.add_worksheet("rows")
        self._as_text = self._book.add_format({"num_format": "@"})
        self._as_time = self._book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})
        self._next_row = 0

    def write(self, rows: pl.DataFrame) -> None:
        rows = with_trees_as_json(rows)
        if self._next_row == 0:
            self._write_header(rows.columns)
        writers = [self._writer_for(dtype) for dtype in rows.dtypes]
        for cells in rows.fill_nan(None).iter_rows():
            for column, cell in enumerate(cells):
                if cell is not None:
                    writers[column](self._next_row, column, cell)
            self._next_row += 1

    def close(self) -> None:
        with self._folder:
            try:
                self._book.close()
            except FileCreateError as error:
                raise error.args[0] from None  # That is the OSError.

    def _write_header(self, names: list[str]) -> None:
        self._sheet.set_column(0, len(names) - 1, _COLUMN_WIDTH)
        self._sheet.freeze_panes(1, 0)
        for column, name in enumerate(names):
            self._write_text(0, column, name)
        self._next_row = 1

    def _writer_for(self, dtype: pl.DataType) -> Callable[[int, int, Any], object]:
        """XlsxWriter's own `write` would take some text for a formula, whatever its options."""
        if dtype == pl.Boolean:
            return self._sheet.write_boolean
        if dtype == pl.Datetime:
            return self._write_time
        return self._write_number if dtype.is_numeric() else self._write_text

    def _write_text(self, row: int, column: int, text: str) -> None:
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would take this for its own markup. In pieces, it is escaped.
            self._sheet.write_rich_string(row, column, *text.partition("r"), self._as_text)
        else:
            self._sheet.write_string(row, column, text, self._as_text)

    def _write_number(self, row: int, column: int, number: float) -> None:
        is_too_long = isinstance(number, int) and abs(number) >= _LEAST_INEXACT_INTEGER
        if is_too_long or math.isinf(number):
            self._write_text(row, column, str(number))
        else:
            self._sheet.write_number(row, column, number)

    def _write_time(self, row: int, column: int, time: datetime) -> None:
        if time < _FIRST_DATE:
            self._write_text(row, column, time.isoformat())
        else:
            self._sheet.write_datetime(row, column, time, self._as_time)


def add_part(folder: Path, number: int, rows: pl.DataFrame) -> None:
    """Leaves some rows in a folder, for `convert`."""
    rows.write_ipc(folder / f"{number:09}.arrow", compression="lz4")


def convert(folder: Path) -> None:
    """Writes the folder's parts to its `CONVERTED_FILE`."""
    with closing(XlsxRows(folder / CONVERTED_FILE)) as workbook:
        for part in sorted(folder.glob("*.arrow")):
            workbook.write(pl.read_ipc(part.read_bytes()))


if __name__ == "__main__":
    os.nice(_NICENESS)
    try:
        convert(Path(sys.argv[1]))
    except OSError:
        sys.exit(CANNOT_WRITE)
