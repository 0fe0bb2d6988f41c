"""The ids of a live graph's nodes: the snapshot's, and those that events have added."""

from itertools import accumulate
from unicodedata import normalize

import numpy as np

from graphexp.engine.explain.encoding.wire import Texts
from graphexp.engine.graph.arrays import Bytes, read_only
from graphexp.engine.graph.shape import REVIEW
from graphexp.engine.live.overlay.mapping import blank_array, with_room
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import NotFoundError, quoted

UNKNOWN = -1
_MOST_REMEMBERED = 1 << 16
_FIRST_NODES = 1 << 14
_FIRST_BYTES = 1 << 18


class Registry:
    """Added nodes are numbered in the order of their arrival, whatever their kind."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._stored = [snapshot.nodes_of(kind) for kind in snapshot.kinds]
        self.first_added = len(snapshot.arrays["id_offsets"])
        self.added: list[dict[str, int]] = [{} for _ in snapshot.kinds]
        """By kind, the node of each added id."""
        self.removed: set[int] = set()
        """The reviews that were removed."""
        self._found: list[dict[str, int]] = [{} for _ in snapshot.kinds]
        self._ids: list[str] = []
        self._kinds: list[int] = []
        self._written = 0
        self._allocate(_FIRST_NODES, _FIRST_BYTES)
        self._id_offsets[self.first_added] = len(snapshot.arrays["id_bytes"])

    def node_of(self, node_id: str, kind: int) -> int:
        """Return the node that has or had this id, or `UNKNOWN`."""
        node = self.added[kind].get(node_id) or self._found[kind].get(node_id)
        if node is None:
            node = self._snapshot.index.find(node_id, self._stored[kind])
            # Events name the same reviewers and products again and again.
            if node != UNKNOWN and kind != REVIEW and len(self._found[kind]) < _MOST_REMEMBERED:
                self._found[kind][node_id] = node
        return node

    def find(self, node_id: str, kind_name: str | None) -> int:
        """Look up a caller's id, as `Snapshot.find` does. The node may have been removed."""
        self._snapshot.nodes_of(kind_name)  # This refuses an unknown kind.
        kinds = self._snapshot.shape.kinds
        kind = kinds.index(kind_name) if kind_name else REVIEW
        node = self.node_of(node_id, kind)
        if node == UNKNOWN:
            node = self.added[kind].get(normalize("NFC", node_id), UNKNOWN)
        if node != UNKNOWN:
            return node
        problem = f"The live graph has no {kinds[kind]} with the id {quoted(node_id)}"
        for other, name in enumerate(kinds):
            node = self.node_of(node_id, other)
            if node != UNKNOWN and node not in self.removed:
                raise NotFoundError(f"{problem}. A {name} has that id; ask for the kind {name}.")
        raise NotFoundError(f"{problem}. Check the id, or ingest its review first.")

    def id_of(self, node: int) -> str:
        if node >= self.first_added:
            return self._ids[node - self.first_added]
        return self._snapshot.index.id_of(node)

    def kind_of(self, node: int) -> int:
        if node >= self.first_added:
            return self._kinds[node - self.first_added]
        return next(kind for kind, nodes in enumerate(self._stored) if node in nodes)

    def add(self, node_id: str, kind: int, *, findable: bool = True) -> int:
        """Give an id the next number. `truncate` can take back one that is not `findable`."""
        node = self.first_added + len(self._ids)
        self._ids.append(node_id)
        self._kinds.append(kind)
        if findable:
            self.added[kind][node_id] = node
        return node

    def __len__(self) -> int:
        return len(self._ids)

    def truncate(self, count: int) -> None:
        del self._ids[count:], self._kinds[count:]
        self._written = min(self._written, count)

    def for_encoder(self) -> tuple[Texts, Bytes]:
        """Return every node's id, and the kind of each node after the snapshot's."""
        if self._written < len(self._ids):
            self._write_new_ids()
        return self._for_encoder

    def _write_new_ids(self) -> None:
        texts = [node_id.encode() + b"\0" for node_id in self._ids[self._written :]]
        first, end = self.first_added + self._written, self.first_added + len(self._ids)
        offsets = list(accumulate(map(len, texts), initial=int(self._id_offsets[first])))
        if end >= len(self._id_offsets) or offsets[-1] > len(self._id_bytes):
            self._grow(offsets[-1])
        self._id_offsets[first : end + 1] = offsets
        self._id_bytes[offsets[0] : offsets[-1]] = np.frombuffer(b"".join(texts), np.uint8)
        stored = self._snapshot.node_count
        self._later_kinds[first - stored : end - stored] = self._kinds[self._written :]
        self._written = len(self._ids)

    def _grow(self, byte_end: int) -> None:
        offsets, text, kinds = self._id_offsets, self._id_bytes, self._later_kinds
        first_byte = len(self._snapshot.arrays["id_bytes"])
        self._allocate(
            max(2 * len(self._ids), len(offsets) - self.first_added),
            max(2 * (byte_end - first_byte), len(text) - first_byte),
        )
        self._id_offsets[self.first_added : len(offsets)] = offsets[self.first_added :]
        self._id_bytes[first_byte : len(text)] = text[first_byte:]
        self._later_kinds[: len(kinds)] = kinds

    def _allocate(self, nodes: int, text_bytes: int) -> None:
        snapshot, end = self._snapshot, self.first_added + nodes
        self._id_offsets = with_room(snapshot, "id_offsets", end)
        self._id_bytes = with_room(
            snapshot, "id_bytes", len(snapshot.arrays["id_bytes"]) + text_bytes
        )
        self._later_kinds = blank_array((end - snapshot.node_count,), np.uint8)
        ids = Texts(read_only(self._id_offsets), read_only(self._id_bytes))
        self._for_encoder = ids, read_only(self._later_kinds)
