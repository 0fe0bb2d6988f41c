"""Text as people save it, brought to UTF-8 with one kind of line end."""

import codecs
import re
import unicodedata
from collections.abc import Callable

from graphexp.errors import InputError
from graphexp.inputs.tables.files import CHUNK_BYTES, File

MAX_ROW_BYTES = 8 << 20
PADDING = " \t\r\n\v\f\0\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LONE_CR = re.compile(rb"\r[^\n]")
_HIGH_RUN = re.compile(rb"([A-Za-z]?)([\x80-\xff]+)(?=([A-Za-z]?))")
# Bytes that cp1252 leaves out or spends on rare signs, and other code pages on letters.
_NOT_WESTERN = re.compile(rb"[\x81-\x83\x86-\x89\x8d\x8f\x90\x9d\xa4\xa6\xa8\xac\xaf\xb3\xb8\xb9]")


def cleaned(cell: str) -> str:
    """A cell without its padding, and with accents composed as most systems store them."""
    return unicodedata.normalize("NFC", cell.strip(PADDING))


def as_utf8(file: File, encoding: str | None, note: Callable[[str], None]) -> File:
    """The file itself where it is plain UTF-8, else a rewritten copy.

    `encoding` is for files that neither carry a mark nor are valid UTF-8.
    """
    head = file.head(4096)
    if marked := _marked_encoding(head):
        return _rewritten(file, marked)
    try:
        return _rewritten(file, "utf-8") if _scan(file) else file
    except _NotUtf8Error as stray:
        if encoding is None:
            if b"\0" in head:
                raise InputError(
                    f"{file.name} is not a table in a known format. Give CSV, TSV, JSON Lines, "
                    "Parquet or xlsx, plain or gzipped."
                ) from None
            if stray.after_utf8 or not _looks_western(stray.sample):
                raise _undecodable(file, stray.line, "UTF-8") from None
            encoding = "cp1252"
            note("not UTF-8, so read as Windows-1252; --encoding names another code page.")
        return _rewritten(file, encoding)


class _NotUtf8Error(Exception):
    def __init__(self, line: int, sample: bytes, after_utf8: bool) -> None:
        self.line, self.sample, self.after_utf8 = line, sample, after_utf8


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 still shows in the zero half of each ASCII character.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _scan(file: File) -> bool:
    """Check the encoding and the row limit. Returns whether a lone CR ends some line."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    line, row_bytes, accents, lone_cr, last = 1, 0, False, False, b""
    for chunk in file.chunks():
        try:
            accents |= not decoder.decode(chunk).isascii()
        except UnicodeDecodeError as error:
            before, after = error.object[: error.start], error.object[error.start :]
            raise _NotUtf8Error(
                line + before.count(b"\n"),
                before[-1:] + after,
                accents or not before.isascii(),
            ) from None
        if b"\r" in chunk or last == b"\r":
            lone_cr = lone_cr or bool(_LONE_CR.search(last + chunk))
        row_bytes = _row_bytes(file, chunk, row_bytes, line)
        line, last = line + chunk.count(b"\n"), chunk[-1:]
    if pending := decoder.getstate()[0]:
        raise _NotUtf8Error(line, pending, accents)
    return lone_cr


def _row_bytes(file: File, chunk: bytes, so_far: int, line: int) -> int:
    """The length of the row that is open at the end of `chunk`."""
    end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
    first = len(chunk) if end < 0 else min(at for at in map(chunk.find, b"\n\r") if at >= 0)
    if so_far + first > MAX_ROW_BYTES:
        raise InputError(
            f"{file.name}, line {line}: the row is longer than the limit of "
            f"{MAX_ROW_BYTES >> 20} MiB. Save the table with one row a line."
        )
    return so_far + len(chunk) if end < 0 else len(chunk) - end - 1


def _looks_western(sample: bytes) -> bool:
    """Western accents come singly or in pairs among ASCII letters; other scripts fill words."""
    runs = _HIGH_RUN.findall(sample)
    western = sum(
        (len(run) == 1 or (len(run) <= 3 and bool(before or after)))
        and not _NOT_WESTERN.search(run)
        for before, run, after in runs
    )
    also_utf8 = not sample.decode(errors="ignore").isascii() and any(
        run[0] == 0xC3 and len(run) == 2 for _, run, _ in runs
    )
    return western >= 0.95 * len(runs) and not also_utf8


def _rewritten(file: File, encoding: str) -> File:
    copy = file._replace(path=file.scratch / "utf8")
    line, row_bytes = 1, 0
    try:
        with file.path.open(encoding=encoding) as stream, copy.path.open("wb") as out:
            while chunk := stream.read(CHUNK_BYTES).encode():
                row_bytes = _row_bytes(file, chunk, row_bytes, line)
                line += chunk.count(b"\n")
                out.write(chunk)
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].count(b"\n")
        raise _undecodable(file, line, encoding) from None
    return copy


def _undecodable(file: File, line: int, encoding: str) -> InputError:
    return InputError(
        f"{file.name}, line {line}: the text is not valid {encoding}. Save the file as UTF-8, or "
        "name its code page with --encoding, such as cp1252, cp1251 or gbk."
    )
