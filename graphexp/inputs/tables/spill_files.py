"""Moves columns from memory into temporary files, and maps them back as polars columns."""

import io
import mmap
import tempfile
import threading

import polars as pl

from graphexp.engine.graph.scratch import ScratchSpace

# A file is freed once none of its columns is in use. Many columns share one, since each mapping
# holds a file descriptor. The part that is not yet written takes no space.
_FILE_BYTES = 1 << 29
_ALIGNMENT = 64


class SpillFiles:
    """The temporary files of one build's tables. Several threads may add to them."""

    def __init__(self, space: ScratchSpace) -> None:
        self._space = space
        self._file: io.FileIO | None = None
        self._unused = memoryview(b"")
        self._appending = threading.Lock()

    def mapped(self, cells: pl.Series) -> pl.Series:
        """Return the same cells, in one piece that takes no private memory."""
        import pyarrow as pa  # polars alone would copy the file. Only a large build pays for this.

        written = io.BytesIO()
        cells.rechunk().to_frame("cells").write_ipc_stream(written)
        with self._appending:
            content = self._append(written.getbuffer())
        try:
            table = pa.ipc.open_stream(pa.py_buffer(content)).read_all()
        except pa.ArrowException:  # A few of polars' types, such as Int128, are not Arrow's.
            return cells
        mapped = pl.DataFrame(table).to_series()
        return mapped.alias(cells.name) if mapped.dtype == cells.dtype else cells

    def close(self) -> None:
        """The columns stay usable."""
        if self._file:
            self._file.close()

    def _append(self, content: memoryview) -> memoryview:
        padding = bytes(-len(content) % _ALIGNMENT)
        with self._space.writing():
            if self._file is None or len(content) + len(padding) > len(self._unused):
                self._file = self._new_file(max(len(content) + len(padding), _FILE_BYTES))
            for unwritten in (content, memoryview(padding)):
                while len(unwritten):
                    unwritten = unwritten[self._file.write(unwritten) :]
        written = self._unused[: len(content)]
        self._unused = self._unused[len(content) + len(padding) :]
        return written

    def _new_file(self, byte_count: int) -> io.FileIO:
        self.close()
        file = self._file = tempfile.TemporaryFile(dir=self._space.folder, buffering=0)  # noqa: SIM115
        file.truncate(byte_count)
        self._unused = memoryview(mmap.mmap(file.fileno(), byte_count, access=mmap.ACCESS_READ))
        return file
