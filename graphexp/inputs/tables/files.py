"""An input file on the local disk, its format, and the limits on its size."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal, NamedTuple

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
SIGNATURE_BYTES = 8
ZIP_SIGNATURE = b"PK\x03\x04"  # xlsx and ods files are zip archives.
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_PARQUET_SIGNATURE = b"PAR1\x15"


class File(NamedTuple):
    """An input file that can be read any number of times."""

    name: str
    """The name that the user knows it by, for messages."""
    path: Path
    """Where its content is: the user's own file, or a copy in `scratch`."""
    scratch: Path
    """A folder for rewritten copies, which is deleted when the file has been read."""
    folder_keys: Mapping[str, str | None]
    """What its folders say of all its rows, as `day=2024-05-31/` does in a Hive partition."""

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
        head = self.head(SIGNATURE_BYTES)
        if head.startswith(_PARQUET_SIGNATURE):
            return "parquet"
        if head.startswith((ZIP_SIGNATURE, _XLS_SIGNATURE)):
            return "workbook"
        return "text"


class EmptyFileError(InputError):
    """A file has not even a header. Among other parts of a table, it is passed over."""

    @classmethod
    def of(cls, file: File) -> "EmptyFileError":
        return cls(f"{file.name} is empty; export the table again.")


def check_unpacked_size(name: str, unpacked_bytes: int, packed_bytes: int) -> None:
    """Refuse the file called `name` if it grows past the limits as it is unpacked."""
    allowed_by_ratio = max(_RATIO_APPLIES_FROM_BYTES, MAX_UNPACKED_RATIO * packed_bytes)
    if unpacked_bytes > min(MAX_UNPACKED_BYTES, allowed_by_ratio):
        raise InputError(
            f"{name} is past the limit on unpacked size: a file may grow to {MAX_UNPACKED_RATIO} "
            f"times its packed size, and to {MAX_UNPACKED_BYTES // GIB} GiB at most. If it is a "
            "real table, unpack it first and give it as CSV."
        )


def printable_name(name: str) -> str:
    """A file's name for a message."""
    return name if name.isprintable() else repr(name)
