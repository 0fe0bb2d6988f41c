"""Reads CSV, TSV and space-separated text.

polars reads a clean file quickly. A file that polars refuses, or might misread, is read again row
by row, which is slower but can name the line at fault.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import polars as pl

from graphexp.errors import InputError
from graphexp.inputs.tables.dialect import Dialect, OpenQuoteError, Row, detect_dialect, read_rows
from graphexp.inputs.tables.files import File
from graphexp.inputs.tables.header import RoleMatcher, check_width
from graphexp.inputs.tables.table import RawTable, consecutive_lines

_BATCH_ROWS = 100_000


def read_delimited(file: File, matcher: RoleMatcher, note: Callable[[str], None]) -> RawTable:
    """Read a file of delimited text, with every cell as text.

    Args:
        file: A file in UTF-8.
        matcher: Knows the column names that the table's header is likely to have.
        note: Called with a sentence for the summary if something had to be assumed.
    """
    dialect = detect_dialect(file, matcher)
    if dialect is None:
        raise InputError(f"{file.name} is empty; export the table again.")
    check_width(file.name, dialect.start.width)
    if dialect.start.is_header:
        # A wrong header should fail now, before a large file has been read.
        matcher.assign(file.name, dialect.names, has_header=True)

    filled_width = _filled_width(dialect)
    frame = _read_with_polars(file, dialect, filled_width)
    if frame is None:
        frame = _read_allowing_stray_quotes(file, dialect, filled_width, note)
    *columns, lines = frame.get_columns()
    while len(columns) > filled_width and columns[-1].null_count() == frame.height:
        columns.pop()
    return RawTable(
        names=dialect.names[: len(columns)],
        columns=columns,
        lines=lines,
        unit="line",
        has_header=dialect.start.is_header,
        title_rows=dialect.start.row_index,
    )


def _filled_width(dialect: Dialect) -> int:
    """The number of columns up to the last one that has a name, or a value in the sample.

    A separator at the end of each row adds an empty last column, which is not part of the table.
    """
    width = 0
    for row in dialect.table_sample:
        for position, cell in enumerate(row.cells[: dialect.start.width], 1):
            if cell:
                width = max(width, position)
    return width


def _text_schema(dialect: Dialect) -> dict[str, type[pl.DataType]]:
    return {str(index): pl.String for index in range(dialect.start.width)}


def _read_with_polars(file: File, dialect: Dialect, filled_width: int) -> pl.DataFrame | None:
    """The cells, and each row's line as a last column. None if polars cannot be trusted here."""
    try:
        frame = pl.read_csv(
            file.path,
            has_header=False,
            separator=dialect.separator,
            skip_lines=dialect.lines_above_data,
            schema=_text_schema(dialect),
            glob=False,
        )
    except pl.exceptions.PolarsError:
        return None
    has_quotes = any(b'"' in chunk for chunk in file.chunks())
    if _may_be_misread(file, dialect, frame, filled_width, has_quotes=has_quotes):
        return None
    lines = consecutive_lines(frame.height, dialect.lines_above_data + 1)
    if has_quotes:
        # Each line break inside a quoted cell moves all later rows down by a line.
        line_breaks = _count_in_cells(frame, "\n")
        lines += line_breaks.cum_sum() - line_breaks
    return frame.with_columns(line=lines)


def _may_be_misread(
    file: File, dialect: Dialect, frame: pl.DataFrame, filled_width: int, *, has_quotes: bool
) -> bool:
    """Whether `frame`, as polars read it from `file`, shows signs of a silent misreading."""
    # polars keeps the quotes of a cell that has padding before them.
    if has_quotes and any(column.str.contains(r'^ +"').any() for column in frame):
        return True
    blank_rows = int(frame.select(pl.all_horizontal(pl.all().is_null())).to_series().sum())
    # polars takes two spaces in a row for an empty cell, where they only align the columns.
    if dialect.separator == " " and any(column.null_count() > blank_rows for column in frame):
        return True
    # polars fills a short row with nulls. Only the number of separators in the file tells such a
    # row from one whose last cells are empty.
    if frame.to_series(filled_width - 1).null_count() > blank_rows:
        expected_separators = (frame.width - 1) * (frame.height - blank_rows)
        found_separators = _count_separators(file, dialect, frame, has_quotes=has_quotes)
        return found_separators != expected_separators
    return False


def _count_separators(
    file: File, dialect: Dialect, frame: pl.DataFrame, *, has_quotes: bool
) -> int:
    """The number of separators that stand between the cells of the data rows."""
    separator = dialect.separator
    count = file.count_character(separator)
    with file.path.open(encoding="utf-8") as stream:
        count -= sum(line.count(separator) for line in islice(stream, dialect.lines_above_data))
    if has_quotes:
        count -= int(_count_in_cells(frame, separator).sum())
    return count


def _count_in_cells(frame: pl.DataFrame, character: str) -> pl.Series:
    """For each row, how often `character` occurs inside its cells."""
    counts = pl.all().str.count_matches(character, literal=True)
    return frame.select(pl.sum_horizontal(counts)).to_series()


def _read_allowing_stray_quotes(
    file: File, dialect: Dialect, filled_width: int, note: Callable[[str], None]
) -> pl.DataFrame:
    """Read row by row. TSV is often written without quoting, so there a quote may stay open."""
    try:
        return _read_row_by_row(file, dialect, filled_width, use_quotes=True)
    except OpenQuoteError as open_quote:
        if dialect.separator != "\t":
            raise
        try:
            frame = _read_row_by_row(file, dialect, filled_width, use_quotes=False)
        except InputError:
            raise open_quote from None
        note("the quotes in the file do not pair up, so they were read as ordinary characters.")
        return frame


def _read_row_by_row(
    file: File, dialect: Dialect, filled_width: int, *, use_quotes: bool
) -> pl.DataFrame:
    """The cells, and each row's line as a last column."""
    rows = read_rows(
        file, dialect.separator, skip_lines=dialect.lines_above_data, use_quotes=use_quotes
    )
    frame_rows = _frame_rows(file, rows, filled_width, dialect.start.width)
    schema: dict[str, type[pl.DataType]] = {**_text_schema(dialect), "line": pl.UInt32}
    batches = [pl.DataFrame(schema=schema)]
    while batch := list(islice(frame_rows, _BATCH_ROWS)):
        batches.append(pl.DataFrame(batch, schema=schema, orient="row"))
    return pl.concat(batches)


def _frame_rows(
    file: File, rows: Iterator[Row], filled_width: int, full_width: int
) -> Iterator[list[str | int | None]]:
    """Yield each row as `full_width` cells and then its line. Refuse a row that does not fit."""
    for line, _, cells in rows:
        is_short = len(cells) < filled_width
        if is_short or "".join(cells[full_width:]).strip():
            if is_short:
                remedy = "Leave a missing value as an empty cell, and remove rows that are not data"
            else:
                remedy = "Put quotes around a cell that holds the separator, or give --separator"
            raise InputError(
                f"{file.name}, line {line}: the table has {filled_width} columns, but this row has "
                f"{len(cells)}. {remedy}."
            )
        values = [cell or None for cell in cells[:full_width]]
        absent_cells = [None] * (full_width - len(values))
        yield [*values, *absent_cells, line]
