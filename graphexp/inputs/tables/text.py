"""Converts text files, in whatever encoding they were saved, to UTF-8 with usual line ends."""

import codecs
import re
import unicodedata
from collections.abc import Callable

from graphexp.errors import InputError
from graphexp.inputs.tables.files import CHUNK_BYTES, MIB, File

MAX_ROW_BYTES = 8 * MIB
PADDING = " \t\r\n\v\f\0\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
"""The blank and invisible characters that are trimmed from both ends of a cell."""

_HEAD_BYTES = 4096
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LONE_CARRIAGE_RETURN = re.compile(rb"\r[^\n]")

# A stretch of bytes outside ASCII, with the ASCII letter before it and after it, if any.
_NON_ASCII_STRETCH = re.compile(rb"([A-Za-z]?)([\x80-\xff]+)(?=([A-Za-z]?))")
# Windows-1252 leaves these bytes out or uses them for rare signs. Other code pages have letters
# there.
_NOT_WESTERN = re.compile(rb"[\x81-\x83\x86-\x89\x8d\x8f\x90\x9d\xa4\xa6\xa8\xac\xaf\xb3\xb8\xb9]")
_MAX_ACCENTS_TOGETHER = 3
_MIN_WESTERN_SHARE = 0.95
_UTF8_ACCENT_FIRST_BYTE = 0xC3  # In UTF-8, a Western accented letter is this byte and one more.


class _NotUtf8Error(Exception):
    """A file holds bytes that are not valid UTF-8.

    Args:
        line: The line of the first such byte.
        sample: The bytes from there on, by which to guess the real encoding.
        follows_utf8: Whether valid UTF-8 outside ASCII came earlier, so that encodings are mixed.
    """

    def __init__(self, line: int, sample: bytes, follows_utf8: bool) -> None:
        self.line = line
        self.sample = sample
        self.follows_utf8 = follows_utf8


def cleaned(cell: str) -> str:
    """A cell without its padding, and with accents composed as most systems store them."""
    return unicodedata.normalize("NFC", cell.strip(PADDING))


def as_utf8(file: File, encoding: str | None, note: Callable[[str], None]) -> File:
    """The file itself if it is plain UTF-8, or else a converted copy.

    Args:
        file: A text file.
        encoding: The encoding to use if the file has no byte-order mark and is not valid UTF-8.
            With None, such a file is read as Windows-1252 if it looks Western, and else refused.
        note: Called with a sentence for the summary if the encoding was guessed.
    """
    head = file.head(_HEAD_BYTES)
    evident_encoding = _evident_encoding(head)
    if evident_encoding:
        return _utf8_copy(file, evident_encoding)
    try:
        has_lone_carriage_return = _scan_as_utf8(file)
    except _NotUtf8Error as fault:
        if encoding is None:
            _check_is_western_text(file, head, fault)
            encoding = "cp1252"
            note(
                "the file is not UTF-8, so it was read as Windows-1252. If that is wrong, give "
                "its encoding with --encoding."
            )
        return _utf8_copy(file, encoding)
    return _utf8_copy(file, "utf-8") if has_lone_carriage_return else file


def _evident_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes show, if they show one."""
    for mark, encoding in _ENCODING_BY_MARK.items():
        if head.startswith(mark):
            return encoding
    # UTF-16 without a mark still shows: each ASCII character has a zero byte, always on one side.
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    many_on_one_side = max(even_zeros, odd_zeros) > len(head) / 4
    few_on_the_other = min(even_zeros, odd_zeros) < len(head) / 40
    if many_on_one_side and few_on_the_other:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _scan_as_utf8(file: File) -> bool:
    """Check the encoding and the length of rows. Returns whether a lone CR ends some line."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    line = 1
    open_row_bytes = 0
    has_non_ascii = False
    has_lone_carriage_return = False
    previous_byte = b""
    for chunk in file.chunks():
        try:
            if not decoder.decode(chunk).isascii():
                has_non_ascii = True
        except UnicodeDecodeError as error:
            valid, rest = error.object[: error.start], error.object[error.start :]
            raise _NotUtf8Error(
                line=line + valid.count(b"\n"),
                sample=valid[-1:] + rest,
                follows_utf8=has_non_ascii or not valid.isascii(),
            ) from None
        if not has_lone_carriage_return and (b"\r" in chunk or previous_byte == b"\r"):
            has_lone_carriage_return = bool(_LONE_CARRIAGE_RETURN.search(previous_byte + chunk))
        open_row_bytes = _check_row_length(file, chunk, open_row_bytes, line)
        line += chunk.count(b"\n")
        previous_byte = chunk[-1:]
    unfinished_character, _ = decoder.getstate()
    if unfinished_character:
        raise _NotUtf8Error(line=line, sample=unfinished_character, follows_utf8=has_non_ascii)
    return has_lone_carriage_return


