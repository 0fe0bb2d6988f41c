"""JSON Lines, and JSON arrays of objects."""

import json
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from graphexp.errors import InputError
from graphexp.inputs.tables.files import File
from graphexp.inputs.tables.header import Roles, check_width
from graphexp.inputs.tables.table import Grid, numbered
from graphexp.inputs.tables.text import PADDING

_START = re.compile(rb"(?:\s|(?:```|//|#).*+)*+(\[\s*)?\{\s*[\"'}]")
_BETWEEN = re.compile(rf"(?:[\[\],{PADDING}]|(?:```|//|#).*)*+")


def is_json(file: File) -> bool:
    return _START.match(file.head(4096)) is not None


def read_records(file: File, roles: Roles) -> Grid:
    """Every value comes as text, so that no id loses a digit."""
    try:
        # As streams, since polars would take brackets in a path for a pattern.
        with file.path.open("rb") as stream:
            keys = pl.scan_ndjson(stream, infer_schema_length=None).collect_schema().names()
        check_width(file.name, len(keys))
        schema = {key: pl.String for key in keys if not roles.is_prose(key)}
        with file.path.open("rb") as stream:
            frame = pl.read_ndjson(stream, schema=schema)
    except (pl.exceptions.PolarsError, OSError):
        return _read_slowly(file)
    lines = numbered(frame.height)
    if file.count("\n") >= frame.height:
        with file.path.open("rb") as stream:
            lines = pl.Series([at for at, line in enumerate(stream, 1) if not line.isspace()])
    unread = pl.repeat(True, frame.height, eager=True)
    columns = dict(zip(frame.columns, frame.get_columns(), strict=True))
    return Grid(keys, [columns.get(key, unread) for key in keys], lines)


def _read_slowly(file: File) -> Grid:
    """Python's parser takes what polars does not (arrays, NaN, indents), and names the line."""
    columns: dict[str, list[str | None]] = {}
    lines: list[int] = []
    for line, record in _objects(file):
        for key in record.keys() - columns.keys():
            columns[key] = [None] * len(lines)
            check_width(file.name, len(columns))
        for key, cells in columns.items():
            value = record.get(key)
            cells.append(value if isinstance(value, str | None) else json.dumps(value))
        lines.append(line)
    names = sorted(columns)
    try:
        return Grid(
            names, [pl.Series(columns[it], dtype=pl.String) for it in names], pl.Series(lines)
        )
    except UnicodeError:
        raise InputError(
            f"{file.name} has half of a surrogate pair in a \\u escape; export it again."
        ) from None


def _objects(file: File) -> Iterator[tuple[int, dict[str, Any]]]:
    text = file.path.read_text(encoding="utf-8")
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
    line, counted, end = 1, 0, 0
    while (between := _BETWEEN.match(text, end)) and (start := between.end()) < len(text):
        line, counted = line + text.count("\n", counted, start), start
        try:
            record, end = decoder.raw_decode(text, start)
        except (json.JSONDecodeError, RecursionError) as error:
            cause = error.msg if isinstance(error, json.JSONDecodeError) else "nested too deeply"
            raise InputError(
                f"{file.name}, line {line}: the record is not valid JSON ({cause}). "
                "Write one whole object a line."
            ) from None
        if not isinstance(record, dict):
            raise InputError(f"{file.name}, line {line}: this is no JSON object; write one a line.")
        yield line, record
