"""Finds the files that a path stands for: itself, those in a folder, or those that a glob fits."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from graphexp.errors import InputError
from graphexp.inputs.tables.files import printable_name
from graphexp.inputs.tables.part_names import parts_among
from graphexp.storage import BucketPath, Location, location_of

STANDARD_INPUT = "-"

_WILDCARD = re.compile(r"[*?[]")
_ANY_FOLDERS = "**"


class Found(NamedTuple):
    files: list[Location]
    left_out: list[str]
    """The names of markers, checksums and other files that hold no rows."""
    is_one_named_file: bool = False


def find_files(given: str) -> Found:
    """A file or folder that exists is taken as it is named, even if that looks like a glob."""
    location = location_of(given)
    if isinstance(location, BucketPath):
        if location.is_file():
            return Found([location], [], is_one_named_file=True)
        base, names = _list_bucket(location)
    else:
        path = location.expanduser()
        if given == STANDARD_INPUT or (path.exists() and not path.is_dir()):
            return Found([path], [], is_one_named_file=True)
        base, names = _list_local(path)
    parts, others = parts_among(printable_name(given), names)
    return Found([base / name for name in parts], others)


def _list_local(path: Path) -> tuple[Location, set[str]]:
    """Return a folder, and the names within it of the files that `path` stands for."""
    base = next(folder for folder in (path, *path.parents) if folder.is_dir())
    if pattern := path.relative_to(base).parts:
        # Path.glob would give only folders for a pattern that ends in **.
        found = glob.glob("/".join(pattern), root_dir=base, recursive=True)  # noqa: PTH207
        matches = [base / name for name in found]
        if not matches:
            is_glob = any(map(_WILDCARD.search, pattern))
            raise _no_match_error(str(path)) if is_glob else FileNotFoundError(str(path))
    else:
        matches = [base]
    files = (file for match in matches for file in _files_at(match))
    return base, {file.relative_to(base).as_posix() for file in files}


def _files_at(path: Path) -> Iterator[Path]:
    def fail(error: OSError) -> None:
        raise error  # By default, a folder that cannot be read is passed over in silence.

    if path.is_file():
        yield path
        return
    for folder, _, file_names in os.walk(path, onerror=fail, followlinks=True):
        yield from (Path(folder, name) for name in file_names)


def _list_bucket(path: BucketPath) -> tuple[Location, set[str]]:
    if names := _names_in(path):
        return path, names
    base_parts, pattern = _split_at_wildcard(path.key.split("/"))
    if not pattern:
        raise FileNotFoundError(str(path))
    base = BucketPath(path.bucket, "/".join(base_parts))
    names = {name for name in _names_in(base) if _starts_like(name.split("/"), pattern)}
    if not names:
        raise _no_match_error(str(path))
    return base, names


def _names_in(folder: BucketPath) -> set[str]:
    return {stored.path.name_within(folder) for stored in folder.objects()}


def _split_at_wildcard(parts: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
    for index, part in enumerate(parts):
        if _WILDCARD.search(part):
            return parts[:index], parts[index:]
    return parts, ()


def _starts_like(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether a glob fits a file's path, or one of the folders above the file."""
    if not pattern or not parts:
        return not pattern
    if pattern[0] == _ANY_FOLDERS:
        return _starts_like(parts, pattern[1:]) or _starts_like(parts[1:], pattern)
    return fnmatchcase(parts[0], pattern[0]) and _starts_like(parts[1:], pattern[1:])


def _no_match_error(pattern: str) -> InputError:
    return InputError(f"{printable_name(pattern)} does not exist and fits no file; check the path.")
