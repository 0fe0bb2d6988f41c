"""A snapshot's files, held open so that they outlive a rename or a clean-up of their folder."""

import math
import mmap
import os
import weakref
from collections.abc import Iterable
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.snapshot.layout import LAST_VERSION_WITH_BLANK_ROWS, Manifest, array_specs


class MappedFiles:
    """Open descriptors of a snapshot's files, which close when this object is collected."""

    def __init__(self, folder_descriptor: int, names: Iterable[str]) -> None:
        """Open each of the named files in a folder that is open already."""
        self._descriptors: dict[str, int] = {}
        weakref.finalize(self, _close, self._descriptors)
        for name in names:
            self._descriptors[name] = os.open(name, os.O_RDONLY, dir_fd=folder_descriptor)

    def with_file(self, name: str, descriptor: int) -> "MappedFiles":
        """Return these files and one more. The caller may close its descriptor."""
        more = MappedFiles(descriptor, ())
        for each, held in (self._descriptors | {name: descriptor}).items():
            more._descriptors[each] = os.dup(held)
        return more

    def content(self, name: str) -> mmap.mmap | bytes:
        """Map a file into memory. An empty file cannot be mapped, and gives empty bytes."""
        descriptor = self._descriptors[name]
        if os.fstat(descriptor).st_size == 0:
            return b""
        return mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ)

    def descriptor(self, name: str) -> int:
        """Return a file's descriptor, which stays open for as long as this object lives."""
        return self._descriptors[name]

    def reader(self, name: str) -> BinaryIO:
        """Return a file object for polars.

        All readers of a file share one position. That is safe, since polars maps the file.
        """
        return open(self._descriptors[name], "rb", buffering=0, closefd=False)

    def arrays(self, manifest: Manifest) -> dict[str, NDArray[Any]]:
        """Map all arrays, read-only."""
        arrays, has_blank_rows = {}, manifest["version"] <= LAST_VERSION_WITH_BLANK_ROWS
        for name, (dtype, shape) in array_specs(manifest).items():
            count = math.prod(shape) if has_blank_rows else -1
            arrays[name] = np.frombuffer(self.content(f"{name}.bin"), dtype, count).reshape(shape)
        return arrays


def _close(descriptors: dict[str, int]) -> None:
    for descriptor in descriptors.values():
        os.close(descriptor)
