"""Reads lists of ids, as `--ids-from` takes them."""

import json
import re
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

from graphexp.errors import InputError
from graphexp.inputs.tables.dialect import CODE_FENCE, Dialect, detect_dialect, read_rows
from graphexp.inputs.tables.files import File
from graphexp.inputs.tables.header import RoleMatcher
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.schemas import ID_LIST
from graphexp.inputs.tables.sources import Paths, read_each
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.text import as_utf8, cleaned

_HEAD_BYTES = 64
_QUOTED_CELL = re.compile(r'"(?P<content>(?:[^"]|"")*)"')


class ListedId(NamedTuple):
    id: str
    line: int
    """Counted from 1."""


def read_ids(path: Paths) -> list[str]:
    """Read the ids in one or more files, in their order.

    Args:
        path: A file, folder, glob or archive, or a list of those, or `-` for standard input. A file
            has one id on each line, or one line of ids between commas, or is a table with a column
            such as `review_id`, `node_id` or `id`.

    Raises:
        InputError: A file cannot be read, or there are no ids.
    """
    names = []

    def ids_in(file: File) -> list[str]:
        names.append(file.name)
        if file.detect_format() == "text":
            return _ids_from_text(as_utf8(file, encoding=None, note=lambda text: None))
        return _ids_from_table(file)

    ids = list(chain.from_iterable(read_each(path, ids_in, ID_LIST.name, Summary())))
    if not ids:
        raise InputError(f"{names[0]} holds no ids; write one id on each line.")
    return ids


def _ids_from_table(file: File) -> list[str]:
    """Read with the full table reader. It is imported late, because it loads polars."""
    from graphexp.inputs.tables import values
    from graphexp.inputs.tables.reader import Reader

    table = Reader(ReadOptions()).read_file(file, ID_LIST)
    return values.ids(table["id"], required=False).drop_nulls().to_list()


def _ids_from_text(file: File) -> list[str]:
    head = file.head(_HEAD_BYTES).lstrip()
    if head.startswith(b'{"'):
        return _ids_from_table(file)
    items = json_array_items(file)
    if items is not None:
        if all(isinstance(item, str) for item in items):
            return list(map(cleaned, items))
        return _ids_from_table(file)

    matcher = RoleMatcher(ID_LIST, ReadOptions())
    dialect = detect_dialect(file, matcher)
    if dialect is None:
        return []
    if not dialect.start.score.has_required_roles:
        return [listed.id for listed in ids_from_lines(file, header_lines=0)]
    if dialect.start.width == 1:
        return [listed.id for listed in ids_from_lines(file, dialect.lines_above_data)]
    return _ids_from_column(file, dialect, matcher)


def json_array_items(file: File) -> list[Any] | None:
    """The items of a file that is one JSON array, with numbers as text. None for any other file."""
    if file.head(_HEAD_BYTES).lstrip().startswith(b"["):
        # If this is not JSON after all, the bracket is part of the first id.
        with suppress(ValueError, RecursionError):
            return json.loads(file.path.read_bytes(), parse_int=str, parse_float=str)
    return None


def _ids_from_column(file: File, dialect: Dialect, matcher: RoleMatcher) -> list[str]:
    """Read the id column of delimited text that has a header and several columns."""
    index = matcher.assign(file.name, dialect.names, has_header=True)["id"]
    rows = read_rows(file, dialect.separator, skip_lines=dialect.lines_above_data)
    cells = (cleaned(row.cells[index]) for row in rows if index < len(row.cells))
    return [cell for cell in cells if cell]


def ids_from_lines(file: File, header_lines: int) -> list[ListedId]:
    """Read a plain list of ids. `header_lines` is 0 unless a header stands above them."""
    all_lines = file.path.read_text(encoding="utf-8").split("\n")
    numbered = enumerate(map(cleaned, all_lines[header_lines:]), header_lines + 1)
    line_by_number = {number: line for number, line in numbered if _holds_an_id(line)}
    numbers, lines = list(line_by_number), list(line_by_number.values())
    if len(lines) == 1 and header_lines == 0 and not _QUOTED_CELL.fullmatch(lines[0]):
        cells = re.split("[,\t]", lines[0])
        numbers = [numbers[0]] * len(cells)
    elif _have_trailing_separators(lines):
        cells = [line.rstrip(",;") for line in lines]
    else:
        cells = lines
    ids = (_unquoted(cleaned(cell)) for cell in cells)
    return [
        ListedId(node_id, number) for node_id, number in zip(ids, numbers, strict=True) if node_id
    ]


def _holds_an_id(line: str) -> bool:
    return bool(line.strip(",;")) and not line.startswith(("# ", CODE_FENCE))


def _have_trailing_separators(lines: list[str]) -> bool:
    """Whether each line ends in a comma or a semicolon. The last of several lines need not."""
    checked = lines[:-1] if len(lines) > 1 else lines
    return all(line.endswith((",", ";")) for line in checked)


def _unquoted(cell: str) -> str:
    match = _QUOTED_CELL.fullmatch(cell)
    return cleaned(match["content"].replace('""', '"')) if match else cell
