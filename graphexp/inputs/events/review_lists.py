"""A list of review ids, or a table with a column of them, as removals or reinstatements."""

from dataclasses import replace
from functools import partial

import polars as pl

from graphexp.common.events import Reinstatement, Removal
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns.numbering import with_row_numbers
from graphexp.inputs.events.bad_cells import parse_good_rows
from graphexp.inputs.events.event_table import EventTable, RejectedRow
from graphexp.inputs.tables import values
from graphexp.inputs.tables.dialect import Dialect, detect_dialect
from graphexp.inputs.tables.files import File
from graphexp.inputs.tables.header import RoleMatcher
from graphexp.inputs.tables.id_list import ListedId, ids_from_lines, json_array_items
from graphexp.inputs.tables.joining import join_tables
from graphexp.inputs.tables.reader import Reader
from graphexp.inputs.tables.records import is_json
from graphexp.inputs.tables.schemas import REINSTATEMENTS, REMOVALS, REVIEWS, Schema
from graphexp.inputs.tables.sources import Paths, read_each
from graphexp.inputs.tables.table import Column, Origin, Part, Table
from graphexp.inputs.tables.text import as_utf8, cleaned

ListedEvent = type[Removal] | type[Reinstatement]


def read_review_list(
    reader: Reader, path: Paths, event_type: ListedEvent, rejected: list[RejectedRow]
) -> EventTable:
    """Read the ids of reviews as events. Those that cannot be read are added to `rejected`."""
    schema = REMOVALS if event_type is Removal else REINSTATEMENTS

    def ids_in(file: File) -> Table:
        table = _read_list(reader, file, schema) if file.detect_format() == "text" else None
        if table is None:
            table = reader.read_file(file, schema)
        reader.note_unused_columns(table)
        # Lists and tables may be mixed, so the column's name and the other columns do not count.
        return Table({"review": replace(table["review"], name="")}, {}, table.origin)

    table = join_tables(read_each(path, ids_in, schema.name, reader.summary))
    return parse_good_rows(table, partial(_parse, event_type=event_type), rejected)


def _parse(table: Table, event_type: ListedEvent) -> EventTable:
    rows = with_row_numbers({"review_id": values.ids(table["review"])})
    return EventTable(event_type, rows, table.origin)


def _read_list(reader: Reader, file: File, schema: Schema) -> Table | None:
    """Read text that is only ids, as `read_ids` would. None if the file is a table."""
    options = reader.options
    file = as_utf8(
        file, options.encoding, lambda text: reader.summary.note(f"{schema.name}: {text}")
    )
    if is_json(file) or options.header or f"{schema.name}.review" in options.columns:
        return None
    items = json_array_items(file)
    if items is not None:
        return _as_table(reader, file, schema, "item", _ids_in_array(file, items))
    dialect = detect_dialect(file, RoleMatcher(schema, options))
    if dialect is None:
        done = "removed" if schema is REMOVALS else "put back"
        reader.summary.warnings.append(f"{file.name} is empty, so no review is {done}.")
        return _as_table(reader, file, schema, "line", [])
    if dialect.start.score.has_required_roles:
        return None
    listed = ids_from_lines(file, header_lines=0)
    if _has_several_columns(listed, dialect):
        return None
    if options.header is None:
        _refuse_other_header(reader, file, dialect)
    return _as_table(reader, file, schema, "line", listed)


def _ids_in_array(file: File, items: list[object]) -> list[ListedId]:
    listed = []
    for number, item in enumerate(items, 1):
        if not isinstance(item, str):
            raise InputError(f"{file.name}, item {number}: this is not an id; remove it.")
        listed.append(ListedId(cleaned(item), number))
    return listed


def _has_several_columns(listed: list[ListedId], dialect: Dialect) -> bool:
    if dialect.start.width == 1 or dialect.separator == " ":  # An id may hold a space.
        return False
    return any(dialect.separator in each.id for each in listed)


def _refuse_other_header(reader: Reader, file: File, dialect: Dialect) -> None:
    """A reviewer's id may also be that of some review, which would be removed in its place."""
    matcher = RoleMatcher(REVIEWS, reader.options)
    for cell in dialect.table_sample[0].cells:
        if matcher.score([cell]).role_count:
            raise InputError(
                f"{file.name} has the column {quoted(cell)}, but none of review ids. Only reviews "
                "can be removed or put back, so list their ids. If that is an id, give --no-header."
            )


def _as_table(
    reader: Reader, file: File, schema: Schema, unit: str, listed: list[ListedId]
) -> Table:
    """As a column, the ids get the checks and the cleaning that they had in the build."""
    lines = pl.Series([each.line for each in listed], dtype=pl.UInt32)
    ids = pl.Series([each.id for each in listed], dtype=pl.String)
    parts = (Part(file.name, unit),)
    origin = Origin(file.name, schema.name, parts, lines, reader.options, reader.summary)
    reader.summary.note(f"{schema.name}: ids in the list: {len(listed):,}.")
    return Table({"review": Column(ids, "1", origin)}, {}, origin)
