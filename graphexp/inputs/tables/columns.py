"""Turns one file's raw columns into a `Table`: cleans their cells, and gives them their roles."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import polars as pl

from graphexp.errors import quoted
from graphexp.inputs.tables import nested, spilling
from graphexp.inputs.tables.frames import text_column
from graphexp.inputs.tables.header import RoleMatcher
from graphexp.inputs.tables.schemas import simplified
from graphexp.inputs.tables.table import Column, Origin, RawTable, Table
from graphexp.inputs.tables.text import PADDING, cleaned

# The names that pandas gives to a saved column of row numbers.
_PANDAS_INDEX_NAME = re.compile(r"Unnamed: \d+|__index_level_\d+__")


def make_table(
    raw: RawTable, origin: Origin, matcher: RoleMatcher, folder_keys: Mapping[str, str | None]
) -> tuple[Table, int]:
    """Return the table, and the number of columns that it leaves out for want of a name.

    Each of the `folder_keys` becomes a column, unless the file has one of that name.
    """
    names = [cleaned(name) for name in raw.names]
    own_names = set(map(simplified, names))
    keys = {key: value for key, value in folder_keys.items() if simplified(key) not in own_names}
    index_by_role = matcher.assign(origin.name, names, raw.has_header, list(keys))

    columns = []
    for index, (name, cells) in enumerate(zip(names, raw.columns, strict=True)):
        cells = cells.alias("cells")  # polars would take a name such as * for a pattern.
        if not matcher.is_unused_free_text(name):
            cells = _cleaned_cells(cells)
        columns.append(Column(cells, quoted(name) if name else str(index + 1), origin, name))
    for key, value in keys.items():
        cell = None if value is None else cleaned(value) or None
        cells = spilling.repeat(cell, len(raw.lines), pl.String).alias("cells")
        columns.append(Column(cells, quoted(key), origin, key, is_folder_key=True))

    roles = {role: _plain(columns[index], role, matcher) for role, index in index_by_role.items()}
    others, unnamed_count = _other_columns(columns, index_by_role.values())
    return Table(roles, others, origin), unnamed_count


def _plain(column: Column, role: str, matcher: RoleMatcher) -> Column:
    """Take a role's values out of the objects that hold them. An object is never a value."""
    is_nested = nested.is_nested(column.cells)
    path = matcher.field_path(role, column.name)
    # A path such as author.id is meant for the main table. One beside it may have plain ids.
    if path and (is_nested.any() or matcher.schema.is_main_table):
        column = _cleaned_field(column, path)
        is_nested = nested.is_nested(column.cells)
    if not is_nested.any():
        return column
    if id_field := nested.id_field_of(column, role):
        field = _cleaned_field(column, [id_field])
        if column.cells.dtype == pl.String:  # Some of its cells may be plain ids.
            cells = spilling.by_slices(pl.Series.zip_with, field.cells, is_nested, column.cells)
            field = replace(field, cells=cells)
        if not nested.is_nested(field.cells).any():
            return field
    raise nested.nested_value_error(column, role, matcher.flag_of(role))


def _cleaned_field(column: Column, path: list[str]) -> Column:
    field = nested.field_at(column, path)
    return replace(field, cells=_cleaned_cells(field.cells))


def _other_columns(
    columns: list[Column], role_indexes: Collection[int]
) -> tuple[dict[str, Column], int]:
    """The named columns that have no role, and the number of unnamed ones that hold values."""
    others: dict[str, Column] = {}
    unnamed_count = 0
    for index, column in enumerate(columns):
        if index in role_indexes:
            continue
        if not column.name or _PANDAS_INDEX_NAME.fullmatch(column.name):
            if column.cells.null_count() < len(column.cells):
                unnamed_count += 1
        elif column.name in others:
            others[f"{column.name} {index + 1}"] = column
        else:
            others[column.name] = column
    return others, unnamed_count


def _cleaned_cells(cells: pl.Series) -> pl.Series:
    """Do what `text.cleaned` does, for a whole column. Empty cells become null."""
    # Most columns are printable ASCII without spaces, and one search is cheaper than a copy.
    if cells.dtype == pl.String and not cells.str.contains(r"[^!-~]|^$|^\{").any():
        return cells
    if cells.dtype.is_numeric() or cells.dtype.is_temporal():
        return cells
    return spilling.by_slices(_cleaned_slice, cells)


def _cleaned_slice(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.Object:  # Python objects, such as UUIDs.
        cells = text_column(cells)
    if isinstance(cells.dtype, pl.BaseExtension):
        cells = cells.ext.storage()
    if cells.dtype in (pl.Categorical, pl.Enum, pl.Null):
        cells = cells.cast(pl.String)
    cells = nested.unwrapped(cells)
    if cells.dtype != pl.String:
        return cells
    cells = cells.str.strip_chars(PADDING).replace("", None)
    has_non_ascii = cells.str.contains(r"[^\x00-\x7f]").any()
    return cells.str.normalize("NFC") if has_non_ascii else cells
