"""The result of an audit's chunk, as it is stored: in Redis, or in a file that Redis names.

In an audit of version 1 it is the trees. In a large audit it is their `TreeSums` too.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from graphexp.common.threads import map_ahead
from graphexp.engine.audit.targets.tree_sums import SUM_COUNT, TreeSums, reduce_trees
from graphexp.engine.graph.best_trees import BestTrees
from graphexp.engine.snapshot import Snapshot, result_files
from graphexp.runtime.job_queue.audits.audit_record import NODE_NUMBER, AuditRecord
from graphexp.runtime.job_queue.audits.audit_store import AuditStore, lost_part_error
from graphexp.storage import Location

_FLOAT = np.dtype("<f8")
_SUMS_BYTES = SUM_COUNT * _FLOAT.itemsize
_READ_AT_ONCE = 8  # Each read from a bucket is mostly a wait.


class AuditChunks:
    """The chunks of one audit. `root` is the store that its snapshot is served from, if any."""

    def __init__(self, record: AuditRecord, root: Location) -> None:
        self._record = record
        self._folder = record.results_name.folder_in(root)

    def pack(self, snapshot: Snapshot, trees: BestTrees) -> bytes:
        if not self._record.is_large:
            return pack_trees(trees)
        sums, _, links = reduce_trees(snapshot, trees)
        return sums.astype(_FLOAT).tobytes() + pack_trees(trees) + links.tobytes()

    def move_to_store(self, chunk: int, packed: bytes) -> bytes:
        """Write a large audit's chunk to the store. Returns what Redis is to hold in its place."""
        return result_files.write_chunk(self._folder, chunk, packed)

    def trees_of(self, chunk: int, in_redis: bytes) -> BestTrees:
        return self._trees_in(chunk, self._packed(chunk, in_redis))

    def all_sums(self, audits: AuditStore, snapshot: Snapshot) -> Iterator[TreeSums]:
        """Yield those of each chunk in order. Only a few chunks are in memory at a time."""
        record = self._record
        stored = ((chunk, audits.result_of(record, chunk)) for chunk in range(record.chunks))
        return map_ahead(partial(self._sums_of, snapshot), stored, threads=_READ_AT_ONCE)

    def _sums_of(self, snapshot: Snapshot, stored: tuple[int, bytes | None]) -> TreeSums:
        chunk, in_redis = stored
        if in_redis is None:
            raise lost_part_error()
        packed = self._packed(chunk, in_redis)
        trees = self._trees_in(chunk, packed)
        if not self._record.is_large:
            return reduce_trees(snapshot, trees)
        links = np.frombuffer(packed, np.uint8)[-len(trees.sizes) :]
        return TreeSums(np.frombuffer(packed, _FLOAT, SUM_COUNT), trees.distances, links)

    def _packed(self, chunk: int, in_redis: bytes) -> bytes:
        if len(in_redis) != result_files.CHECKSUM_BYTES:  # Even a single tree is longer.
            return in_redis
        return result_files.read_chunk(self._folder, chunk, checksum=in_redis)

    def _trees_in(self, chunk: int, packed: bytes) -> BestTrees:
        record, content = self._record, memoryview(packed)
        row_count = len(record.rows_of(chunk))
        if record.is_large:
            content = content[_SUMS_BYTES:-row_count]
        trees = unpack_trees(content, record.options.search.size)
        if len(trees.sizes) != row_count:
            raise lost_part_error()
        return trees


def pack_trees(trees: BestTrees) -> bytes:
    """The columns end to end, widest first so that each is aligned."""
    columns = trees.distances, trees.nodes, trees.parents, trees.sizes, trees.proven
    return b"".join(column.tobytes() for column in columns)


def unpack_trees(packed: bytes | memoryview, tree_size: int) -> BestTrees:
    """Read what `pack_trees` wrote for a search of this size. The arrays are views of `packed`."""
    bytes_per_row = {
        "distances": 8,
        "nodes": NODE_NUMBER.itemsize * tree_size,
        "parents": tree_size,
        "sizes": 1,
        "proven": 1,
    }
    rows = len(packed) // sum(bytes_per_row.values())
    column_ends = rows * np.cumsum(list(bytes_per_row.values()))
    columns = np.split(np.frombuffer(packed, np.uint8), column_ends[:-1])
    distances, nodes, parents, sizes, proven = columns
    return BestTrees(
        nodes=nodes.view(NODE_NUMBER).reshape(rows, tree_size),
        parents=parents.reshape(rows, tree_size),
        sizes=sizes,
        distances=distances.view(_FLOAT),
        proven=proven.view(np.bool_),
    )
