"""Lists of ids, as `--ids-from` takes them."""

import json
import re
from contextlib import suppress
from pathlib import Path

from graphexp.errors import InputError
from graphexp.inputs.tables.dialect import rows, sniff
from graphexp.inputs.tables.files import File, opened
from graphexp.inputs.tables.header import Roles
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.schemas import ID_LIST
from graphexp.inputs.tables.text import as_utf8, cleaned

_QUOTED = re.compile(r'"((?:[^"]|"")*)"')


def read_ids(path: str | Path) -> list[str]:
    """The ids in a file, in order; `-` is standard input.

    The file has one id a line, or one line of ids between commas, or is a table with a column such
    as `review_id`, `node_id` or `id`.
    """
    with opened(path) as file:
        if file.format() == "text":
            text = as_utf8(file, None, lambda note: None)
            ids = _from_table(text) if text.head(64).lstrip()[:2] == b'{"' else _from_text(text)
        else:
            ids = _from_table(file)
        if not ids:
            raise InputError(f"{file.name} holds no ids; write one id a line.")
        return ids


def _from_table(file: File) -> list[str]:
    from graphexp.inputs.tables import values
    from graphexp.inputs.tables.reader import Reader

    table = Reader(ReadOptions()).read_file(file, ID_LIST)
    return values.ids(table["id"], required=False).drop_nulls().to_list()


def _from_text(file: File) -> list[str]:
    if file.head(64).lstrip().startswith(b"["):
        with suppress(ValueError, RecursionError):
            listed = json.loads(file.path.read_bytes(), parse_int=str, parse_float=str)
            if not all(isinstance(item, str) for item in listed):
                return _from_table(file)
            return list(map(cleaned, listed))
    roles = Roles(ID_LIST, ReadOptions())
    dialect = sniff(file, roles)
    if dialect is None:
        return []
    named = dialect.start.score[0]
    if named and dialect.start.width > 1:
        at = roles.assign(file.name, dialect.names, has_header=True)["id"]
        body = rows(file, dialect.separator, skip=dialect.lines_above_data)
        return list(filter(None, (cleaned(row.cells[at]) for row in body if at < len(row.cells))))

    lines = file.path.read_text(encoding="utf-8").split("\n")
    lines = [cleaned(line) for line in lines[dialect.lines_above_data if named else 0 :]]
    lines = [line for line in lines if line.strip(",;") and not line.startswith(("# ", "```"))]
    if len(lines) == 1 and not named and not _QUOTED.fullmatch(lines[0]):
        lines = re.split("[,\t]", lines[0])
    elif all(line.endswith((",", ";")) for line in lines[:-1] or lines):
        lines = [line.rstrip(",;") for line in lines]
    return list(filter(None, (_unquoted(cleaned(line)) for line in lines)))


def _unquoted(cell: str) -> str:
    match = _QUOTED.fullmatch(cell)
    return cleaned(match[1].replace('""', '"')) if match else cell
