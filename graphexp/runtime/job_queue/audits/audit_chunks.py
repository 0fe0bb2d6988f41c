"""The trees of an audit's chunk, as they are stored: in Redis, or in a file that Redis names."""

from collections.abc import Iterator

import numpy as np

from graphexp.common.threads import map_ahead
from graphexp.engine.audit.targets.tree_sums import TreeSums, reduce_trees
from graphexp.engine.graph.best_trees import BestTrees
from graphexp.engine.snapshot import Snapshot, result_files
from graphexp.runtime import migrations
from graphexp.runtime.job_queue.audits.audit_record import NODE_NUMBER, AuditRecord
from graphexp.runtime.job_queue.audits.audit_store import AuditStore, lost_part_error
from graphexp.storage import Location

_FLOAT = np.dtype("<f8")
_READ_AT_ONCE = 8  # Each read from a bucket is mostly a wait.


class AuditChunks:
    """The chunks of one audit. `root` is the store that its snapshot is served from, if any."""

    def __init__(self, record: AuditRecord, root: Location) -> None:
        self._record = record
        self._folder = record.results_name.folder_in(root)

    def move_to_store(self, chunk: int, packed: bytes) -> bytes:
        """Write a large audit's chunk to the store. Returns what Redis is to hold in its place."""
        return result_files.write_chunk(self._folder, chunk, packed)

    def trees_of(self, chunk: int, in_redis: bytes) -> BestTrees:
        packed = in_redis
        if len(in_redis) == result_files.CHECKSUM_BYTES:  # Even a single tree is longer.
            packed = result_files.read_chunk(self._folder, chunk, checksum=in_redis)
        tree_size, rows = self._record.options.search.size, len(self._record.rows_of(chunk))
        expected_bytes = rows * sum(_column_widths(tree_size).values())
        packed = migrations.current_chunk(packed, rows, expected_bytes)
        if len(packed) != expected_bytes:
            raise lost_part_error()
        return unpack_trees(packed, tree_size)

    def all_sums(self, audits: AuditStore, snapshot: Snapshot) -> Iterator[TreeSums]:
        """Yield those of each chunk in order. Only a few chunks are in memory at a time."""

        def sums_of(stored: tuple[int, bytes | None]) -> TreeSums:
            chunk, in_redis = stored
            if in_redis is None:
                raise lost_part_error()
            return reduce_trees(snapshot, self.trees_of(chunk, in_redis))

        record = self._record
        stored = ((chunk, audits.result_of(record, chunk)) for chunk in range(record.chunks))
        return map_ahead(sums_of, stored, threads=_READ_AT_ONCE)


def pack_trees(trees: BestTrees) -> bytes:
    """The columns end to end, widest first so that each is aligned."""
    columns = trees.distances, trees.nodes, trees.parents, trees.sizes, trees.proven
    return b"".join(column.tobytes() for column in columns)


def unpack_trees(packed: bytes, tree_size: int) -> BestTrees:
    """Read what `pack_trees` wrote for a search of this size. The arrays are views of `packed`."""
    bytes_per_row = _column_widths(tree_size)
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


def _column_widths(tree_size: int) -> dict[str, int]:
    """The bytes that a row takes in each column."""
    nodes = NODE_NUMBER.itemsize * tree_size
    return {"distances": 8, "nodes": nodes, "parents": tree_size, "sizes": 1, "proven": 1}
