"""The entry point for reading every table of a build, whatever its format."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import polars as pl

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables import graphs
from graphexp.inputs.tables.columns import make_table
from graphexp.inputs.tables.delimited import read_delimited
from graphexp.inputs.tables.files import File
from graphexp.inputs.tables.frames import read_frame, read_parquet
from graphexp.inputs.tables.header import RoleMatcher, quoted_names
from graphexp.inputs.tables.joining import join_tables
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.records import is_json, read_records
from graphexp.inputs.tables.schemas import EDGES, Schema, simplified
from graphexp.inputs.tables.sources import Paths, read_each
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.table import Origin, Part, RawTable, Table
from graphexp.inputs.tables.text import as_utf8

TableSource: TypeAlias = Paths | pl.DataFrame | Any
"""One or more paths, a polars or pandas data frame, or a mapping of column names to arrays."""

_TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)


class _ReadPart(NamedTuple):
    table: Table
    raw: RawTable
    """Without its columns."""
    unnamed_count: int


class Reader:
    """Reads the tables of one build under one set of options, and keeps the build's summary."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.summary = Summary()
        self._applied_column_keys: set[str] = set()

    def read(self, source: TableSource, schema: Schema) -> Table:
        """Read files or a data frame as one table, and match its columns to `schema`'s roles."""
        if _are_paths(source):
            parts = read_each(
                source, lambda file: self._read_part(file, schema), schema.name, self.summary
            )
            return self._finish(parts, schema)
        if schema is EDGES and graphs.is_graph(source):
            name = "the graph"
            raw = graphs.read_graph(name, source)
        else:
            name = f"the {schema.name} frame"
            raw = read_frame(name, source)
        return self._finish(
            [self._make_part(name, raw, RoleMatcher(schema, self.options), {})], schema
        )

    def read_file(self, file: File, schema: Schema) -> Table:
        """Do what `read` does, for a file that is already open."""
        return self._finish([self._read_part(file, schema)], schema)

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

    def _read_part(self, file: File, schema: Schema) -> _ReadPart:
        matcher = RoleMatcher(schema, self.options)
        raw = self._read_raw_table(file, matcher)
        return self._make_part(file.name, raw, matcher, file.folder_keys)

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
            return read_records(utf8_file, matcher, self.summary)
        if graphs.is_matrix_market(utf8_file):
            if matcher.schema is not EDGES:
                raise InputError(f"{file.name} is a Matrix Market file; give it as --edges.")
            return graphs.read_matrix_market(utf8_file)
        return read_delimited(utf8_file, matcher, self.summary)

    def _make_part(
        self, name: str, raw: RawTable, matcher: RoleMatcher, folder_keys: Mapping[str, str | None]
    ) -> _ReadPart:
        parts = (Part(name, raw.unit, raw.format),)
        origin = Origin(name, matcher.schema.name, parts, raw.lines, self.options, self.summary)
        table, unnamed_count = make_table(raw, origin, matcher, folder_keys)
        self._applied_column_keys |= matcher.applied_keys
        return _ReadPart(table, raw._replace(columns=()), unnamed_count)

    def _finish(self, parts: list[_ReadPart], schema: Schema) -> Table:
        """Join the parts, leave out the rows that are not data, and say how all was read."""
        table = join_tables([part.table for part in parts])
        _check_chosen_fields(table, RoleMatcher(schema, self.options))
        table = self._keep_data_rows(table, parts[0].raw.names, schema)
        self._note_how_read(table, parts)
        _question_totals(table)
        return table

    def _keep_data_rows(self, table: Table, header: list[str], schema: Schema) -> Table:
        """Leave out blank rows, copies of the header and, if the user asks, incomplete rows."""
        columns = [*table.roles.values(), *table.others.values()]
        is_blank = _all_true(
            column.cells.is_null() for column in columns if not column.is_folder_key
        )
        keep = ~is_blank

        is_header_copy = _find_header_copies(table, header)
        if is_header_copy is not None:
            text = f"{schema.name}: copies of the header, skipped: {{}}."
            self.summary.count_rule("repeated_headers", is_header_copy.sum(), text)
            keep &= ~is_header_copy

        if self.options.skip_incomplete:
            id_roles = table.roles.keys() & set(schema.required) - {"label", "spam"}
            id_columns = [table[role] for role in id_roles]
            is_complete = _all_true([keep, *(column.cells.is_not_null() for column in id_columns)])
            text = f"{schema.name}: rows that lack a required id, left out: {{}}."
            self.summary.count_rule("incomplete_rows", (keep & ~is_complete).sum(), text)
            keep = is_complete
        return table if keep.all() else table.filter(keep)

    def _note_how_read(self, table: Table, parts: list[_ReadPart]) -> None:
        kind, summary = table.origin.kind, self.summary
        roles = ", ".join(f"{role} = {column.heading}" for role, column in table.roles.items())
        files = f" from {len(parts):,} files" if len(parts) > 1 else ""
        no_header = "" if parts[0].raw.has_header else "no header; "
        summary.note(f"{kind}: {len(table):,} rows{files}; {no_header}{roles}.")
        columns = [*table.roles.values(), *table.others.values()]
        if keys := [column.name for column in columns if column.is_folder_key]:
            summary.note(f"{kind}: columns from the folders' names: {quoted_names(keys)}.")
        text = f"{kind}: rows above the table, skipped: {{}}."
        summary.count_rule("title_rows", sum(part.raw.title_rows for part in parts), text)
        text = f"{kind}: comment lines, skipped: {{}}. If they are rows, give --no-comments."
        summary.count_rule("comment_lines", sum(part.raw.comment_lines for part in parts), text)
        text = f"{kind}: columns without a name or role, left out: {{}}."
        summary.count_rule("unnamed_columns", max(part.unnamed_count for part in parts), text)


def _are_paths(source: TableSource) -> TypeGuard[Paths]:
    items = source if isinstance(source, list | tuple) else [source]
    return all(isinstance(item, str | os.PathLike) for item in items)


def _check_chosen_fields(table: Table, matcher: RoleMatcher) -> None:
    """A field may be absent from some objects. If it is absent from all, its path is wrong."""
    for role, column in table.roles.items():
        root, _, _ = column.name.partition(".")
        if len(table) and not column.cells.count() and matcher.field_path(role, root):
            raise InputError(
                f"{table.origin.name}: no row has a value at {column.heading}. Check the spelling "
                f"and the case of the path in --column {matcher.key_of(role)}=NAME."
            )


def _question_totals(table: Table) -> None:
    """A spreadsheet's last row may be a sum. It could be an id too, so it is read all the same."""
    for column in table.roles.values():
        if len(table) and _TOTAL.fullmatch(str(column.cells[-1])):
            table.origin.summary.warnings.append(
                f"{table.origin.place(len(table) - 1)}: this row says {quoted(column.cells[-1])}, "
                "and was read like any other. If it holds sums, remove it."
            )
            return


def _find_header_copies(table: Table, header: list[str]) -> pl.Series | None:
    """Whether each row repeats the header, as happens when files are joined end to end.

    Returns None if fewer than two roles hold text, since a single match could be a real value.
    """
    name_as_written = {simplified(name): name for name in header if name}
    equals_own_name = [
        column.cells == name_as_written.get(simplified(column.heading), "")
        for column in table.roles.values()
        if column.cells.dtype == pl.String and not column.is_folder_key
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
