"""Spreadsheets: xlsx, and the older and open formats that the same library reads."""

import re
import zipfile
from collections.abc import Callable

import fastexcel
import polars as pl

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.files import File, check_unpacked_size
from graphexp.inputs.tables.header import SAMPLE_ROWS, Roles, Start, listed
from graphexp.inputs.tables.table import Grid, numbered
from graphexp.inputs.tables.text import PADDING, cleaned

# The library holds a sheet's whole range in memory, empty cells too.
MAX_SHEET_CELLS = 100_000_000
_RANGE = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d{1,7})"')


def read_workbook(file: File, roles: Roles, note: Callable[[str], None]) -> Grid:
    """The sheet that holds this table: the one named, or the only one with a fitting header."""
    _check_size(file)
    try:
        book = fastexcel.read_excel(file.path.read_bytes())
        names = _candidates(file, book.sheet_names, roles)
        sheets = {name: cells for name in names if (cells := _cells(book, name)).height}
    except fastexcel.FastExcelError:
        raise InputError(
            f"{file.name} is no workbook that can be read. Remove any password and save it as "
            "xlsx or CSV; unpack it first if it is a zip archive."
        ) from None
    if not sheets:
        raise InputError(f"{file.name} is empty; export the table again.")
    starts = {name: _start(cells, roles) for name, cells in sheets.items()}
    fitting = [name for name, start in starts.items() if start.score[0]] or list(sheets)
    if len(fitting) > 1:
        raise InputError(
            f"{file.name}: the {roles.schema.name} could be on any of the sheets "
            f"{listed(fitting)}. Choose one with --sheet NAME."
        )
    if len(book.sheet_names) > 1:
        note(f"read from the sheet {quoted(fitting[0])}.")
    start, cells = starts[fitting[0]], sheets[fitting[0]]
    header = [cleaned(cell or "") if start.is_header else "" for cell in cells.row(start.row)[:-1]]
    *columns, lines = cells.slice(start.row + start.is_header).get_columns()
    return Grid(header, columns, lines, "row", start.is_header, start.row)


def _check_size(file: File) -> None:
    if file.head(2) != b"PK":
        return
    with zipfile.ZipFile(file.path) as archive:
        members = archive.infolist()
        check_unpacked_size(
            file.name, sum(it.file_size for it in members), file.path.stat().st_size
        )
        for member in members:
            if not member.filename.startswith("xl/worksheets/"):
                continue
            with archive.open(member) as sheet:
                found = _RANGE.search(sheet.read(4096))
            if found:
                width = sum((c - 64) * 26**place for place, c in enumerate(reversed(found[1])))
                if width * int(found[2]) > MAX_SHEET_CELLS:
                    corner = (found[1] + found[2]).decode()
                    raise InputError(
                        f"{file.name} has a sheet that reaches cell {corner},"
                        f" past the limit of {MAX_SHEET_CELLS:,} cells. Save the table as CSV."
                    )


def _candidates(file: File, names: list[str], roles: Roles) -> list[str]:
    """A sheet named after the table comes first, so that one workbook can hold all the tables."""
    wanted = roles.options.sheet
    own = [name for name in names if name.strip().casefold() == roles.schema.name]
    main = roles.schema.name in ("reviews", "edges")
    if wanted in names and (main or not own):
        return [wanted]
    if wanted is not None and main:
        raise InputError(f"{file.name} has no sheet {quoted(wanted)}; choose {listed(names)}.")
    return own or names


def _cells(book: fastexcel.ExcelReader, name: str) -> pl.DataFrame:
    """The rows that are not blank, as text, with their numbers last."""
    texts = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
    numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    columns = []
    for text, number in zip(texts, numbers, strict=True):
        # As text, the library rounds a number to nine decimals.
        rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        exact = number.cast(pl.String).zip_with(rounded, text).str.strip_chars(PADDING)
        if (exact != "").any():
            columns.append(exact.replace("", None).alias(text.name))
    if not columns:
        return pl.DataFrame()
    frame = pl.DataFrame(columns).with_columns(row=numbered(texts.height))
    return frame.filter(pl.any_horizontal(pl.exclude("row").is_not_null()))


def _start(cells: pl.DataFrame, roles: Roles) -> Start:
    sample = cells.drop("row").head(SAMPLE_ROWS).rows()
    return roles.find_start([[cleaned(cell or "") for cell in row] for row in sample])
