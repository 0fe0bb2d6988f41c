"""Node ids, looked up in the mapped file itself so that no process holds a dictionary of them."""

from bisect import bisect_left
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from graphexp.common.options import MAX_ID_BYTES
from graphexp.engine.model.arrays import Bytes, Ints

if TYPE_CHECKING:
    import polars as pl


class IdIndex:
    """Ids as UTF-8, each ended by NUL; within a kind sorted by length, then by bytes.

    The ids of one length are thus a sorted array of fixed width, which numpy can search in place.
    """

    def __init__(self, offsets: Ints, text: Bytes, count: int) -> None:
        self._offsets, self._text, self._count = offsets, text, count
        self._blocks: dict[tuple[range, int], tuple[int, NDArray[np.bytes_]]] = {}

    def id_of(self, node: int) -> str:
        return self._text[self._offsets[node] : self._offsets[node + 1] - 1].tobytes().decode()

    def find(self, node_id: str, among: range) -> int:
        """The node with this id, or -1."""
        wanted = node_id.encode(errors="surrogatepass")
        if len(wanted) <= MAX_ID_BYTES:
            first, block = self._block(among, len(wanted))
            place = int(block.searchsorted(wanted))
            if place < len(block) and block.item(place) == wanted:
                return first + place
        composed = normalize("NFC", node_id)  # The form in which tables' ids are stored.
        return -1 if composed == node_id else self.find(composed, among)

    def _block(self, among: range, length: int) -> tuple[int, NDArray[np.bytes_]]:
        """The first node whose id has this length, and all such ids."""
        if (among, length) not in self._blocks:
            first, end = (
                among.start + bisect_left(among, width, key=self._width)
                for width in (length + 1, length + 2)
            )
            text = self._text[self._offsets[first] : self._offsets[end]]
            self._blocks[among, length] = first, text.view(f"S{length + 1}")
        return self._blocks[among, length]

    def _width(self, node: int) -> int:
        return self._offsets.item(node + 1) - self._offsets.item(node)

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
