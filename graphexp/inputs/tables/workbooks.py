"""Reads spreadsheets: xlsx, and the older and open formats that fastexcel also reads."""

import re
import zipfile
from collections.abc import Callable

import fastexcel
import polars as pl

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.files import EmptyFileError, File, check_unpacked_size
from graphexp.inputs.tables.header import RoleMatcher, quoted_names
from graphexp.inputs.tables.table import RawTable, consecutive_lines
from graphexp.inputs.tables.table_start import SAMPLE_ROWS, TableStart, find_table_start
from graphexp.inputs.tables.text import PADDING, cleaned

# fastexcel holds a sheet's whole range in memory, including its empty cells.
MAX_SHEET_CELLS = 100_000_000

# The XML of a sheet states its range near the top, as in <dimension ref="A1:H500">.
_SHEET_RANGE = re.compile(rb'<dimension ref="[A-Z]+\d+:(?P<column>[A-Z]{1,3})(?P<row>\d{1,7})"')
_SHEET_HEAD_BYTES = 4096
_ROW_NUMBER = "row"


def read_workbook(file: File, matcher: RoleMatcher, note: Callable[[str], None]) -> RawTable:
    """Read the sheet that holds a table: the one named, or the only one with a fitting header.

    Args:
        file: A workbook.
        matcher: Knows the table's name, the `--sheet` option and the likely column names.
        note: Called with a sentence for the summary if there was more than one sheet.
    """
    _check_size(file)
    try:
        book = fastexcel.read_excel(file.path.read_bytes())
        candidates = _candidate_sheets(file, book.sheet_names, matcher)
        sheets = {name: _read_sheet(book, name) for name in candidates}
    except fastexcel.FastExcelError:
        raise InputError(
            f"{file.name} cannot be read as a workbook. Remove any password, and save it as xlsx "
            "or CSV."
        ) from None
    starts = {name: _find_start(sheet, matcher) for name, sheet in sheets.items() if sheet.height}
    name = _choose_sheet(file, starts, matcher)
    if len(book.sheet_names) > 1:
        note(f"read from the sheet {quoted(name)}.")
    return _raw_table(sheets[name], starts[name])


def _check_size(file: File) -> None:
    """Refuse a zipped workbook that would be too large once it is unpacked or loaded."""
    if file.head(2) != b"PK":  # An xls file is not a zip archive.
        return
    with zipfile.ZipFile(file.path) as archive:
        members = archive.infolist()
        unpacked_bytes = sum(member.file_size for member in members)
        check_unpacked_size(file.name, unpacked_bytes, file.path.stat().st_size)
        for member in members:
            if member.filename.startswith("xl/worksheets/"):
                with archive.open(member) as sheet:
                    _check_sheet_range(file, sheet.read(_SHEET_HEAD_BYTES))


def _check_sheet_range(file: File, sheet_head: bytes) -> None:
    last_cell = _SHEET_RANGE.search(sheet_head)
    if last_cell is None:
        return
    letters, row = last_cell["column"].decode(), last_cell["row"].decode()
    if _column_number(letters) * int(row) > MAX_SHEET_CELLS:
        raise InputError(
            f"{file.name} has a sheet that reaches cell {letters}{row}, past the limit of "
            f"{MAX_SHEET_CELLS:,} cells. Save the table as CSV."
        )


def _column_number(letters: str) -> int:
    """The position of a spreadsheet's column: A is 1, Z is 26 and AA is 27."""
    number = 0
    for letter in letters:
        number = number * 26 + ord(letter) - ord("A") + 1
    return number


def _candidate_sheets(file: File, sheet_names: list[str], matcher: RoleMatcher) -> list[str]:
    """The sheets that may hold the table.

    A sheet named after the table is preferred, so that one workbook can hold all the tables of a
    build. `--sheet` overrules that for the main table only.
    """
    schema, chosen = matcher.schema, matcher.options.sheet
    if chosen is not None and schema.is_main_table:
        if chosen not in sheet_names:
            raise InputError(
                f"{file.name} has no sheet {quoted(chosen)}; choose {quoted_names(sheet_names)}."
            )
        return [chosen]
    named_after_table = [name for name in sheet_names if name.strip().casefold() == schema.name]
    if named_after_table:
        return named_after_table
    return [chosen] if chosen in sheet_names else sheet_names


def _read_sheet(book: fastexcel.ExcelReader, name: str) -> pl.DataFrame:
    """A sheet as text, without blank rows and columns. Its last column has the row numbers."""
    as_text = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
    as_numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    columns = []
    for texts, numbers in zip(as_text, as_numbers, strict=True):
        # When fastexcel gives a number as text, it rounds it to nine decimals.
        was_rounded = (texts.cast(pl.Float64, strict=False) != numbers).fill_null(False)
        cells = numbers.cast(pl.String).zip_with(was_rounded, texts).str.strip_chars(PADDING)
        if (cells != "").any():
            columns.append(cells.replace("", None).alias(texts.name))
    if not columns:
        return pl.DataFrame()
    row_numbers = consecutive_lines(as_text.height).alias(_ROW_NUMBER)
    sheet = pl.DataFrame(columns).with_columns(row_numbers)
    return sheet.filter(pl.any_horizontal(pl.exclude(_ROW_NUMBER).is_not_null()))


def _cleaned_row(cells: tuple[str | None, ...]) -> list[str]:
    return [cleaned(cell or "") for cell in cells]


def _find_start(sheet: pl.DataFrame, matcher: RoleMatcher) -> TableStart:
    sample = sheet.drop(_ROW_NUMBER).head(SAMPLE_ROWS).rows()
    return find_table_start([_cleaned_row(row) for row in sample], matcher)


def _choose_sheet(file: File, starts: dict[str, TableStart], matcher: RoleMatcher) -> str:
    """The name of the one sheet that fits. `starts` has an entry per sheet that is not blank."""
    if not starts:
        raise EmptyFileError.of(file)
    with_header = [name for name, start in starts.items() if start.score.has_required_roles]
    fitting = with_header or list(starts)
    if len(fitting) > 1:
        raise InputError(
            f"{file.name}: the {matcher.schema.name} could be on any of the sheets "
            f"{quoted_names(fitting)}. Choose one with --sheet NAME."
        )
    return fitting[0]


def _raw_table(sheet: pl.DataFrame, start: TableStart) -> RawTable:
    if start.is_header:
        names = _cleaned_row(sheet.drop(_ROW_NUMBER).row(start.row_index))
        data = sheet.slice(start.row_index + 1)
    else:
        names = [""] * start.width
        data = sheet.slice(start.row_index)
    *columns, row_numbers = data.get_columns()
    return RawTable(
        names=names,
        columns=columns,
        lines=row_numbers,
        unit="row",
        has_header=start.is_header,
        title_rows=start.row_index,
    )
