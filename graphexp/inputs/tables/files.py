"""Opening a user's file: pipes, compression, the limit on unpacked size, and the format."""

import bz2
import gzip
import lzma
import shutil
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, NamedTuple

from graphexp.errors import InputError

MAX_UNPACKED_BYTES = 64 << 30
# Real tables pack 3 to 30 times. The ratio stops a runaway file long before the size would.
MAX_UNPACKED_RATIO = 200
_ANY_RATIO_BYTES = 64 << 20
CHUNK_BYTES = 1 << 20

_UNPACKERS: dict[bytes, Callable[[IO[bytes]], BufferedIOBase]] = {
    b"\x1f\x8b": lambda packed: gzip.GzipFile(fileobj=packed),
    b"BZh91AY": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile)


class File(NamedTuple):
    """A file that can be read again and again, under the name that the user knows it by."""

    name: str
    path: Path
    scratch: Path
    """A folder for rewritten copies, which goes when the file is closed."""

    def head(self, size: int) -> bytes:
        with self.path.open("rb") as stream:
            return stream.read(size)

    def chunks(self) -> Iterator[bytes]:
        with self.path.open("rb") as stream:
            while chunk := stream.read(CHUNK_BYTES):
                yield chunk

    def count(self, byte: str) -> int:
        return sum(chunk.count(byte.encode()) for chunk in self.chunks())

    def format(self) -> str:
        """Told by content, since extensions are often wrong."""
        head = self.head(8)
        if head.startswith(b"PAR1\x15"):
            return "parquet"
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return "workbook"
        return "text"


@contextmanager
def opened(path: str | Path) -> Iterator[File]:
    """The unpacked content of a file or a pipe; `-` is standard input."""
    name = "standard input" if str(path) == "-" else _printable(str(path))
    try:
        with TemporaryDirectory(prefix="graphexp-") as scratch:
            file = File(name, Path(path).expanduser().absolute(), Path(scratch))
            if str(path) == "-":
                file = _spooled(file, sys.stdin.buffer)
            elif file.path.is_dir():
                raise InputError(f"{name} is a folder; give the file that holds the table.")
            elif file.path.is_fifo():
                with file.path.open("rb") as pipe:
                    file = _spooled(file, pipe)
            yield _unpacked(file)
    except FileNotFoundError:
        raise InputError(f"{name} does not exist; check the path.") from None
    except _DAMAGE as error:
        raise InputError(f"{name} is damaged or cut short ({error}); copy it again.") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}.") from None


def check_unpacked_size(name: str, unpacked: int, packed: int) -> None:
    """Refuse a file that grows past the limits as it is unpacked."""
    if unpacked > min(MAX_UNPACKED_BYTES, max(_ANY_RATIO_BYTES, MAX_UNPACKED_RATIO * packed)):
        raise InputError(
            f"{name} is past the limit on unpacked size: {MAX_UNPACKED_RATIO} times the packed "
            f"size, and {MAX_UNPACKED_BYTES >> 30} GiB in all. If it is a real table, unpack it "
            "first and give it as CSV."
        )


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _spooled(file: File, pipe: IO[bytes]) -> File:
    copy = file._replace(path=file.scratch / "piped")
    with copy.path.open("wb") as out:
        shutil.copyfileobj(pipe, out)
    return copy


def _unpacked(file: File) -> File:
    head = file.head(8)
    unpacker = next((it for magic, it in _UNPACKERS.items() if head.startswith(magic)), None)
    if unpacker is None:
        return file
    copy = file._replace(path=file.scratch / "unpacked")
    with file.path.open("rb") as packed, unpacker(packed) as stream, copy.path.open("wb") as out:
        while chunk := stream.read(CHUNK_BYTES):
            out.write(chunk)
            check_unpacked_size(file.name, out.tell(), packed.tell())
    return copy
