"""The entry point for reading every table of a build, whatever its format."""

import os
import re
from collections.abc import Collection, Iterable
from typing import Any, TypeAlias

import polars as pl

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.delimited import read_delimited
from graphexp.inputs.tables.files import File, opened
from graphexp.inputs.tables.frames import read_frame, read_parquet
from graphexp.inputs.tables.header import RoleMatcher, quoted_names
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.records import is_json, read_records
from graphexp.inputs.tables.schemas import Schema, simplified
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.table import Column, Origin, RawTable, Table
from graphexp.inputs.tables.text import PADDING, as_utf8, cleaned

TableSource: TypeAlias = str | os.PathLike[str] | pl.DataFrame | Any
"""A path, a polars or pandas data frame, or a mapping of column names to arrays."""

# The names that pandas gives to a saved column of row numbers.
_PANDAS_INDEX_NAME = re.compile(r"Unnamed: \d+|__index_level_\d+__")


class Reader:
    """Reads the tables of one build under one set of options, and keeps the build's summary."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.summary = Summary()
        self._applied_column_keys: set[str] = set()

    def read(self, source: TableSource, schema: Schema) -> Table:
        """Read a file or a data frame, and match its columns to the roles of `schema`."""
        if isinstance(source, str | os.PathLike):
            with opened(os.fspath(source)) as file:
                return self.read_file(file, schema)
        name = f"the {schema.name} frame"
        return self._make_table(name, read_frame(name, source), RoleMatcher(schema, self.options))

    def read_file(self, file: File, schema: Schema) -> Table:
        """Do what `read` does, for a file that is already open."""
        matcher = RoleMatcher(schema, self.options)
        return self._make_table(file.name, self._read_raw_table(file, matcher), matcher)

    def check_columns_found(self, keys: Iterable[str]) -> None:
        """Refuse a `--column` that no table had a use for, since it is most likely a typo.

        Args:
            keys: The keys of `options.columns` to check, once all tables have been read.
        """
        for key in keys:
            if key not in self._applied_column_keys:
                raise InputError(
                    f"--column {key}={quoted(str(self.options.columns[key]))} matches no column "
                    "of the tables given. Check its spelling."
                )

    def note_unused_columns(self, table: Table, used: Iterable[str] = ()) -> None:
        """Note in the summary which columns are ignored: those with no role and not in `used`."""
        unused = sorted(table.others.keys() - set(used))
        if unused:
            self.summary.note(f"{table.origin.kind}: columns not used: {quoted_names(unused)}.")

    def _read_raw_table(self, file: File, matcher: RoleMatcher) -> RawTable:
        def note(text: str) -> None:
            self.summary.note(f"{matcher.schema.name}: {text}")

        file_format = file.detect_format()
        if file_format == "parquet":
            return read_parquet(file)
        if file_format == "workbook":
            # Imported late, so that only a workbook pays for loading fastexcel.
            from graphexp.inputs.tables.workbooks import read_workbook

            return read_workbook(file, matcher, note)
        utf8_file = as_utf8(file, self.options.encoding, note)
        if is_json(utf8_file):
            return read_records(utf8_file, matcher)
        return read_delimited(utf8_file, matcher, note)

    def _make_table(self, table_name: str, raw: RawTable, matcher: RoleMatcher) -> Table:
        """Clean the cells, give the columns their roles, and leave out rows that are not data."""
        names = [cleaned(name) for name in raw.names]
        index_by_role = matcher.assign(table_name, names, raw.has_header)
        self._applied_column_keys |= matcher.applied_keys
        kind = matcher.schema.name
        origin = Origin(table_name, kind, raw.unit, raw.lines, self.options, self.summary)

        columns = []
        for index, (name, cells) in enumerate(zip(names, raw.columns, strict=True)):
            cells = cells.alias("cells")  # polars would take a name such as * for a pattern.
            if not matcher.is_unused_free_text(name):
                cells = _cleaned_cells(cells)
            heading = quoted(name) if name else str(index + 1)
            columns.append(Column(cells, heading, origin, name))
        roles = {role: columns[index] for role, index in index_by_role.items()}
        others, unnamed_count = _other_columns(names, columns, index_by_role.values())

        table = self._keep_data_rows(Table(roles, others, origin), raw.names, matcher.schema)
        self._note_how_read(table, raw, unnamed_count)
        return table

    def _keep_data_rows(self, table: Table, header: list[str], schema: Schema) -> Table:
        """Leave out blank rows, copies of the header and, if the user asks, incomplete rows."""
        columns = [*table.roles.values(), *table.others.values()]
        is_blank = _all_true(column.cells.is_null() for column in columns)
        keep = ~is_blank

        is_header_copy = _find_header_copies(table, header)
        if is_header_copy is not None:
            text = f"{schema.name}: copies of the header, skipped: {{}}."
            self.summary.count_rule("repeated_headers", is_header_copy.sum(), text)
            keep &= ~is_header_copy

        if self.options.skip_incomplete:
            id_columns = [table[role] for role in schema.required if role != "label"]
            is_complete = _all_true([keep, *(column.cells.is_not_null() for column in id_columns)])
            text = f"{schema.name}: rows that lack a required id, left out: {{}}."
            self.summary.count_rule("incomplete_rows", (keep & ~is_complete).sum(), text)
            keep = is_complete
        return table if keep.all() else table.filter(keep)

    def _note_how_read(self, table: Table, raw: RawTable, unnamed_count: int) -> None:
        kind = table.origin.kind
        roles = ", ".join(f"{role} = {column.heading}" for role, column in table.roles.items())
        no_header = "" if raw.has_header else "no header; "
        self.summary.note(f"{kind}: {len(table):,} rows; {no_header}{roles}.")
        text = f"{kind}: rows above the table, skipped: {{}}."
        self.summary.count_rule("title_rows", raw.title_rows, text)
        text = f"{kind}: columns without a name or role, left out: {{}}."
        self.summary.count_rule("unnamed_columns", unnamed_count, text)


def _other_columns(
    names: list[str], columns: list[Column], role_indexes: Collection[int]
) -> tuple[dict[str, Column], int]:
    """The named columns that have no role, and the number of unnamed ones that hold values."""
    others: dict[str, Column] = {}
    unnamed_count = 0
    for index, (name, column) in enumerate(zip(names, columns, strict=True)):
        if index in role_indexes:
            continue
        if not name or _PANDAS_INDEX_NAME.fullmatch(name):
            if column.cells.null_count() < len(column.cells):
                unnamed_count += 1
        elif name in others:
            others[f"{name} {index + 1}"] = column
        else:
            others[name] = column
    return others, unnamed_count


def _find_header_copies(table: Table, header: list[str]) -> pl.Series | None:
    """Whether each row repeats the header, as happens when files are joined end to end.

    Returns None if fewer than two roles hold text, since a single match could be a real value.
    """
    name_as_written = {simplified(name): name for name in header if name}
    equals_own_name = [
        column.cells == name_as_written.get(simplified(column.heading), "")
        for column in table.roles.values()
        if column.cells.dtype == pl.String
    ]
    if len(equals_own_name) < 2:
        return None
    return _all_true(equals_own_name).fill_null(False)


def _all_true(masks: Iterable[pl.Series]) -> pl.Series:
    """For each row, whether it is true in every one of the masks."""
    result, *rest = masks
    for mask in rest:
        result &= mask
    return result


def _cleaned_cells(cells: pl.Series) -> pl.Series:
    """Do what `text.cleaned` does, for a whole column. Empty cells become null."""
    if cells.dtype == pl.Object:  # Python objects, such as UUIDs.
        cells = pl.Series([None if cell is None else str(cell) for cell in cells], dtype=pl.String)
    if cells.dtype in (pl.Categorical, pl.Enum, pl.Null):
        cells = cells.cast(pl.String)
    if cells.dtype != pl.String:
        return cells
    # Most columns are printable ASCII without spaces, and one search is cheaper than a copy.
    if not cells.str.contains("[^!-~]|^$").any():
        return cells
    cells = cells.str.strip_chars(PADDING).replace("", None)
    has_non_ascii = cells.str.contains(r"[^\x00-\x7f]").any()
    return cells.str.normalize("NFC") if has_non_ascii else cells
