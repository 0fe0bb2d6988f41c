"""Writes rows part by part, so that only a few parts are ever in memory."""

import codecs
import os
import re
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import Full, Queue
from typing import BinaryIO

import polars as pl
from polars.io.plugins import register_io_source

# An apostrophe at the start is escaped too, so that a reader can always strip the first one.
_FORMULA_START = r"^([\t\r\n']|\s*[=+\-@])"
# polars holds several row groups while it encodes them, and a note on each until the file ends.
# With this size, neither takes much memory.
_ROWS_PER_GROUP = 1 << 16
_PATIENCE_SECONDS = 0.1
_ISO_TIME = "%Y-%m-%dT%H:%M:%S%.f+00:00"
_MOVED_BYTES = 1 << 22
_SYSTEM_ERROR = re.compile(r"\(os error (\d+)\)")


class ParquetRows:
    """A Parquet file that is being written. Call `close` in any case.

    polars streams only from a source that it pulls. So it runs in a thread of its own, and the
    caller's thread stays free to make the parts, and to be interrupted.
    """

    def __init__(self, path: Path, schema: pl.Schema, metadata: dict[str, str]) -> None:
        self._parts: Queue[pl.DataFrame | None] = Queue(maxsize=1)
        self._columns = schema.names()
        self._thread = ThreadPoolExecutor(1)
        self._writing: Future[None] = self._thread.submit(self._write_all, path, schema, metadata)

    def write(self, rows: pl.DataFrame) -> None:
        """Leaves out any column that the schema lacks."""
        if not self._hand_over(rows.select(self._columns)):
            self._writing.result()  # It has ended early, so this raises its error.

    def close(self) -> None:
        """Waits until the file is whole, or raises what kept it from that."""
        self._hand_over(None)
        self._thread.shutdown()
        # After a failure, one of polars' own threads may still wait for a part.
        with suppress(Full):
            self._parts.put_nowait(None)
        self._writing.result()

    def _hand_over(self, rows: pl.DataFrame | None) -> bool:
        while not self._writing.done():
            with suppress(Full):
                self._parts.put(rows, timeout=_PATIENCE_SECONDS)
                return True
        return False

    def _write_all(self, path: Path, schema: pl.Schema, metadata: dict[str, str]) -> None:
        def parts(*_pushed_down: object) -> Iterator[pl.DataFrame]:
            while (rows := self._parts.get()) is not None:
                yield rows

        with _system_errors(), path.open("wb", buffering=0) as file:
            source = register_io_source(parts, schema=schema)
            source.sink_parquet(
                file, metadata=metadata, row_group_size=_ROWS_PER_GROUP, engine="streaming"
            )


class CsvRows:
    """A CSV file that is being written. Call `close` in any case."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("w+b", buffering=0)
        self._has_header = self._has_mark = False

    def write(self, rows: pl.DataFrame) -> None:
        # Excel reads UTF-8 only after a byte-order mark. That mark trips plainer readers, so it is
        # left out where it makes no difference.
        if not (self._has_mark or is_ascii(rows)):
            _prepend(self._file, codecs.BOM_UTF8)
            self._has_mark = True
        with _system_errors():
            _for_csv(rows).write_csv(self._file, include_header=not self._has_header)
        self._has_header = True

    def close(self) -> None:
        self._file.close()


def csv_part(rows: pl.DataFrame, *, header: bool = False, mark: bool = False) -> bytes:
    """Returns some rows as `CsvRows` would write them, perhaps after a byte-order mark."""
    return _for_csv(rows).write_csv(include_header=header, include_bom=mark).encode()


def with_trees_as_json(rows: pl.DataFrame) -> pl.DataFrame:
    if rows.schema.get("tree") != pl.List:
        return rows
    nodes = pl.col("tree").list.eval(pl.element().struct.json_encode()).list.join(",")
    return rows.with_columns(tree=pl.format("[{}]", nodes))


def as_times(column: str) -> pl.Expr:
    """Turns Unix seconds into the times of a file, which are in UTC."""
    return (pl.col(column) * 1e6).round().cast(pl.Int64).cast(pl.Datetime("us"))


def is_ascii(rows: pl.DataFrame) -> bool:
    has_other_text = pl.col(pl.String).str.contains(r"[^\x00-\x7f]").any()
    return "".join(rows.columns).isascii() and not any(rows.select(has_other_text).row(0))


def _for_csv(rows: pl.DataFrame) -> pl.DataFrame:
    """Puts an apostrophe before text that would run as a formula, a column's name too."""
    rows = rows.with_columns(pl.col(pl.String).str.replace(_FORMULA_START, "'$1"))
    rows = with_trees_as_json(rows).with_columns(pl.col(pl.Datetime).dt.to_string(_ISO_TIME))
    return rows.rename(lambda name: re.sub(_FORMULA_START, r"'\1", name))


def _prepend(file: BinaryIO, prefix: bytes) -> None:
    """Moves the content back to make room, from its end on. Leaves the position at the new end."""
    with open(file.fileno(), "r+b", closefd=False) as buffered:  # Unlike `file`, it writes all.
        end = buffered.seek(0, os.SEEK_END)
        for start in reversed(range(0, end, _MOVED_BYTES)):
            buffered.seek(start)
            moved = buffered.read(min(_MOVED_BYTES, end - start))
            buffered.seek(start + len(prefix))
            buffered.write(moved)
        buffered.seek(0)
        buffered.write(prefix)
    file.seek(0, os.SEEK_END)


@contextmanager
def _system_errors() -> Iterator[None]:
    """Gives an error such as a full disk its usual form. polars has it only within some text."""
    try:
        yield
    except (OSError, pl.exceptions.PolarsError) as error:
        if found := _SYSTEM_ERROR.search(str(error)):
            raise OSError(int(found[1]), os.strerror(int(found[1]))) from None
        raise
