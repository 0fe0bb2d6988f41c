"""Reads CSV, TSV and space-separated text.

polars reads a clean file quickly. A file that polars refuses, or might misread, is read again row
by row, which is slower but can name the line at fault.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.graph import scratch
from graphexp.errors import InputError
from graphexp.inputs.tables import comments, spilling
from graphexp.inputs.tables.dialect import Dialect, Row, detect_dialect, read_rows
from graphexp.inputs.tables.files import EmptyFileError, File
from graphexp.inputs.tables.header import RoleMatcher, check_width
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.table import RawTable, consecutive_lines
from graphexp.inputs.tables.table_start import PLAIN_COMMENT, starts_like_comment

_BATCH_ROWS = 100_000


class _Cells(NamedTuple):
    frame: pl.DataFrame
    """The cells, and each row's line as a last column."""
    misfits: list[Row]
    """The lines that start as a comment does, and have not a row's number of cells."""


def read_delimited(file: File, matcher: RoleMatcher, summary: Summary) -> RawTable:
    """Read a file of delimited text, with every cell as text.

    Args:
        file: A file in UTF-8.
        matcher: Knows the column names that the table's header is likely to have.
        summary: Gets a sentence if something had to be assumed.
    """
    dialect = detect_dialect(file, matcher)
    if dialect is None:
        raise EmptyFileError.of(file)
    check_width(file.name, dialect.start.width)
    if dialect.start.is_header:
        # A wrong header should fail now, before a large file has been read.
        matcher.assign(file.name, dialect.names, True, list(file.folder_keys))

    spilling.make_room(file.count_character("\n"), dialect.start.width, file.path.stat().st_size)
    cells = _read_allowing_stray_quotes(file, dialect, matcher.schema.name, summary)
    frame = _without_comments(file, dialect, cells, matcher.options.comments, summary)
    *columns, lines = frame.get_columns()
    filled_width = _filled_width(dialect)
    while len(columns) > filled_width and columns[-1].null_count() == frame.height:
        columns.pop()
    return RawTable(
        names=dialect.names[: len(columns)],
        columns=columns,
        lines=lines,
        unit="line",
        has_header=dialect.start.is_header,
        title_rows=dialect.start.row_index,
        comment_lines=cells.frame.height - frame.height + len(cells.misfits),
    )


def read_cells(file: File, dialect: Dialect) -> pl.DataFrame:
    """The cells of a file whose layout is known, and each row's line as a last column."""
    return _read_with_quotes(file, dialect).frame


def _without_comments(
    file: File, dialect: Dialect, cells: _Cells, option: bool | None, summary: Summary
) -> pl.DataFrame:
    """Leave out the comments that look like rows. `option` is the user's `comments`."""
    frame, first_cells = cells.frame, cells.frame.to_series()
    marked = comments.is_marked(first_cells)
    if option:
        return spilling.keep(frame, ~marked)
    for row in cells.misfits:
        is_plain_comment = re.match(PLAIN_COMMENT, row.cells[0].lstrip())
        if option is False or (comments.are_marks_usual(marked) and not is_plain_comment):
            raise _wrong_width_error(file, row, _filled_width(dialect))
    if option is False or not marked.any():
        return frame
    is_comment = comments.evident_comments(first_cells, marked)
    doubtful_lines = spilling.keep(frame["line"], marked & ~is_comment)
    if len(doubtful_lines) and not marked.all():
        summary.warnings.append(
            f"{file.name}: lines that start with # or % were read as rows: "
            f"{len(doubtful_lines):,}, from line {doubtful_lines[0]} on. Give --comments if they "
            "are comments, or --no-comments if they are rows."
        )
    return spilling.keep(frame, ~is_comment)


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
        scan = pl.scan_csv(
            file.path,
            has_header=False,
            separator=dialect.separator,
            skip_lines=dialect.lines_above_data,
            schema=_text_schema(dialect),
            glob=False,
        )
        frame = spilling.collect(scan)
    except pl.exceptions.PolarsError:
        return None
    has_quotes = any(b'"' in chunk for chunk in file.chunks())
    if _may_be_misread(file, dialect, frame, filled_width, has_quotes=has_quotes):
        return None
    lines = consecutive_lines(frame.height, dialect.lines_above_data + 1)
    if has_quotes:
        # Each line break inside a quoted cell moves all later rows down by a line.
        breaks = _count_in_cells(frame, "\n")
        so_far = scratch.running_totals(spilling.as_array(breaks, np.uint32), np.uint32)
        unmoved = lines
        lines = spilling.from_slices(
            frame.height, lambda rows: unmoved[rows] + pl.Series(so_far[rows]) - breaks[rows]
        )
    return frame.with_columns(line=lines)


