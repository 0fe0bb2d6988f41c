"""Joins the tables of several files into one, and names the files that disagree on a column."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from graphexp.errors import InputError
from graphexp.inputs.tables import spilling, values
from graphexp.inputs.tables.frames import text_column
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.schemas import simplified
from graphexp.inputs.tables.table import Column, Origin, Table

_FILES_NAMED = 3


def join_tables(tables: Sequence[Table]) -> Table:
    """Put the rows of each table below those of the one before. Columns may be in any order.

    Raises:
        InputError: The files do not have the same column for some role.
    """
    tables = [table for table in tables if len(table)] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    origin = _joined_origin(tables)
    roles = [table.roles for table in tables]
    for role in _keys_of(roles):
        _check_role(tables, role)
    _warn_of_absent_columns(tables)
    others = [table.others for table in tables]
    lengths = list(map(len, tables))
    return Table(_joined(roles, lengths, origin), _joined(others, lengths, origin), origin)


def _joined_origin(tables: Sequence[Table]) -> Origin:
    origins = [table.origin for table in tables]
    numbers = (
        spilling.repeat(number, len(table), pl.UInt32) for number, table in enumerate(tables)
    )
    return replace(
        origins[0],
        name=f"the table of {_name_files(tables, most=1)}",
        parts=tuple(origin.parts[0] for origin in origins),
        part_numbers=spilling.stack(numbers),
        lines=spilling.stack(origin.lines.cast(pl.UInt32).alias("") for origin in origins),
    )


def _keys_of(columns_by_table: Sequence[Mapping[str, Column]]) -> list[str]:
    return list(dict.fromkeys(key for columns in columns_by_table for key in columns))


def _check_role(tables: Sequence[Table], role: str) -> None:
    having = [table for table in tables if role in table]
    column = having[0][role]
    renamed = [table for table in having if simplified(table[role].name) != simplified(column.name)]
    # JSON leaves out what is null, so a file of it lacks a column that is empty in all its rows.
    lacking = [
        table for table in tables if role not in table and table.origin.parts[0].format != "json"
    ]
    if renamed:
        difference = f"{renamed[0][role].heading} in {_name_files(renamed)}"
    elif lacking:
        difference = f"missing from {_name_files(lacking)}"
    else:
        return
    raise InputError(
        f"The files disagree on their columns: the {role} is column {column.heading} in "
        f"{column.origin.name}, and {difference}. Give only files of one table, with the same "
        "columns. A missing column may be added with empty cells."
    )


def _warn_of_absent_columns(tables: Sequence[Table]) -> None:
    def names_in(table: Table) -> set[str]:
        return {*table.others, *(role_names[role] for role in table.roles)}

    role_names = {role: column.name for table in tables for role, column in table.roles.items()}
    all_names = set().union(*map(names_in, tables))
    lacking = [table for table in tables if names_in(table) != all_names]
    if lacking:
        absent = sorted(set().union(*(all_names - names_in(table) for table in lacking)))
        origin = tables[0].origin
        origin.summary.warnings.append(
            f"The files of the {origin.kind} disagree on their columns. Some or all of "
            f"{quoted_names(absent)} are missing from {_name_files(lacking)}, and count as empty "
            "there."
        )


def _name_files(tables: Sequence[Table], most: int = _FILES_NAMED) -> str:
    names = ", ".join(table.origin.name for table in tables[:most])
    further = len(tables) - most
    return f"{names} and {further:,} more file{'s' * (further > 1)}" if further > 0 else names


def _joined(
    columns_by_table: Sequence[Mapping[str, Column]], lengths: list[int], origin: Origin
) -> dict[str, Column]:
    joined = {}
    for key in _keys_of(columns_by_table):
        columns = [columns.get(key) for columns in columns_by_table]
        first = next(column for column in columns if column)
        joined[key] = replace(first, cells=_joined_cells(columns, lengths), origin=origin)
    return joined


def _joined_cells(columns: list[Column | None], lengths: list[int]) -> pl.Series:
    """Where the files give a column different types, it is read as text, as from a CSV file."""
    filled = [column if column and column.cells.count() else None for column in columns]
    types = {column.cells.dtype for column in filled if column}
    dtype = types.pop() if len(types) == 1 else None
    pieces = []
    for column, length in zip(filled, lengths, strict=True):
        if column is None:
            cells = spilling.repeat(None, length, pl.String if dtype is None else dtype)
        elif dtype is not None:
            cells = column.cells
        elif column.cells.dtype.is_nested():
            cells = spilling.by_slices(lambda some: text_column(some.to_list()), column.cells)
        else:
            cells = values.as_text(column)
        pieces.append(cells.alias("cells"))
    return spilling.stack(pieces)
