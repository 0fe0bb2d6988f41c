"""Opens a user's file or pipe, unpacks it within a size limit, and tells its format."""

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
from typing import IO, Literal, NamedTuple

from graphexp.errors import InputError

MIB = 1 << 20
GIB = 1 << 30
CHUNK_BYTES = MIB

MAX_UNPACKED_BYTES = 64 * GIB
# Real tables grow 3 to 30 times when unpacked. A limit on that ratio stops a runaway file long
# before the limit on size would.
MAX_UNPACKED_RATIO = 200
_RATIO_APPLIES_FROM_BYTES = 64 * MIB

# A signature is the first few bytes of a file, by which its format is known.
_SIGNATURE_BYTES = 8
_ZIP_SIGNATURE = b"PK\x03\x04"  # xlsx and ods files are zip archives.
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_PARQUET_SIGNATURE = b"PAR1\x15"

_Unpacker = Callable[[IO[bytes]], BufferedIOBase]
_UNPACKER_BY_SIGNATURE: dict[bytes, _Unpacker] = {
    b"\x1f\x8b": lambda packed: gzip.GzipFile(fileobj=packed),
    b"BZh91AY": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_UNPACKING_ERRORS = (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile)


class File(NamedTuple):
    """An input file that can be read any number of times."""

    name: str
    """The name that the user knows it by, for messages."""
    path: Path
    """Where its content is: the user's own file, or a copy in `scratch`."""
    scratch: Path
    """A folder for rewritten copies, which is deleted when the file is closed."""

    def head(self, size: int) -> bytes:
        """The first `size` bytes."""
        with self.path.open("rb") as stream:
            return stream.read(size)

    def chunks(self) -> Iterator[bytes]:
        """The whole content, in pieces of `CHUNK_BYTES`."""
        with self.path.open("rb") as stream:
            while chunk := stream.read(CHUNK_BYTES):
                yield chunk

    def count_character(self, character: str) -> int:
        """How often an ASCII character occurs in the file."""
        return sum(chunk.count(character.encode()) for chunk in self.chunks())

    def detect_format(self) -> Literal["parquet", "workbook", "text"]:
        """Tell the format by the content, since file extensions are often wrong."""
        head = self.head(_SIGNATURE_BYTES)
        if head.startswith(_PARQUET_SIGNATURE):
            return "parquet"
        if head.startswith((_ZIP_SIGNATURE, _XLS_SIGNATURE)):
            return "workbook"
        return "text"


@contextmanager
def opened(path: str | Path) -> Iterator[File]:
    """Give the unpacked content of a file or a pipe. The path `-` means standard input.

    A failure to read or unpack becomes an `InputError`, also if it happens inside the block.
    """
    is_stdin = str(path) == "-"
    name = "standard input" if is_stdin else _printable(str(path))
    try:
        with TemporaryDirectory(prefix="graphexp-") as scratch:
            file = File(name, Path(path).expanduser().absolute(), Path(scratch))
            if is_stdin:
                file = _copy_of_pipe(file, sys.stdin.buffer)
            elif file.path.is_dir():
                raise InputError(f"{name} is a folder; give the file that holds the table.")
            elif file.path.is_fifo():
                with file.path.open("rb") as pipe:
                    file = _copy_of_pipe(file, pipe)
            yield _unpacked(file)
    except FileNotFoundError:
        raise InputError(f"{name} does not exist; check the path.") from None
    except _UNPACKING_ERRORS as error:
        raise InputError(f"{name} is damaged or cut short ({error}); copy it again.") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}.") from None


def check_unpacked_size(name: str, unpacked_bytes: int, packed_bytes: int) -> None:
    """Refuse the file called `name` if it grows past the limits as it is unpacked."""
    allowed_by_ratio = max(_RATIO_APPLIES_FROM_BYTES, MAX_UNPACKED_RATIO * packed_bytes)
    if unpacked_bytes > min(MAX_UNPACKED_BYTES, allowed_by_ratio):
        raise InputError(
            f"{name} is past the limit on unpacked size: a file may grow to {MAX_UNPACKED_RATIO} "
            f"times its packed size, and to {MAX_UNPACKED_BYTES // GIB} GiB at most. If it is a "
            "real table, unpack it first and give it as CSV."
        )


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _copy_of_pipe(file: File, pipe: IO[bytes]) -> File:
    """Save what a pipe holds, because a pipe can be read only once."""
    copy = file._replace(path=file.scratch / "piped")
    with copy.path.open("wb") as out:
        shutil.copyfileobj(pipe, out)
    return copy


def _unpacker_for(file: File) -> _Unpacker | None:
    head = file.head(_SIGNATURE_BYTES)
    for signature, unpacker in _UNPACKER_BY_SIGNATURE.items():
        if head.startswith(signature):
            return unpacker
    return None


def _unpacked(file: File) -> File:
    """An unpacked copy if the file is compressed, or else the file itself."""
    unpacker = _unpacker_for(file)
    if unpacker is None:
        return file
    copy = file._replace(path=file.scratch / "unpacked")
    with file.path.open("rb") as packed, unpacker(packed) as stream, copy.path.open("wb") as out:
        while chunk := stream.read(CHUNK_BYTES):
            out.write(chunk)
            check_unpacked_size(file.name, out.tell(), packed.tell())
    return copy
