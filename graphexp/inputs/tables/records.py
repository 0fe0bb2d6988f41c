"""Reads JSON Lines, JSON arrays of objects, and lines of Python's dicts."""

import ast
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import polars as pl

from graphexp.errors import InputError
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.files import File
from graphexp.inputs.tables.header import RoleMatcher, check_width
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.table import RawTable, consecutive_lines
from graphexp.inputs.tables.text import PADDING

_HEAD_BYTES = 4096
_MEMORY_PER_BYTE = 6  # About what a file takes once Python has read its values.
# White space, comments and Markdown code fences, perhaps a bracket, and then an object.
_JSON_START = re.compile(rb"(?:\s|(?:```|//|#).*+)*+(\[\s*)?\{\s*[\"'}]")
# The brackets and commas of an array, padding, comments and code fences. It may match nothing.
_BETWEEN_RECORDS = re.compile(rf"(?:[\[\],{PADDING}]|(?:```|//|#).*)*+")


def is_json(file: File) -> bool:
    """Whether a file in UTF-8 starts with a JSON object, or with an array of objects."""
    return _JSON_START.match(file.head(_HEAD_BYTES)) is not None


def read_records(file: File, matcher: RoleMatcher, summary: Summary) -> RawTable:
    """Read each JSON object as a row. Every value is read as text, so that no id loses a digit.

    Args:
        file: A file in UTF-8.
        matcher: Knows which columns hold free text that need not be read.
        summary: Gets a warning if the file is too large to be read within the limit on memory.
    """
    try:
        # polars gets streams, since it would take brackets in a path for a pattern.
        with file.path.open("rb") as stream:
            keys = pl.scan_ndjson(stream, infer_schema_length=None).collect_schema().names()
        check_width(file.name, len(keys))
        # Free text can be most of a file. Its hash is enough to tell whether two rows are copies.
        unused = [key for key in keys if matcher.is_unused_free_text(key)]
        spilling.make_room(file.count_character("\n"), len(keys), file.path.stat().st_size)
        with file.path.open("rb") as stream:
            scan = pl.scan_ndjson(stream, schema=dict.fromkeys(keys, pl.String))
            frame = spilling.collect(scan.with_columns(_hash_of(key) for key in unused))
    except (pl.exceptions.PolarsError, OSError):
        if not spilling.has_room_for(_MEMORY_PER_BYTE * file.path.stat().st_size):
            summary.warnings.append(
                f"{file.name} is not plain JSON Lines, so it was read whole, which may have taken "
                "more than --memory. Write one JSON object on each line, with nothing around it."
            )
        table = _read_with_python(file)
        spilling.make_room(len(table.lines), len(table.columns))
        return table
    return RawTable(keys, frame.get_columns(), _record_lines(file, frame.height), format="json")


def _hash_of(key: str) -> pl.Expr:
    text = pl.selectors.by_name(key).as_expr()
    return pl.when(text.is_not_null()).then(text.hash())


def _record_lines(file: File, record_count: int) -> pl.Series:
    """The line of each record in a file of JSON Lines, which may have blank lines too."""
    if file.count_character("\n") < record_count:
        return consecutive_lines(record_count)
    with file.path.open("rb") as stream:
        numbers = (number for number, line in enumerate(stream, 1) if not line.isspace())
        batches = iter(lambda: list(islice(numbers, spilling.SLICE_ROWS)), [])
        return spilling.stack(pl.Series(batch) for batch in batches)


def _read_with_python(file: File) -> RawTable:
    """Read what polars refuses, such as arrays, NaN or indented objects, or name the bad line."""
    cells_by_key: dict[str, list[str | None]] = {}
    lines: list[int] = []
    for line, record in _parse_records(file):
        for new_key in record.keys() - cells_by_key.keys():
            cells_by_key[new_key] = [None] * len(lines)
            check_width(file.name, len(cells_by_key))
        for key, cells in cells_by_key.items():
            value = record.get(key)
            cells.append(value if isinstance(value, str | None) else json.dumps(value))
        lines.append(line)
    keys = sorted(cells_by_key)
    try:
        columns = [pl.Series(cells_by_key[key], dtype=pl.String) for key in keys]
    except UnicodeError:
        raise InputError(
            f"{file.name} has a \\u escape that is only half of a character (a lone surrogate), "
            "as when text is cut in the middle of an emoji. Export the file again."
        ) from None
    return RawTable(keys, columns, pl.Series(lines), format="json")


def _parse_records(file: File) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield the line on which each object starts, and the object, with its numbers as text."""
    text = file.path.read_text(encoding="utf-8")
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
    line = 1
    previous_start = 0
    start = _next_record_start(text, 0)
    while start < len(text):
        line += text.count("\n", previous_start, start)
        try:
            record, end = _parse_record(decoder, text, start)
        except (json.JSONDecodeError, RecursionError) as error:
            cause = error.msg if isinstance(error, json.JSONDecodeError) else "nested too deeply"
            raise InputError(
                f"{file.name}, line {line}: the record is not valid JSON ({cause}). "
                "Write one complete JSON object on each line."
            ) from None
        if not isinstance(record, dict):
            raise InputError(
                f"{file.name}, line {line}: the record is not a JSON object. "
                "Write one complete JSON object on each line."
            )
        yield line, record
        previous_start = start
        start = _next_record_start(text, end)


def _parse_record(decoder: json.JSONDecoder, text: str, start: int) -> tuple[Any, int]:
    """Return a record and its end. Scrapers also print Python's dicts, one on each line."""
    if text.startswith("{'", start):
        line_end = text.find("\n", start)
        line = text[start : len(text) if line_end < 0 else line_end].rstrip(" \r,]")
        with suppress(ValueError, SyntaxError, TypeError, MemoryError):
            as_json = json.dumps(ast.literal_eval(line))  # It runs no code.
            return decoder.decode(as_json), start + len(line)
    return decoder.raw_decode(text, start)


def _next_record_start(text: str, offset: int) -> int:
    """Where the first record from `offset` on starts, or the text's length if there is none."""
    gap = _BETWEEN_RECORDS.match(text, offset)
    return gap.end() if gap else offset
