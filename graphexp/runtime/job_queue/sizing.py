"""How much goes into one explain job, so that none is slow to run or large to hold."""

from graphexp.common.options import SearchOptions
from graphexp.engine.auditing.plan import chunk_size
from graphexp.engine.snapshot import Snapshot

_MOST_TARGETS = 128
_MOST_BYTES = 1 << 20


def explanation_bytes(snapshot: Snapshot, options: SearchOptions) -> int:
    """Roughly, for ids of the snapshot's mean length."""
    nodes = options.size * (2 * options.beam + options.size // 2 + 1) + 8
    id_bytes: int = snapshot.manifest["id_bytes"] // snapshot.node_count
    return nodes * (24 * len(snapshot.classes) + 32 + id_bytes)


def targets_per_job(snapshot: Snapshot, options: SearchOptions) -> int:
    by_bytes = _MOST_BYTES // explanation_bytes(snapshot, options)
    return max(min(_MOST_TARGETS, by_bytes, chunk_size(snapshot, options) // 8), 1)
