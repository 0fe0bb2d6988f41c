"""Node ids, looked up in the mapped file itself so that no process holds a dictionary of them."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from graphexp.model.arrays import Bytes, Ints

if TYPE_CHECKING:
    import polars as pl

_JOIN_FROM = 5000  # From this many ids on, one join beats a binary search for each.


class IdIndex:
    """Ids as UTF-8, each ended by NUL; within a kind sorted by length, then by bytes."""

    def __init__(self, offsets: Ints, text: Bytes, count: int) -> None:
        self._offsets, self._text, self._count = offsets, text, count
        self._starts, self._view = offsets.data, text.data

    def id_of(self, node: int) -> str:
        return self._key(node)[1].decode()

    def find(self, node_id: str, among: range) -> int:
        """The node with this id, or -1."""
        wanted = node_id.encode(errors="surrogatepass")
        key = (len(wanted), wanted)
        node = among.start + bisect_left(among, key, key=self._key)
        if node < among.stop and self._key(node) == key:
            return node
        composed = normalize("NFC", node_id)  # The form in which tables' ids are stored.
        return -1 if composed == node_id else self.find(composed, among)

    def find_all(self, ids: Sequence[str], among: range) -> Ints:
        if len(ids) < _JOIN_FROM:
            return np.array([self.find(node_id, among) for node_id in ids], dtype=np.int64)
        import polars as pl

        nodes = np.arange(among.start, among.stop)
        found = pl.Series(ids).replace_strict(self.series(nodes), nodes, default=-1)
        numbers = found.to_numpy().astype(np.int64)
        for place in np.flatnonzero(numbers < 0).tolist():
            if not ids[place].isascii():
                numbers[place] = self.find(ids[place], among)
        return numbers

    def longest(self, nodes: NDArray[np.integer[Any]]) -> int:
        """In bytes."""
        return int((self._offsets[nodes + 1] - self._offsets[nodes]).max(initial=0))

    def series(self, nodes: NDArray[np.integer[Any]]) -> "pl.Series":
        import polars as pl

        if len(nodes) == 0:
            return pl.Series("id", [], pl.String)
        if len(nodes) > self._count // 4:
            return _split(self._text[: self._offsets[self._count]]).gather(nodes)
        starts = self._offsets[nodes]
        lengths = self._offsets[nodes + 1] - starts
        ends = np.cumsum(lengths)
        return _split(self._text[np.repeat(starts + lengths - ends, lengths) + np.arange(ends[-1])])

    def _key(self, node: int) -> tuple[int, bytes]:
        start, end = self._starts[node], self._starts[node + 1] - 1
        return end - start, self._view[start:end].tobytes()


def _split(text: Bytes) -> "pl.Series":
    import polars as pl

    return pl.Series("id", [text[:-1].tobytes()]).cast(pl.String).str.split("\0")[0].alias("id")


def pack_ids(ids: "pl.Series") -> tuple[Ints, Bytes]:
    """The offsets and the text that `IdIndex` reads."""
    import polars as pl

    offsets = np.zeros(len(ids) + 1, np.int64)
    np.cumsum(ids.str.len_bytes().to_numpy() + 1, dtype=np.int64, out=offsets[1:])
    text = np.zeros(offsets[-1], np.uint8)
    step = 1_000_000  # One polars string holds at most 4 GB.
    for start in range(0, len(ids), step):
        part = np.frombuffer(ids[start : start + step].str.join("\0").cast(pl.Binary)[0], np.uint8)
        text[offsets[start] : offsets[start] + len(part)] = part
    return offsets, text
