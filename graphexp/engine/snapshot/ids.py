"""Node ids, looked up in the mapped file itself so that no process holds a dictionary of them."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from graphexp.common.options import MAX_ID_BYTES
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Bytes, Ints

if TYPE_CHECKING:
    import polars as pl


class IdIndex:
    """Ids as UTF-8, each ended by NUL; within a kind sorted by length, then by bytes.

    The ids of one length are thus a sorted array of fixed width, which numpy can search in place.
    """

    def __init__(self, offsets: Ints, text: Bytes, node_count: int) -> None:
        self._offsets, self._text, self._node_count = offsets, text, node_count
        self._blocks: dict[tuple[range, int], tuple[int, NDArray[np.bytes_]]] = {}

    def id_of(self, node: int) -> str:
        return self._text[self._offsets[node] : self._offsets[node + 1] - 1].tobytes().decode()

    def find(self, node_id: str, among: range) -> int:
        """Return the node with this id, or -1. `among` must be all the nodes of one kind."""
        wanted = node_id.encode(errors="surrogatepass")
        if len(wanted) <= MAX_ID_BYTES:
            first_node, block = self._ids_of_length(among, len(wanted))
            place = int(block.searchsorted(wanted))
            if place < len(block) and block.item(place) == wanted:
                return first_node + place
        composed = normalize("NFC", node_id)  # A build stores its tables' ids in this form.
        return -1 if composed == node_id else self.find(composed, among)

    def find_stored(self, ids: "pl.Series", among: range) -> Ints:
        """As `find`, for many ids from the snapshot's own tables, which are composed already."""
        nodes, lengths = np.full(len(ids), -1), ids.str.len_bytes().to_numpy()
        for length in np.unique(lengths).tolist():
            first_node, block = self._ids_of_length(among, length)
            if len(block):
                rows = np.flatnonzero(lengths == length)
                wanted = np.frombuffer(f"{ids[rows].str.join(chr(0))[0]}\0".encode(), block.dtype)
                places = block.searchsorted(wanted).clip(max=len(block) - 1)
                nodes[rows] = np.where(block[places] == wanted, first_node + places, -1)
        return nodes

    def _ids_of_length(self, among: range, length: int) -> tuple[int, NDArray[np.bytes_]]:
        """Return the first node whose id has this many bytes, and all such ids."""
        if (among, length) not in self._blocks:
            width = length + 1  # The NUL is stored too.
            first = among.start + bisect_left(among, width, key=self._stored_width)
            end = among.start + bisect_left(among, width + 1, key=self._stored_width)
            text = self._text[self._offsets[first] : self._offsets[end]]
            self._blocks[among, length] = first, text.view(f"S{width}")
        return self._blocks[among, length]

    def _stored_width(self, node: int) -> int:
        return self._offsets.item(node + 1) - self._offsets.item(node)

    def longest(self, nodes: NDArray[np.integer[Any]]) -> int:
        """Return the number of bytes in the longest of these nodes' ids, counting its NUL."""
        return int((self._offsets[nodes + 1] - self._offsets[nodes]).max(initial=0))

    def series(self, nodes: NDArray[np.integer[Any]]) -> "pl.Series":
        """Return the ids of these nodes, in the given order."""
        import polars as pl

        if len(nodes) == 0:
            return pl.Series("id", [], pl.String)
        # For a large share of the nodes, it is faster to decode every id and then pick.
        if len(nodes) > self._node_count // 4:
            return _split_at_nuls(self._text[: self._offsets[self._node_count]]).gather(nodes)
        starts = self._offsets[nodes]
        widths = self._offsets[nodes + 1] - starts
        # Copy the ids into one text. Each byte comes from its new place plus its id's shift.
        new_ends = np.cumsum(widths)
        shifts = starts + widths - new_ends
        return _split_at_nuls(self._text[np.repeat(shifts, widths) + np.arange(new_ends[-1])])


def _split_at_nuls(text: Bytes) -> "pl.Series":
    import polars as pl

    joined = pl.Series("id", [text[:-1].tobytes()]).cast(pl.String)
    return joined.str.split("\0")[0].alias("id")


def pack_ids(ids: "pl.Series") -> Iterator[tuple[Ints, bytes]]:
    """Yield the offsets and the text that `IdIndex` reads, in parts. The ids are in node order."""
    import polars as pl

    end = 0
    yield np.zeros(1, np.int64), b""
    for nodes in scratch.blocks(len(ids)):
        part = ids[nodes]
        ends = end + np.cumsum(part.str.len_bytes().to_numpy() + 1, dtype=np.int64)
        yield ends, part.str.join("\0").cast(pl.Binary)[0] + b"\0"
        end = int(ends[-1])
