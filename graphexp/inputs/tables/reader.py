"""The one way in for every table of a build, whatever its format."""

import os
import re
from collections.abc import Iterable
from typing import Any, TypeAlias

import polars as pl

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.delimited import read_delimited
from graphexp.inputs.tables.files import File, opened
from graphexp.inputs.tables.frames import read_frame, read_parquet
from graphexp.inputs.tables.header import Roles, listed
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.records import is_json, read_records
from graphexp.inputs.tables.schemas import Schema, simplified
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.table import Column, Grid, Origin, Table
from graphexp.inputs.tables.text import PADDING, as_utf8, cleaned

TableSource: TypeAlias = str | os.PathLike[str] | pl.DataFrame | Any
"""A path, a polars or pandas data frame, or a mapping of column names to arrays."""

_ROW_NUMBERS = re.compile(r"Unnamed: \d+|__index_level_\d+__")


class Reader:
    """Reads the tables of one build under one set of options, and keeps its summary."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.summary = Summary()
        self._applied: set[str] = set()

    def read(self, source: TableSource, schema: Schema) -> Table:
        if isinstance(source, str | os.PathLike):
            with opened(os.fspath(source)) as file:
                return self.read_file(file, schema)
        name = f"the {schema.name} frame"
        return self._table(name, read_frame(name, source), Roles(schema, self.options))

    def read_file(self, file: File, schema: Schema) -> Table:
        def note(text: str) -> None:
            self.summary.note(f"{schema.name}: {text}")

        roles = Roles(schema, self.options)
        match file.format():
            case "parquet":
                grid = read_parquet(file)
            case "workbook":
                from graphexp.inputs.tables.workbooks import read_workbook

                grid = read_workbook(file, roles, note)
            case _:
                text = as_utf8(file, self.options.encoding, note)
                grid = (
                    read_records(text, roles)
                    if is_json(text)
                    else read_delimited(text, roles, note)
                )
        return self._table(file.name, grid, roles)

    def check_columns_found(self, keys: Iterable[str]) -> None:
        """Refuse a `--column` that no table had a use for, since it is most likely a typo."""
        for key in keys:
            if key not in self._applied:
                raise InputError(
                    f"--column {key}={quoted(str(self.options.columns[key]))} fits no column of "
                    "the tables given. Check its spelling."
                )

    def ignore_others(self, table: Table, used: Iterable[str] = ()) -> None:
        """Say which columns a table has beyond its roles and those in `used`."""
        if unused := sorted(table.others.keys() - set(used)):
            self.summary.note(f"{table.origin.kind}: columns not used: {listed(unused)}.")

    def _table(self, name: str, grid: Grid, roles: Roles) -> Table:
        kind, names = roles.schema.name, [cleaned(name) for name in grid.names]
        found = roles.assign(name, names, grid.has_header)
        self._applied |= roles.applied
        origin = Origin(name, kind, grid.unit, grid.lines, self.options, self.summary)
        columns = []
        for at, cells in enumerate(grid.columns):
            cells = cells.alias("cells")  # polars would take a name such as * for a pattern.
            cells = cells if roles.is_prose(names[at]) else _tidy(cells)
            columns.append(Column(cells, quoted(names[at]) if names[at] else str(at + 1), origin))
        others: dict[str, Column] = {}
        unnamed = 0
        for at, column in enumerate(columns):
            if at in found.values():
                continue
            if not names[at] or _ROW_NUMBERS.fullmatch(names[at]):
                unnamed += column.cells.null_count() < len(column.cells)
            else:
                others[names[at] if names[at] not in others else f"{names[at]} {at + 1}"] = column
        table = Table({role: columns[at] for role, at in found.items()}, others, origin)

        taken = ", ".join(f"{role} = {column.heading}" for role, column in table.roles.items())
        headless = "" if grid.has_header else "no header; "
        table = self._data_rows(table, grid, roles.schema)
        self.summary.note(f"{kind}: {len(table):,} rows; {headless}{taken}.")
        self.summary.rule(
            "title_rows", grid.titles, f"{kind}: rows above the table, skipped: {{}}."
        )
        self.summary.rule(
            "unnamed_columns", unnamed, f"{kind}: columns without a name or role, left out: {{}}."
        )
        return table

    def _data_rows(self, table: Table, grid: Grid, schema: Schema) -> Table:
        """Without blank rows, copies of the header, and incomplete rows if those are to go."""
        columns = [*table.roles.values(), *table.others.values()]
        blank = _all(column.cells.is_null() for column in columns)
        # Files that were joined end to end repeat their header.
        headings = {simplified(name): name for name in grid.names if name}
        echoes = [
            it.cells.cast(pl.String) == headings.get(simplified(it.heading), "")
            for it in table.roles.values()
            if it.cells.dtype == pl.String
        ]
        echo = _all(echoes).fill_null(False) if len(echoes) > 1 else blank & False
        drop = blank | echo
        text = f"{schema.name}: copies of the header, skipped: {{}}."
        self.summary.rule("repeated_headers", echo.sum(), text)
        if self.options.skip_incomplete:
            needed = [table[role] for role in schema.required if role != "label"]
            incomplete = ~_all([~drop, *(it.cells.is_not_null() for it in needed)]) & ~drop
            text = f"{schema.name}: rows without an id that they need, left out: {{}}."
            self.summary.rule("incomplete_rows", incomplete.sum(), text)
            drop |= incomplete
        return table.filter(~drop) if drop.any() else table


def _all(masks: Iterable[pl.Series]) -> pl.Series:
    first, *rest = masks
    for mask in rest:
        first &= mask
    return first


def _tidy(cells: pl.Series) -> pl.Series:
    """`text.cleaned` for a whole column, with empty cells as null."""
    if cells.dtype == pl.Object:  # Such as UUIDs.
        cells = pl.Series([None if it is None else str(it) for it in cells], dtype=pl.String)
    if cells.dtype in (pl.Categorical, pl.Enum, pl.Null):
        cells = cells.cast(pl.String)
    if cells.dtype != pl.String:
        return cells
    # Most columns are printable ASCII without spaces, and one search is cheaper than a copy.
    if not cells.str.contains("[^!-~]|^$").any():
        return cells
    cells = cells.str.strip_chars(PADDING).replace("", None)
    return cells.str.normalize("NFC") if cells.str.contains(r"[^\x00-\x7f]").any() else cells
