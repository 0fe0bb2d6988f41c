"""A folder of small JSON documents that several processes share. It may be in a bucket."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from google.protobuf.json_format import ParseError

from graphexp.common.durable import sync
from graphexp.errors import GraphExpError, SnapshotError, UnavailableError
from graphexp.storage.bucket import BucketPath
from graphexp.storage.locations import LOCK_FILE, Location, locked, update_file
from graphexp.storage.s3_client import BucketError

T = TypeVar("T")
Document = dict[str, Any]

_SUFFIX = ".json"


class Documents:
    """Each change is atomic, and on the disk when its method returns.

    A bucket that cannot be read raises an `UnavailableError`, since it is most likely away for a
    while. Any other failure is a `SnapshotError`.

    Args:
        folder: It is made with the first write.
        format_name: Every document says this of itself, with the `version`.
        version: The one that is written, and the newest that can be read.
        remedy: What to do if the folder cannot be used.
    """

    def __init__(self, folder: Location, *, format_name: str, version: int, remedy: str) -> None:
        self._folder = folder
        self._format_name, self._version = format_name, version
        self._remedy = remedy

    def names(self) -> list[str]:
        folder = self._folder
        with self._reading():
            if isinstance(folder, BucketPath):
                files = [stored.path.name_within(folder) for stored in folder.objects()]
            else:
                files = [path.name for path in folder.iterdir()] if folder.is_dir() else []
        return [name.removesuffix(_SUFFIX) for name in files if name.endswith(_SUFFIX)]

    def read(self, name: str, parse: Callable[[Document], T]) -> T | None:
        """What `parse` makes of a document, or None if there is none of this name."""
        with self._reading():
            try:
                content = self._path(name).read_bytes()
            except (FileNotFoundError, NotADirectoryError):
                return None
        with self._parsing(name):
            return parse(self._decoded(name, content))

    def update(self, name: str, change: Callable[[Document | None], Document | None]) -> None:
        """As `update_file`, so `change` may be called more than once."""

        def change_content(content: bytes | None) -> bytes | None:
            with self._parsing(name):
                changed = change(None if content is None else self._decoded(name, content))
            if changed is None:
                return None
            labels = {"format": self._format_name, "version": self._version}
            return json.dumps(labels | changed, separators=(",", ":")).encode()

        with self._writing():
            update_file(self._path(name), change_content)

    def add(self, name: str, document: Document) -> None:
        """Write a document, unless there is one of this name."""
        self.update(name, lambda earlier: document if earlier is None else None)

    def delete(self, name: str) -> None:
        path = self._path(name)
        with self._writing():
            if path.is_file():
                path.unlink()

    def check_writable(self) -> None:
        """Raise if a write would fail for lack of a right. No local folder is made for this."""
        folder = self._folder
        if isinstance(folder, BucketPath):
            with self._writing():
                (folder / LOCK_FILE).write_bytes(b"")
            return
        nearest = next(each for each in (folder, *folder.parents) if os.access(each, os.F_OK))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise self._refusal("write to", f"{nearest} is read-only, or is no folder")

    def _path(self, name: str) -> Location:
        return self._folder / f"{name}{_SUFFIX}"

    def _decoded(self, name: str, content: bytes) -> Document:
        document = json.loads(content)
        if document["version"] > self._version:
            raise SnapshotError(f"{self._path(name)} is in a newer format. Upgrade graphexp-audit.")
        del document["format"], document["version"]
        return document

    @contextmanager
    def _parsing(self, name: str) -> Iterator[None]:
        try:
            yield
        except GraphExpError:
            raise  # Some are a ValueError too, but have their own message.
        except (ValueError, LookupError, TypeError, ParseError):
            raise SnapshotError(
                f"{self._path(name)} is damaged. Restore it from a backup, or move it away."
            ) from None

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except BucketError as error:
            raise UnavailableError(str(error)) from None
        except OSError as error:
            raise self._refusal("read", error.strerror or str(error)) from None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        folder = self._folder
        try:
            if isinstance(folder, Path):
                _make_folder(folder)
            with locked(folder):
                yield
            if isinstance(folder, Path):
                sync(folder)
        except BucketError as error:
            raise SnapshotError(f"{error} {self._remedy}") from None
        except OSError as error:
            raise self._refusal("write to", error.strerror or str(error)) from None

    def _refusal(self, action: str, cause: str) -> SnapshotError:
        return SnapshotError(f"Cannot {action} {self._folder}: {cause}. {self._remedy}")


def _make_folder(folder: Path) -> None:
    """Make it and its parents, so that they outlast a loss of power."""
    if not folder.exists():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync(folder.parent)
