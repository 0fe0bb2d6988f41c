"""Unpacks a compressed file or an archive into the temporary folder, within the limits on size."""

import bz2
import gzip
import lzma
import shutil
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from tempfile import mkdtemp
from typing import IO

from graphexp.errors import InputError
from graphexp.inputs.tables.archives import Member, is_archive, members_of
from graphexp.inputs.tables.files import (
    CHUNK_BYTES,
    SIGNATURE_BYTES,
    File,
    check_unpacked_size,
    printable_name,
)
from graphexp.inputs.tables.part_names import folder_keys, parts_among

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_Unpacker = Callable[[IO[bytes]], BufferedIOBase]
_UNPACKER_BY_SIGNATURE: dict[bytes, _Unpacker] = {
    b"\x1f\x8b": lambda packed: gzip.GzipFile(fileobj=packed),
    **{b"BZh%d1AY" % level: bz2.BZ2File for level in range(1, 10)},
    b"\xfd7zXZ": lzma.LZMAFile,
    b"\x28\xb5\x2f\xfd": zstd.ZstdFile,
    b"\x50\x2a\x4d\x18": zstd.ZstdFile,  # pzstd starts with a frame that is to be skipped.
}
_UNPACKING_ERRORS = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    gzip.BadGzipFile,
    zstd.ZstdError,
    zipfile.BadZipFile,
    tarfile.TarError,
    NotImplementedError,  # A damaged zip header can name a version or a feature that is unknown.
    UnicodeDecodeError,  # It can also hold a name that is no text.
)


@dataclass
class _Allowance:
    """The limit on unpacked size, which an archive shares with the compressed files in it."""

    name: str
    packed_bytes: int
    unpacked_bytes: int = 0

    def spend(self, byte_count: int) -> None:
        self.unpacked_bytes += byte_count
        check_unpacked_size(self.name, self.unpacked_bytes, self.packed_bytes)


def read_unpacked(file: File, read: Callable[[File], None]) -> list[str]:
    """Call `read` with the file's unpacked content, or with each table file in an archive.

    Returns the names of the archive's other files. A failure to read or unpack becomes an
    `InputError`, also if it happens inside `read`.
    """
    with reading(file.name):
        packed_bytes = file.path.stat().st_size
        file = _decompressed(file, _Allowance(file.name, packed_bytes))
        if not is_archive(file):
            read(file)
            return []
        allowance = _Allowance(file.name, packed_bytes)
        with members_of(file) as members:
            allowance.spend(sum(member.size for member in members.values()))
            parts, others = parts_among(file.name, members)
            # All are unpacked before any is read, which is slower, so that a refusal comes soon.
            part_files = [_unpacked_member(file, members[name], allowance) for name in parts]
    for part_file in part_files:
        with reading(part_file.name):
            read(part_file)
        shutil.rmtree(part_file.scratch)
    return others


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn a failure to read or unpack the file called `name` into an `InputError`."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{name} does not exist; check the path.") from None
    except _UNPACKING_ERRORS as error:
        cause, _, _ = str(error).partition("\n")
        raise InputError(f"{name} is damaged or cut short ({cause}); copy it again.") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}.") from None


def _unpacked_member(archive: File, member: Member, allowance: _Allowance) -> File:
    """The copy gets a name of our own, so that no member's path is ever written to."""
    name = f"{printable_name(member.name)} in {archive.name}"
    keys = {**archive.folder_keys, **folder_keys(member.name)}
    with reading(name):
        scratch = Path(mkdtemp(dir=archive.scratch))
        file = File(name, scratch / "member", scratch, keys)
        stream = member.open()
        assert stream  # Only regular files are members.
        with stream, file.path.open("wb") as out:
            shutil.copyfileobj(stream, out)
        file = _decompressed(file, allowance)
        if is_archive(file):
            raise InputError(
                f"{name} is an archive too. Unpack the outer one first, and give the folder."
            )
        return file


def _decompressed(file: File, allowance: _Allowance) -> File:
    """An unpacked copy if the file is compressed, or else the file itself."""
    unpacker = _unpacker_for(file)
    if unpacker is None:
        return file
    copy = file._replace(path=file.scratch / "unpacked")
    with file.path.open("rb") as packed, unpacker(packed) as stream, copy.path.open("wb") as out:
        while chunk := stream.read(CHUNK_BYTES):
            out.write(chunk)
            allowance.spend(len(chunk))
            # Judged by what has been read so far, a large runaway file is stopped early too.
            check_unpacked_size(file.name, out.tell(), packed.tell())
    return copy


def _unpacker_for(file: File) -> _Unpacker | None:
    head = file.head(SIGNATURE_BYTES)
    for signature, unpacker in _UNPACKER_BY_SIGNATURE.items():
        if head.startswith(signature):
            return unpacker
    return None
