"""A table as read: columns that still know the file and line of each value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import polars as pl

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.summary import Summary


class Grid(NamedTuple):
    """What the reader of each format returns."""

    names: list[str]
    """Empty where a column has no name."""
    columns: Sequence[pl.Series]
    lines: pl.Series
    """Each row's place in the file, from 1."""
    unit: str = "line"
    has_header: bool = True
    titles: int = 0
    """The rows above the table that were not blank."""


@dataclass(frozen=True)
class Origin:
    """Where a table's rows came from, and the build that reads them."""

    name: str
    kind: str
    unit: str
    lines: pl.Series
    options: ReadOptions
    summary: Summary

    def place(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.lines[row]}"


@dataclass(frozen=True)
class Column:
    """One column's cells. Text has lost its padding, and an empty cell is null."""

    cells: pl.Series
    heading: str
    """As messages name it: the quoted name, or the position."""
    origin: Origin

    def refuse(self, bad: pl.Series, problem: str) -> None:
        """Raise for the first cell where `bad` holds; `problem` follows that cell's value."""
        rows = bad.arg_true()
        if rows.is_empty():
            return
        value = self.cells[rows[0]]
        shown = "an empty cell" if value is None else quoted(str(value))
        more = f" Rows with this fault: {len(rows):,}." if len(rows) > 1 else ""
        raise InputError(
            f"{self.origin.place(rows[0])}, column {self.heading}: {shown} {problem}{more}"
        )

    def note(self, text: str) -> None:
        self.origin.summary.note(f"{self.origin.kind}, column {self.heading}: {text}")


@dataclass(frozen=True)
class Table:
    """The columns that play a role, by role, and the others, by their own names."""

    roles: dict[str, Column]
    others: dict[str, Column]
    origin: Origin

    def __getitem__(self, role: str) -> Column:
        return self.roles[role]

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def __len__(self) -> int:
        return len(self.origin.lines)

    def filter(self, keep: pl.Series) -> Self:
        origin = replace(self.origin, lines=self.origin.lines.filter(keep))
        roles, others = (
            {key: Column(it.cells.filter(keep), it.heading, origin) for key, it in group.items()}
            for group in (self.roles, self.others)
        )
        return type(self)(roles, others, origin)


def numbered(count: int, first: int = 1) -> pl.Series:
    """The places of rows that follow one another."""
    return pl.int_range(first, first + count, dtype=pl.UInt32, eager=True)
