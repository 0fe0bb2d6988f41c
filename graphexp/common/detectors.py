"""The names of detectors: the graph's, the team's own, and shadows."""

import json
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any
from unicodedata import normalize

from graphexp.errors import InputError, quoted

GRAPH = "graph"
"""The detector that serves, whichever file it came from."""
OWN = "own"
"""The one behind a review table's columns `detector_score` and `flagged`."""

MAX_NAME_BYTES = 64
MAX_FILE_BYTES = 1_000_000
MAX_SCORED_DETECTORS = 32
"""Of those that give scores to one graph, besides "own". Each gets gauges of its own."""
MAX_GAUGED_DETECTORS = 48
"""No more have Prometheus series at one time. That has room for all scored ones and shadows."""

DetectorFile = str | os.PathLike[str] | Mapping[str, Any]
"""A detector file's path, or its content."""


def cleaned_detector_name(given: object, field: str = "detector") -> str:
    """Trim and compose a name, as an id is. An error calls the value `field`."""
    name = normalize("NFC", given.strip()) if isinstance(given, str) else ""
    if not name.isprintable() or not 0 < len(name.encode()) <= MAX_NAME_BYTES:
        raise InputError(
            f"{field} must name a detector: give printable text of 1 to {MAX_NAME_BYTES} bytes."
        )
    return name


def scored_detector_name(given: object, field: str = "detector") -> str:
    """Clean the name of a detector that gives scores."""
    name = cleaned_detector_name(given, field)
    if name == GRAPH:
        raise InputError(
            f'"{GRAPH}" is the name of the detector that serves. Give yours another name.'
        )
    return name


def refuse_shadow_name(name: str, shadows: Collection[str]) -> None:
    """Scores under a shadow's name would make one detector of two."""
    if name in shadows:
        raise InputError(
            f"{quoted(name)} is the name of a shadow, which takes no scores. Give your detector "
            "another name, or drop the shadow."
        )


def detector_text(detector: DetectorFile) -> str:
    """Return a detector file's JSON, unchecked."""
    if isinstance(detector, Mapping):
        return json.dumps(dict(detector))
    try:
        with Path(detector).open("rb") as file:
            return decoded_detector(file.read(MAX_FILE_BYTES + 1))
    except OSError as error:
        raise InputError(
            f"Cannot read {detector}: {error.strerror}. Give the local path of a detector file."
        ) from None


def decoded_detector(content: bytes) -> str:
    """An editor may have saved the file as UTF-16, or with a byte-order mark."""
    if len(content) > MAX_FILE_BYTES:
        raise InputError(
            f"The file has over {MAX_FILE_BYTES:,} bytes, so it is no detector. Give one that "
            "`graphexp tune` wrote."
        )
    return content.decode(json.detect_encoding(content), errors="replace")
