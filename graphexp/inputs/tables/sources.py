"""Brings each file of a table to the local disk, unpacked, and hands it to a reader."""

import os
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, TypeAlias, TypeVar

from graphexp.errors import InputError
from graphexp.inputs.tables.files import EmptyFileError, File, printable_name
from graphexp.inputs.tables.finding import STANDARD_INPUT, find_files
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.part_names import folder_keys
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.unpacking import read_unpacked, reading
from graphexp.storage import BucketError, BucketPath, Location
from graphexp.storage.bucket import download

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
"""One or more files, folders, globs, archives or S3 URLs. The path `-` means standard input."""

_DOWNLOADS_AT_ONCE = 32
_EXAMPLES = 3

Result = TypeVar("Result")


def path_list(paths: Paths) -> list[str]:
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    return [os.fspath(path) for path in given]


def read_each(
    paths: Paths, read: Callable[[File], Result], kind: str, summary: Summary
) -> list[Result]:
    """Call `read` with each file that the paths stand for, and return the results in order.

    Args:
        paths: What the user gave.
        read: It may raise `EmptyFileError`, which counts only if it does so for every file.
        kind: What the summary calls the table.
        summary: Gets a note of the files that were left out.
    """
    results: list[Result] = []
    empty: dict[str, EmptyFileError] = {}

    def read_unless_empty(file: File) -> None:
        try:
            results.append(read(file))
        except EmptyFileError as error:
            empty[file.name] = error

    locations, left_out, has_keys = _find_all(path_list(paths), kind, summary)
    for start in range(0, len(locations), _DOWNLOADS_AT_ONCE):
        batch = locations[start : start + _DOWNLOADS_AT_ONCE]
        with _local_copies(batch) as copies:
            for location in batch:
                with _opened(location, copies[location], has_keys=has_keys) as file:
                    left_out += read_unpacked(file, read_unless_empty)
    if not results:
        raise next(iter(empty.values()))
    left_out += empty
    names = quoted_names(left_out, _EXAMPLES)
    text = f"{kind}: empty, hidden and marker files, left out: {{}} ({names})."
    summary.count_rule("files_without_rows", len(left_out), text)
    return results


def read_text(path: str | os.PathLike[str], decode: Callable[[File], File]) -> tuple[str, str]:
    """Return the name and the text of a file of settings. `decode` converts it to UTF-8."""

    def name_and_text(file: File) -> tuple[str, str]:
        return file.name, decode(file).path.read_text(encoding="utf-8")

    if not Path(path).is_dir():
        first, *further = read_each(path, name_and_text, "settings", Summary())
        if not further:
            return first
    raise InputError(f"{printable_name(str(path))} is a folder or several files; give one file.")


def _find_all(
    paths: list[str], kind: str, summary: Summary
) -> tuple[list[Location], list[str], bool]:
    """Return the files, the names of those left out, and whether folders' keys are to be read."""
    if not paths or "" in paths:
        raise InputError(f"The path of the {kind} is empty; give a file.")
    by_identity: dict[Location, Location] = {}
    left_out, found_count = [], 0
    has_keys = len(paths) > 1
    for path in paths:
        with _reading_from(path):
            found = find_files(path)
        for file in found.files:
            by_identity.setdefault(file.resolve() if isinstance(file, Path) else file, file)
        left_out += found.left_out
        found_count += len(found.files)
        has_keys |= not found.is_one_named_file
    text = f"{kind}: files that were given again, read once: {{}}."
    summary.count_rule("repeated_files", found_count - len(by_identity), text)
    return list(by_identity.values()), left_out, has_keys


@contextmanager
def _reading_from(path: str) -> Iterator[None]:
    try:
        with reading(printable_name(path)):
            yield
    except BucketError as error:
        raise InputError(str(error)) from None


@contextmanager
def _local_copies(locations: list[Location]) -> Iterator[dict[Location, Path]]:
    """Give each file's local path. Objects are downloaded side by side, which hides the waiting."""
    with TemporaryDirectory(prefix="graphexp-") as folder:
        copies = {
            location: location if isinstance(location, Path) else Path(folder, str(number))
            for number, location in enumerate(locations)
        }
        objects = {each: copies[each] for each in locations if isinstance(each, BucketPath)}
        if objects:
            with _reading_from(" or ".join(map(str, objects))):
                download(objects)
        yield copies


@contextmanager
def _opened(location: Location, path: Path, *, has_keys: bool) -> Iterator[File]:
    is_stdin = str(location) == STANDARD_INPUT
    name = "standard input" if is_stdin else printable_name(str(location))
    keys = folder_keys(str(location)) if has_keys else {}
    with reading(name), TemporaryDirectory(prefix="graphexp-") as scratch:
        file = File(name, path.absolute(), Path(scratch), keys)
        if is_stdin:
            file = _copy_of_pipe(file, sys.stdin.buffer)
        elif path.is_fifo():
            with path.open("rb") as pipe:
                file = _copy_of_pipe(file, pipe)
        yield file


def _copy_of_pipe(file: File, pipe: IO[bytes]) -> File:
    """Save what a pipe holds, because a pipe can be read only once."""
    copy = file._replace(path=file.scratch / "piped")
    with copy.path.open("wb") as out:
        shutil.copyfileobj(pipe, out)
    return copy
