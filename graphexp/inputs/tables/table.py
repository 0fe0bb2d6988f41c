"""Tables in memory. Their columns still know the file and the line of each value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import polars as pl

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.summary import Summary


class RawTable(NamedTuple):
    """What the reader of each format returns: columns that are not yet cleaned or given roles."""

    names: list[str]
    """Each column's name, or an empty string if it has none."""
    columns: Sequence[pl.Series]
    lines: pl.Series
    """Each row's place in the file, counted from 1."""
    unit: str = "line"
    """What `lines` counts, as messages say it: "line" or "row"."""
    has_header: bool = True
    title_rows: int = 0
    """The number of rows above the table that were not blank."""
    comment_lines: int = 0
    """The number of comments that were left out from among the rows."""
    format: str = ""
    """The file's format, where later steps must know it."""


class Part(NamedTuple):
    """One of the files of a table."""

    name: str
    unit: str
    """What the places of its rows count, as messages say it: "line" or "row"."""
    format: str = ""


class Place(NamedTuple):
    """Where a row stands."""

    file: str
    unit: str
    number: int


@dataclass(frozen=True)
class Origin:
    """Where a table's rows came from, and the options and summary of the build that reads them."""

    name: str
    """What messages call the table: its file's name, if it has only one."""
    kind: str
    """Which table this is, such as "reviews" or "edges": the name of its schema."""
    parts: tuple[Part, ...]
    lines: pl.Series
    """Each row's place in its file, counted from 1."""
    options: ReadOptions
    summary: Summary
    part_numbers: pl.Series | None = None
    """Each row's index in `parts`. None if there is only one part."""

    def locate(self, row: int) -> Place:
        part = self.parts[0 if self.part_numbers is None else self.part_numbers[row]]
        return Place(part.name, part.unit, self.lines[row])

    def place(self, row: int) -> str:
        """Where the row with this index stands, such as "reviews.csv, line 7"."""
        file, unit, number = self.locate(row)
        return f"{file}, {unit} {number}"

    def place_within(self, row: int) -> str:
        """The same for a message that names the table: "line 7", or "line 7 of may.csv"."""
        file, unit, number = self.locate(row)
        return f"{unit} {number}" if len(self.parts) == 1 else f"{unit} {number} of {file}"

    def filter(self, keep: pl.Series) -> Self:
        numbers = None if self.part_numbers is None else spilling.keep(self.part_numbers, keep)
        return replace(self, lines=spilling.keep(self.lines, keep), part_numbers=numbers)


@dataclass(frozen=True)
class Column:
    """One column's cells. Text has lost its padding, and an empty cell is null."""

    cells: pl.Series
    heading: str
    """What messages call the column: its quoted name, or its position if it has no name."""
    origin: Origin
    name: str = ""
    """Its name in the header, if it has one."""
    is_folder_key: bool = False
    """Whether its cells come from the names of folders, and not from the files."""
    is_personal: bool = False
    """Whether its values must stay out of messages."""

    def refuse_where(self, bad: pl.Series, problem: str, *, is_ambiguous: bool = False) -> None:
        """Raise an `InputError` that names the first bad cell, if there is one.

        Args:
            bad: Whether each cell is wrong. Null counts as false.
            problem: What the message says after the cell's value, such as "is not a number.",
                and then the remedy.
            is_ambiguous: Whether these cells leave it open how to read the whole column. If not,
                the fault is theirs alone, and the error is a `BadCellsError`.
        """
        bad_rows = bad.arg_true()
        if bad_rows.is_empty():
            return
        first_row = bad_rows[0]
        message = f"{self.origin.place(first_row)}, {self.describe_fault(first_row, problem)}"
        if len(bad_rows) > 1:
            message += f" In all, {len(bad_rows):,} rows have this fault."
        if is_ambiguous:
            raise InputError(message)
        error = BadCellsError(message)
        error.column, error.rows, error.problem = self, bad_rows, problem
        raise error

    def describe_fault(self, row: int, problem: str) -> str:
        """Name the column and the value of a bad cell, and then its problem."""
        value = self.cells[row]
        shown = "the value" if self.is_personal else quoted(str(value))
        if value is None:
            shown = "an empty cell"
        return f"column {self.heading}: {shown} {problem}"

    def note(self, text: str) -> None:
        """Add a note about this column to the build's summary."""
        self.origin.summary.note(f"{self.origin.kind}, column {self.heading}: {text}")


class BadCellsError(InputError):
    """Some cells of a column cannot be read. The table could be read without their rows."""

    column: Column
    rows: pl.Series
    """The indexes of their rows."""
    problem: str


@dataclass(frozen=True)
class Table:
    """A table whose columns have been matched to roles. `table[role]` is a role's column."""

    roles: dict[str, Column]
    """The columns that have a role, by that role."""
    others: dict[str, Column]
    """The remaining columns, by their own names."""
    origin: Origin

    def __getitem__(self, role: str) -> Column:
        return self.roles[role]

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def __len__(self) -> int:
        return len(self.origin.lines)

    def filter(self, keep: pl.Series) -> Self:
        """The table with only the rows where `keep` is true."""
        return self._remade(self.origin.filter(keep), lambda cells: spilling.keep(cells, keep))

    def with_summary(self, summary: Summary) -> Self:
        """The same table, but notes on how its cells are read go to `summary`."""
        return self._remade(replace(self.origin, summary=summary), lambda cells: cells)

    def _remade(self, origin: Origin, change_cells: Callable[[pl.Series], pl.Series]) -> Self:
        def remade(columns: dict[str, Column]) -> dict[str, Column]:
            return {
                name: replace(column, cells=change_cells(column.cells), origin=origin)
                for name, column in columns.items()
            }

        return type(self)(remade(self.roles), remade(self.others), origin)


def consecutive_lines(count: int, first: int = 1) -> pl.Series:
    """The places in a file of `count` rows that follow one another without a gap."""
    return spilling.count_from(first, count)
