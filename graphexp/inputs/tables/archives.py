"""Lists the files in a zip or tar archive, and refuses an archive that is not safe to unpack."""

import re
import stat
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import IO, NamedTuple

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.files import ZIP_SIGNATURE, File

MAX_MEMBERS = 100_000

_EMPTY_ZIP_SIGNATURE = b"PK\x05\x06"
_TAR_SIGNATURES = (b"ustar\x00", b"ustar  \x00")
_TAR_SIGNATURE_OFFSET = 257
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
_ENCRYPTED_FLAG = 1
# Python unpacks zip's other methods without a bound on the memory that one step may take.
_BOUNDED_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_LEADS_OUTSIDE = re.compile(r"^/|^[A-Za-z]:|(^|/)\.\.(/|$)")


class Member(NamedTuple):
    """A regular file in an archive."""

    name: str
    size: int
    """In bytes, once unpacked. No more than this is ever read."""
    open: Callable[[], IO[bytes] | None]


def is_archive(file: File) -> bool:
    head = file.head(tarfile.BLOCKSIZE)
    if head.startswith(ZIP_SIGNATURE):
        with zipfile.ZipFile(file.path) as archive:
            return _WORKBOOK_MEMBERS.isdisjoint(archive.namelist())
    return head.startswith(_EMPTY_ZIP_SIGNATURE) or _is_tar(head)


@contextmanager
def members_of(file: File) -> Iterator[dict[str, Member]]:
    """Give the archive's files by name. They can be opened within the block."""
    if _is_tar(file.head(tarfile.BLOCKSIZE)):
        with tarfile.open(file.path, "r:") as tar_archive:
            yield _by_name(file, _tar_members(file, tar_archive))
    else:
        with zipfile.ZipFile(file.path) as zip_archive:
            yield _by_name(file, _zip_members(file, zip_archive))


def _is_tar(head: bytes) -> bool:
    return head.startswith(_TAR_SIGNATURES, _TAR_SIGNATURE_OFFSET)


def _tar_members(file: File, archive: tarfile.TarFile) -> Iterator[Member]:
    entries = list(islice(archive, MAX_MEMBERS + 1))
    _check_count(file, len(entries))
    for entry in entries:
        name = _checked_name(file, entry.name)
        if entry.isfile() and entry.size >= 0:
            yield Member(name, entry.size, partial(archive.extractfile, entry))
        elif not entry.isdir():
            raise _not_a_file_error(file, name)
    # Python stops in silence at a damaged header, or where a file was cut between two members.
    with file.path.open("rb") as stream:
        stream.seek(archive.offset)
        if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise tarfile.ReadError("the end of the archive is missing")


def _zip_members(file: File, archive: zipfile.ZipFile) -> Iterator[Member]:
    _check_count(file, len(archive.infolist()))
    for entry in archive.infolist():
        name = _checked_name(file, entry.filename)
        if stat.S_ISLNK(entry.external_attr >> 16):  # The upper half is the Unix mode.
            raise _not_a_file_error(file, name)
        if entry.flag_bits & _ENCRYPTED_FLAG or entry.compress_type not in _BOUNDED_METHODS:
            raise InputError(
                f"{file.name} has a password, or is packed by an unusual method. Unpack it first, "
                "and give the folder."
            )
        if not name.endswith("/"):
            yield Member(name, entry.file_size, partial(archive.open, entry))


def _by_name(file: File, members: Iterator[Member]) -> dict[str, Member]:
    by_name: dict[str, Member] = {}
    for member in members:
        if by_name.setdefault(member.name, member) is not member:
            raise InputError(
                f"{file.name} holds {quoted(member.name)} twice. Unpack it first, and give the "
                "folder."
            )
    return by_name


def _checked_name(file: File, name: str) -> str:
    """A member is never written under its own name. Still, such a name is no export's."""
    name = name.replace("\\", "/")
    if _LEADS_OUTSIDE.search(name):
        raise InputError(
            f"{file.name} holds {quoted(name)}, whose path leads outside the archive. Pack the "
            "files again from within their folder."
        )
    return name.removeprefix("./")


def _check_count(file: File, count: int) -> None:
    if count > MAX_MEMBERS:
        raise InputError(
            f"{file.name} is past the limit of {MAX_MEMBERS:,} files. If it is a real table, "
            "unpack it first, and give the folder."
        )


def _not_a_file_error(file: File, name: str) -> InputError:
    return InputError(
        f"{file.name} holds {quoted(name)}, which is a link or a device. Pack the files again, "
        "without it."
    )