def _check_row_length(file: File, chunk: bytes, open_row_bytes: int, line: int) -> int:
    """Refuse the row that `chunk` continues if it is too long. It has `open_row_bytes` so far.

    Returns the length so far of the row that is open at the end of `chunk`. Rows that lie wholly
    inside a chunk need no check, since a chunk is shorter than the limit.
    """
    last_break = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
    if last_break < 0:
        row_bytes = next_open_bytes = open_row_bytes + len(chunk)
    else:
        first_break = min(index for index in (chunk.find(b"\n"), chunk.find(b"\r")) if index >= 0)
        row_bytes = open_row_bytes + first_break
        next_open_bytes = len(chunk) - last_break - 1
    if row_bytes > MAX_ROW_BYTES:
        raise InputError(
            f"{file.name}, line {line}: the row is longer than the limit of "
            f"{MAX_ROW_BYTES // MIB} MiB. Save the table with each row on a line of its own."
        )
    return next_open_bytes


def _check_is_western_text(file: File, head: bytes, fault: _NotUtf8Error) -> None:
    """Refuse a file that is not UTF-8, unless Windows-1252 is a safe guess for it."""
    if b"\0" in head:
        raise InputError(
            f"{file.name} is not a table in a known format. Give CSV, TSV, JSON Lines, "
            "Parquet or xlsx: plain, or packed by gzip, zstd, zip or tar."
        ) from None
    if fault.follows_utf8 or not _looks_western(fault.sample):
        raise _wrong_encoding_error(file, fault.line, "UTF-8") from None


def _looks_western(sample: bytes) -> bool:
    """Whether the bytes outside ASCII look like Western accents in Windows-1252.

    Such accents come one or a few at a time among ASCII letters. Other scripts fill whole words.
    """
    stretches = _NON_ASCII_STRETCH.findall(sample)
    western_count = 0
    has_utf8_accent = False
    for letter_before, stretch, letter_after in stretches:
        is_in_word = len(stretch) <= _MAX_ACCENTS_TOGETHER and bool(letter_before or letter_after)
        if (len(stretch) == 1 or is_in_word) and not _NOT_WESTERN.search(stretch):
            western_count += 1
        if len(stretch) == 2 and stretch[0] == _UTF8_ACCENT_FIRST_BYTE:
            has_utf8_accent = True
    is_partly_utf8 = has_utf8_accent and not sample.decode(errors="ignore").isascii()
    return western_count >= _MIN_WESTERN_SHARE * len(stretches) and not is_partly_utf8


def _utf8_copy(file: File, encoding: str) -> File:
    """Copy a file from `encoding` to UTF-8. Reading it as text also turns every line end to LF."""
    copy = file._replace(path=file.scratch / "utf8")
    line = 1
    open_row_bytes = 0
    try:
        with file.path.open(encoding=encoding) as stream, copy.path.open("wb") as out:
            while chunk := stream.read(CHUNK_BYTES).encode():
                open_row_bytes = _check_row_length(file, chunk, open_row_bytes, line)
                line += chunk.count(b"\n")
                out.write(chunk)
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].count(b"\n")
        raise _wrong_encoding_error(file, line, encoding) from None
    return copy


def _wrong_encoding_error(file: File, line: int, encoding: str) -> InputError:
    return InputError(
        f"{file.name}, line {line}: the text is not valid {encoding}. Save the file as UTF-8, or "
        "give its encoding with --encoding, such as cp1252, cp1251 or gbk."
    )
