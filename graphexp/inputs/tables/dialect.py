"""Delimited text, row by row: its separator, its header, and what a strict reader would refuse."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from graphexp.errors import InputError
from graphexp.inputs.tables.files import File
from graphexp.inputs.tables.header import SAMPLE_ROWS, Roles, Start, check_width
from graphexp.inputs.tables.options import SEPARATORS
from graphexp.inputs.tables.text import MAX_ROW_BYTES, PADDING, cleaned


class Row(NamedTuple):
    """The cells of a row that is not blank, and the lines that it covers, from 1."""

    first_line: int
    last_line: int
    cells: list[str]


class Dialect(NamedTuple):
    """How one file is laid out."""

    separator: str
    start: Start
    sample: list[Row]

    @property
    def names(self) -> list[str]:
        """The header's cells; empty strings where there is no header."""
        cells = self.sample[self.start.row].cells
        return cells if self.start.is_header else [""] * len(cells)

    @property
    def lines_above_data(self) -> int:
        row = self.sample[self.start.row]
        return row.last_line if self.start.is_header else row.first_line - 1


class OpenQuoteError(InputError):
    """A quote swallows the rows below it."""


def sniff(file: File, roles: Roles) -> Dialect | None:
    """The separator that best makes a table of the first rows; None if the file is blank."""
    given = roles.options.separator
    best: tuple[tuple[object, ...], Dialect] | None = None
    for separator in [given] if given else SEPARATORS.values():
        sample = _sample(file, separator)
        if not sample:
            return None
        check_width(file.name, max(len(row.cells) for row in sample) if separator != " " else 0)
        start = roles.find_start([row.cells for row in sample])
        body = sample[start.row :]
        even = sum(len(row.cells) == start.width for row in body) >= 0.8 * len(body)
        fits = start.width == len(roles.layout)
        # Spaces are common inside cells, so they separate only what must have several columns.
        splits = start.width > 1 and (separator != " " or len(roles.schema.order) != 1)
        merit = (start.score, fits, even and splits, even and start.width == 1)
        if best is None or merit > best[0]:
            best = merit, Dialect(separator, start, sample)
    assert best is not None
    return best[1]


def rows(file: File, separator: str, *, skip: int = 0, quotes: bool = True) -> Iterator[Row]:
    """Every row that is not blank, after `skip` lines. Cells are not yet cleaned."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_BYTES))
    taken: list[str] = []

    def remembered(lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line.strip(PADDING) + "\n" if separator == " " else line

    with file.path.open(encoding="utf-8") as stream:
        reader = csv.reader(
            remembered(islice(stream, skip, None)),
            delimiter=separator,
            skipinitialspace=True,
            quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
        )
        line = skip + 1
        try:
            for cells in reader:
                spills = len(taken) > 1 or (cells and cells[-1].endswith("\n"))
                if spills and not _closes("".join(taken), separator):
                    raise csv.Error
                if "".join(cells).strip(PADDING) not in ("", "```"):
                    yield Row(line, line + len(taken) - 1, cells)
                line += len(taken)
                taken.clear()
        except csv.Error:
            raise OpenQuoteError(
                f"{file.name}, line {line}: a quote opens a cell and does not close it. Close it, "
                'and write a quote inside a quoted cell twice ("").'
            ) from None


def _sample(file: File, separator: str) -> list[Row]:
    """The first rows, cleaned. A wrong separator can leave a quote open; that is no error yet."""
    sample: list[Row] = []
    with suppress(OpenQuoteError):
        sample.extend(islice(rows(file, separator), SAMPLE_ROWS))
    sample = sample or list(islice(rows(file, separator, quotes=False), SAMPLE_ROWS))
    return [row._replace(cells=list(map(cleaned, row.cells))) for row in sample]


def _closes(text: str, separator: str) -> bool:
    """Whether each quoted cell of a row ends at its closing quote, padding aside."""
    mark = re.escape(separator)
    cell = rf'(?> *+"(?:[^"]++|"")*+" *(?={mark}|\n|$)|(?! *")[^{mark}\n]*+)'
    return re.fullmatch(rf"{cell}(?:{mark}{cell})*+\n?", text) is not None
