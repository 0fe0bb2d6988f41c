"""Cuts a torn end off the embedded Valkey's append-only file.

A crash can leave the last write cut short, or filled up with zeros or garbage. That write was not
acknowledged, since Valkey answers only after a sync. Valkey's own repair knows only the first kind,
and keeps no copy.
"""

import mmap
import os
import re
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from graphexp.common.durable import replacing, sync
from graphexp.common.formatting import counted

FOLDER = "appendonlydir"
DATA_FOLDER_VARIABLE = "GRAPHEXP_EMBEDDED_DATA_DIR"
"""By this, `graphexp up` tells its workers where the embedded Valkey keeps its files."""

_MANIFEST = "appendonly.aof.manifest"
_INCREMENTAL_FILE = re.compile(rb"^file ([\w.]+) seq \d+ type i\b", re.MULTILINE)
_LINE_END = b"\r\n"
_COMMAND_HEAD = re.compile(rb"\*([1-9]\d{0,9})\r\n")
_WORD_HEAD = re.compile(rb"\$(\d{1,12})\r\n")


def ends_within_line(data_dir: Path) -> bool:
    """A quick test for the torn ends that Valkey can overlook, such as zeros in the last word."""
    path = _newest_file(data_dir)
    if path is None:
        return False
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - len(_LINE_END)))
        return file.read() != _LINE_END


def cut_torn_end(data_dir: Path, report: Callable[[str], None]) -> bool:
    """Move a torn end to a file of its own. Returns whether there was one.

    Damage that a whole command follows is no torn end, and stays as it is.
    """
    path = _newest_file(data_dir)
    if path is None:
        return False
    with path.open("r+b") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            sound_end, readable_end = _read_commands(content)
            if sound_end == len(content) or _has_command_after(content, readable_end):
                return False
            torn_end = content[sound_end:]
        copy = data_dir / f"torn-end-{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}"
        with replacing(copy) as draft:
            draft.write_bytes(torn_end)
        sync(data_dir)
        file.truncate(sound_end)
        os.fsync(file.fileno())
    report(
        f"The last write to {path} was torn, as by a crash. Every whole command is kept. "
        f"The rest, {counted(len(torn_end), 'byte')}, is now in {copy}"
    )
    return True


def delete_leftovers(data_dir: Path) -> None:
    """Delete the torn ends, and what killed rewrites have left. No rewrite may be under way."""
    for pattern in ("*torn-end-*", "temp-*.aof", "temp-*.rdb"):
        for path in data_dir.glob(pattern):
            path.unlink(missing_ok=True)


def _newest_file(data_dir: Path) -> Path | None:
    """The file that Valkey appends to, unless that is missing or empty."""
    manifest = data_dir / FOLDER / _MANIFEST
    names = _INCREMENTAL_FILE.findall(manifest.read_bytes()) if manifest.exists() else []
    if not names:
        return None
    path = manifest.with_name(names[-1].decode())
    return path if path.exists() and path.stat().st_size > 0 else None


def _read_commands(content: mmap.mmap) -> tuple[int, int]:
    """The end of the last whole command outside an open transaction, and of the very last."""
    sound_end = readable_end = 0
    is_in_transaction = False
    while command := _command_at(content, readable_end):
        name, readable_end = command
        if name in (b"MULTI", b"EXEC"):
            is_in_transaction = name == b"MULTI"
        if not is_in_transaction:
            sound_end = readable_end
    return sound_end, readable_end


def _has_command_after(content: mmap.mmap, start: int) -> bool:
    heads = _COMMAND_HEAD.finditer(content, start)
    return any(_command_at(content, head.start()) for head in heads)


def _command_at(content: mmap.mmap, start: int) -> tuple[bytes, int] | None:
    """The name and the end of the command that starts here, if it is whole."""
    head = _COMMAND_HEAD.match(content, start)
    if head is None:
        return None
    name, end = b"", head.end()
    for number in range(int(head[1])):
        word = _WORD_HEAD.match(content, end)
        if word is None:
            return None
        word_end = word.end() + int(word[1])
        end = word_end + len(_LINE_END)
        if content[word_end:end] != _LINE_END:
            return None
        if number == 0:
            name = content[word.end() : word_end].upper()
    return name, end
