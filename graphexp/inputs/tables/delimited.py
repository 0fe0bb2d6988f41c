"""CSV, TSV and space-separated text."""

from collections.abc import Callable, Iterator
from itertools import islice

import polars as pl

from graphexp.errors import InputError
from graphexp.inputs.tables.dialect import Dialect, OpenQuoteError, Row, rows, sniff
from graphexp.inputs.tables.files import File
from graphexp.inputs.tables.header import Roles, check_width
from graphexp.inputs.tables.table import Grid, numbered

_BATCH_ROWS = 100_000


def read_delimited(file: File, roles: Roles, note: Callable[[str], None]) -> Grid:
    """Read with polars; where it fails or might misread, row by row, which can name the line."""
    dialect = sniff(file, roles)
    if dialect is None:
        raise InputError(f"{file.name} is empty; export the table again.")
    names = dialect.names
    check_width(file.name, len(names))
    # A separator at the end of each row makes a last column that is none.
    filled = [row.cells for row in dialect.sample[dialect.start.row :]]
    width = max(at + 1 for cells in filled for at, cell in enumerate(cells[: len(names)]) if cell)
    if dialect.start.is_header:
        roles.assign(file.name, names, has_header=True)  # A wrong header should fail at once.
    frame = _read_fast(file, dialect, width)
    if frame is None:
        try:
            frame = _read_rows(file, dialect, width, quotes=True)
        except OpenQuoteError as error:
            if dialect.separator != "\t":
                raise
            try:
                frame = _read_rows(file, dialect, width, quotes=False)
            except InputError:
                raise error from None
            note("quotes do not pair up, so they are read as plain characters.")
    *columns, lines = frame.get_columns()
    while len(columns) > width and columns[-1].null_count() == frame.height:
        columns.pop()
    start = dialect.start
    return Grid(names[: len(columns)], columns, lines, "line", start.is_header, start.row)


def _schema(dialect: Dialect) -> dict[str, type[pl.DataType]]:
    return {str(at): pl.String for at in range(dialect.start.width)}


def _read_fast(file: File, dialect: Dialect, width: int) -> pl.DataFrame | None:
    skip, separator = dialect.lines_above_data, dialect.separator
    try:
        frame = pl.read_csv(
            file.path,
            has_header=False,
            separator=separator,
            skip_lines=skip,
            schema=_schema(dialect),
            glob=False,
        )
    except pl.exceptions.PolarsError:
        return None
    has_quotes = any(b'"' in chunk for chunk in file.chunks())
    # polars keeps the quotes of a cell that has padding before them.
    if has_quotes and any(column.str.contains(r'^ +"').any() for column in frame):
        return None
    blank = frame.select(pl.all_horizontal(pl.all().is_null())).to_series()
    if separator == " " and any(column.null_count() > blank.sum() for column in frame):
        return None
    if frame[:, width - 1].null_count() > blank.sum():
        # polars fills a short row with nulls, which only the count of separators gives away.
        with file.path.open(encoding="utf-8") as stream:
            elsewhere = sum(line.count(separator) for line in islice(stream, skip))
        if has_quotes:
            elsewhere += int(_count(frame, separator).sum())
        if file.count(separator) - elsewhere != (frame.width - 1) * (~blank).sum():
            return None
    lines = numbered(frame.height, skip + 1)
    if has_quotes:
        breaks = _count(frame, "\n")
        lines += breaks.cum_sum() - breaks
    return frame.with_columns(line=lines)


def _count(frame: pl.DataFrame, mark: str) -> pl.Series:
    """How often `mark` stands inside the cells of each row."""
    return frame.select(pl.sum_horizontal(pl.all().str.count_matches(mark, literal=True)))[:, 0]


def _read_rows(file: File, dialect: Dialect, width: int, *, quotes: bool) -> pl.DataFrame:
    body = rows(file, dialect.separator, skip=dialect.lines_above_data, quotes=quotes)
    fitted = _fitted(file, dialect, width, body)
    schema: dict[str, type[pl.DataType]] = {**_schema(dialect), "line": pl.UInt32}
    batches = [pl.DataFrame(schema=schema)]
    while batch := list(islice(fitted, _BATCH_ROWS)):
        batches.append(pl.DataFrame(batch, schema=schema, orient="row"))
    return pl.concat(batches)


def _fitted(
    file: File, dialect: Dialect, width: int, body: Iterator[Row]
) -> Iterator[list[str | int | None]]:
    """Each row at the table's width, with its line last."""
    full = dialect.start.width
    for line, _, cells in body:
        if len(cells) < width or "".join(cells[full:]).strip():
            remedy = (
                "Leave a missing value as an empty cell, and remove rows that are not data."
                if len(cells) < width
                else "Put quotes around a cell that holds the separator, or give --separator."
            )
            raise InputError(
                f"{file.name}, line {line}: the table has {width} columns, but this row has "
                f"{len(cells)}. {remedy}"
            )
        yield [*(cell or None for cell in cells[:full]), *[None] * (full - len(cells)), line]