def _may_be_misread(
    file: File, dialect: Dialect, frame: pl.DataFrame, filled_width: int, *, has_quotes: bool
) -> bool:
    """Whether `frame`, as polars read it from `file`, shows signs of a silent misreading."""
    # polars keeps the quotes of a cell that has padding before them.
    if has_quotes and any(column.str.contains(r'^ +"').any() for column in frame):
        return True
    blank_rows = int(_evaluate(frame, pl.all_horizontal(pl.all().is_null())).sum())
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
    return _evaluate(frame, pl.sum_horizontal(counts))


def _evaluate(frame: pl.DataFrame, expression: pl.Expr) -> pl.Series:
    return spilling.by_slices(lambda rows: rows.select(expression).to_series(), frame)


def _read_allowing_stray_quotes(
    file: File, dialect: Dialect, kind: str, summary: Summary
) -> _Cells:
    """TSV is often written without quoting. A quote in it then stays open, or joins some rows."""

    def without_quoting() -> _Cells | None:
        if dialect.separator == "\t":
            with suppress(InputError):
                unquoted = _read_row_by_row(file, dialect, use_quotes=False)
                summary.note(
                    f"{kind}: each line is a whole row, so quotes were read as ordinary characters."
                )
                return unquoted
        return None

    try:
        cells = _read_with_quotes(file, dialect)
    except InputError:
        if unquoted := without_quoting():
            return unquoted
        raise
    if joining_line := _first_joining_line(dialect, cells.frame):
        if unquoted := without_quoting():
            return unquoted
        summary.warnings.append(
            f"{file.name}, line {joining_line}: a quoted cell spans lines that look like rows "
            "of their own. If they are, remove the stray quote."
        )
    return cells


def _first_joining_line(dialect: Dialect, frame: pl.DataFrame) -> int | None:
    """The line of the first row whose quoted cells seem to have taken in further rows."""
    has_line_break = pl.any_horizontal(pl.exclude("line").str.contains("\n", literal=True))
    spanning = spilling.keep(frame, _evaluate(frame, has_line_break))
    cells, separators_per_row = spanning.drop("line"), _filled_width(dialect) - 1
    if spanning.is_empty() or not separators_per_row or dialect.separator == " ":
        return None
    separators = _count_in_cells(cells, dialect.separator)
    if dialect.separator == "\t":
        lines = spilling.keep(spanning["line"], separators >= separators_per_row)
        return lines[0] if len(lines) else None
    # Prose has commas of its own, so they tell only if they add up in every such row.
    add_up = spilling.by_slices(
        lambda found, breaks: found == separators_per_row * breaks,
        separators,
        _count_in_cells(cells, "\n"),
    )
    return spanning["line"][0] if add_up.all() else None


def _read_with_quotes(file: File, dialect: Dialect) -> _Cells:
    frame = _read_with_polars(file, dialect, _filled_width(dialect))
    return _read_row_by_row(file, dialect, use_quotes=True) if frame is None else _Cells(frame, [])


def _read_row_by_row(file: File, dialect: Dialect, *, use_quotes: bool) -> _Cells:
    rows = read_rows(
        file, dialect.separator, skip_lines=dialect.lines_above_data, use_quotes=use_quotes
    )
    misfits: list[Row] = []
    frame_rows = _frame_rows(file, rows, dialect, misfits)
    schema: dict[str, type[pl.DataType]] = {**_text_schema(dialect), "line": pl.UInt32}

    def batches() -> Iterator[pl.DataFrame]:
        yield pl.DataFrame(schema=schema)
        while batch := list(islice(frame_rows, _BATCH_ROWS)):
            yield pl.DataFrame(batch, schema=schema, orient="row")

    return _Cells(spilling.stack(batches()), misfits)


def _frame_rows(
    file: File, rows: Iterator[Row], dialect: Dialect, misfits: list[Row]
) -> Iterator[list[str | int | None]]:
    """Yield each row's cells and then its line. Refuse one that does not fit and is no comment."""
    filled_width, full_width = _filled_width(dialect), dialect.start.width
    for row in rows:
        line, last_line, cells = row
        if len(cells) < filled_width or "".join(cells[full_width:]).strip():
            if not starts_like_comment(cells) or last_line > line:
                raise _wrong_width_error(file, row, filled_width)
            misfits.append(row)
            continue
        values = [cell or None for cell in cells[:full_width]]
        absent_cells = [None] * (full_width - len(values))
        yield [*values, *absent_cells, line]


def _wrong_width_error(file: File, row: Row, filled_width: int) -> InputError:
    if len(row.cells) < filled_width:
        remedy = "Leave a missing value as an empty cell, and remove rows that are not data"
    else:
        remedy = "Put quotes around a cell that holds the separator, or give --separator"
    return InputError(
        f"{file.name}, line {row.first_line}: the table has {filled_width} columns, but this row "
        f"has {len(row.cells)}. {remedy}."
    )
