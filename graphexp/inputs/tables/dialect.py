"""Detects the separator and the header of delimited text, and reads such text row by row.

Nothing here loads polars, so that a list of ids is read quickly.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from graphexp.errors import InputError
from graphexp.inputs.tables.files import File
from graphexp.inputs.tables.header import HeaderScore, RoleMatcher, check_width
from graphexp.inputs.tables.options import SEPARATORS
from graphexp.inputs.tables.table_start import (
    SAMPLE_ROWS,
    TableStart,
    find_table_start,
    starts_like_comment,
)
from graphexp.inputs.tables.text import MAX_ROW_BYTES, PADDING, cleaned

CODE_FENCE = "```"
"""The line above and below a table that was copied from Markdown."""

# A table is regular if at least this share of its sampled rows is as wide as its first row.
_MIN_REGULAR_SHARE = 0.8
_MAX_SAMPLED_LINES = 2000


class Row(NamedTuple):
    """The cells of a row that is not blank, and the lines that it covers, counted from 1."""

    first_line: int
    last_line: int
    cells: list[str]


class Dialect(NamedTuple):
    """How one file of delimited text is laid out."""

    separator: str
    start: TableStart
    sample: list[Row]
    """The file's first rows, with their cells cleaned."""

    @property
    def names(self) -> list[str]:
        """The header's cells, or an empty string for each column if there is no header."""
        cells = self.sample[self.start.row_index].cells
        return cells if self.start.is_header else [""] * len(cells)

    @property
    def table_sample(self) -> list[Row]:
        """The sampled rows from the table's first row on, which leaves out any titles."""
        return self.sample[self.start.row_index :]

    @property
    def lines_above_data(self) -> int:
        """The number of lines that titles, blank lines and the header take up."""
        row = self.sample[self.start.row_index]
        return row.last_line if self.start.is_header else row.first_line - 1


class _SeparatorScore(NamedTuple):
    """How well a separator makes a table of a file. An earlier field outranks all later ones."""

    header: HeaderScore
    fits_layout: bool
    gives_regular_columns: bool
    gives_one_regular_column: bool


class OpenQuoteError(InputError):
    """A quote is never closed, so its cell would take in the rows below it."""


def detect_dialect(file: File, matcher: RoleMatcher) -> Dialect | None:
    """Find the separator that best makes a table of the first rows. None if the file is blank."""
    given_separator = matcher.options.separator
    separators = [given_separator] if given_separator else SEPARATORS.values()
    candidates = []
    for separator in separators:
        sample = _sample_rows(file, separator)
        if not sample:
            return None
        if separator != " ":  # A cell of free text may hold any number of spaces.
            check_width(file.name, max(len(row.cells) for row in sample))
        start = find_table_start([row.cells for row in sample], matcher)
        candidates.append(Dialect(separator, start, sample))
    return max(candidates, key=lambda dialect: _score_separator(dialect, matcher))


def read_rows(
    file: File, separator: str, *, skip_lines: int = 0, use_quotes: bool = True
) -> Iterator[Row]:
    """Yield every row that is not blank. Its cells are not yet cleaned.

    Args:
        file: A file in UTF-8.
        separator: The character between cells.
        skip_lines: The number of lines to pass over at the top.
        use_quotes: Whether quotes enclose cells. If not, they are ordinary characters.

    Raises:
        OpenQuoteError: A quote opens a cell and does not close it.
    """
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_BYTES))
    row_lines: list[str] = []

    def recorded(lines: Iterable[str]) -> Iterator[str]:
        """Pass lines on to the CSV reader, and keep those of the current row in `row_lines`."""
        for line in lines:
            row_lines.append(line)
            yield line.strip(PADDING) + "\n" if separator == " " else line

    with file.path.open(encoding="utf-8") as stream:
        reader = csv.reader(
            recorded(islice(stream, skip_lines, None)),
            delimiter=separator,
            skipinitialspace=True,
            quoting=csv.QUOTE_MINIMAL if use_quotes else csv.QUOTE_NONE,
        )
        first_line = skip_lines + 1
        try:
            for cells in reader:
                # Python's reader accepts an open quote in silence, and reads on past the line end.
                passes_line_end = len(row_lines) > 1 or (cells and cells[-1].endswith("\n"))
                if passes_line_end and not _quotes_are_closed("".join(row_lines), separator):
                    raise _open_quote_error(file, first_line)
                if "".join(cells).strip(PADDING) not in ("", CODE_FENCE):
                    yield Row(first_line, first_line + len(row_lines) - 1, cells)
                first_line += len(row_lines)
                row_lines.clear()
        except csv.Error:  # A cell has grown past the limit on a row's length.
            raise _open_quote_error(file, first_line) from None


def _sample_rows(file: File, separator: str) -> list[Row]:
    """The first rows of the file, with their cells cleaned."""
    sample: list[Row] = []
    # A wrong separator can leave a quote open, which is not yet an error. The rows above it stay.
    with suppress(OpenQuoteError):
        sample.extend(_first_rows(read_rows(file, separator)))
    if not sample:
        sample = list(_first_rows(read_rows(file, separator, use_quotes=False)))
    return [row._replace(cells=list(map(cleaned, row.cells))) for row in sample]


def _first_rows(rows: Iterator[Row]) -> Iterator[Row]:
    """A long comment at the top does not use up the sample."""
    rows_left = SAMPLE_ROWS
    for row in islice(rows, _MAX_SAMPLED_LINES):
        yield row
        rows_left -= not starts_like_comment(row.cells)
        if not rows_left:
            return


def _score_separator(dialect: Dialect, matcher: RoleMatcher) -> _SeparatorScore:
    width, rows = dialect.start.width, dialect.table_sample
    rows = [row for row in rows if not starts_like_comment(row.cells)] or rows
    regular_rows = [row for row in rows if len(row.cells) == width]
    is_regular = len(regular_rows) >= _MIN_REGULAR_SHARE * len(rows)
    # Spaces are common inside cells, so they separate only tables that must have several columns.
    may_be_one_column = len(matcher.schema.default_order) == 1
    may_split = not (dialect.separator == " " and may_be_one_column)
    return _SeparatorScore(
        header=dialect.start.score,
        fits_layout=width == len(matcher.layout_roles),
        gives_regular_columns=is_regular and width > 1 and may_split,
        gives_one_regular_column=is_regular and width == 1,
    )


def _quotes_are_closed(row_text: str, separator: str) -> bool:
    """Whether each quoted cell of a row ends at its closing quote, apart from padding."""
    separator = re.escape(separator)
    quoted_cell = rf' *+"(?:[^"]++|"")*+" *(?={separator}|\n|$)'
    plain_cell = rf'(?! *")[^{separator}\n]*+'
    cell = rf"(?>{quoted_cell}|{plain_cell})"
    return re.fullmatch(rf"{cell}(?:{separator}{cell})*+\n?", row_text) is not None


def _open_quote_error(file: File, line: int) -> OpenQuoteError:
    return OpenQuoteError(
        f"{file.name}, line {line}: a quote opens a cell and does not close it. Add the closing "
        'quote. To put a quote inside a quoted cell, write it twice ("").'
    )
