"""Reads the JSON files that a build takes beside its tables."""

import json
import os
from typing import Any

from graphexp.errors import InputError
from graphexp.inputs.tables.sources import read_text
from graphexp.inputs.tables.text import as_utf8


def read_json(path: str | os.PathLike[str], remedy: str) -> tuple[str, Any]:
    """Return the file's name for messages, and its content. `remedy` says what it should hold."""
    name, text = read_text(path, lambda file: as_utf8(file, None, lambda note: None))
    try:
        return name, json.loads(text)
    except (ValueError, RecursionError) as error:
        line = f", line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(f"{name}{line}: not valid JSON. {remedy}") from None
