"""Users' files, read into typed columns."""

import sys
from pathlib import Path


def read_ids(path: str | Path) -> list[str]:
    """The ids in a file, one a line; `-` is standard input."""
    return (sys.stdin.read() if str(path) == "-" else Path(path).read_text()).split()
