"""How much goes into a job and a queue, so that none is slow to run or large to hold."""

from graphexp.common.options import SearchOptions
from graphexp.engine.audit.targets.plan import chunk_size
from graphexp.engine.snapshot import Snapshot

_MAX_TARGETS_PER_JOB = 128
_MAX_REPLY_BYTES = 1 << 20
_EXPLAIN_JOBS_PER_CHUNK = 8  # A caller waits for an explain job, so it is shorter than a chunk.

_ATTRIBUTION_NODES = 8
_BYTES_PER_CLASS = 24  # A node's prior, belief and message.
_OTHER_BYTES_PER_NODE = 32


def job_window(live_workers: int) -> int:
    """How many jobs one audit or stream may have queued: enough that no worker runs dry."""
    return max(2 * live_workers, 4)


def explanation_bytes(snapshot: Snapshot, options: SearchOptions) -> int:
    """An estimate of one explanation's size, for ids of the snapshot's mean length."""
    in_beam_and_union = 2 * options.beam * options.size
    in_best_tree_of_each_size = options.size * (options.size // 2 + 1)
    nodes = in_beam_and_union + in_best_tree_of_each_size + _ATTRIBUTION_NODES
    id_bytes: int = snapshot.manifest["id_bytes"] // snapshot.node_count
    return nodes * (_BYTES_PER_CLASS * len(snapshot.classes) + _OTHER_BYTES_PER_NODE + id_bytes)


def targets_per_job(snapshot: Snapshot, options: SearchOptions) -> int:
    """How many targets one explain job may hold."""
    by_size = _MAX_REPLY_BYTES // explanation_bytes(snapshot, options)
    by_time = chunk_size(snapshot, options) // _EXPLAIN_JOBS_PER_CHUNK
    return max(min(_MAX_TARGETS_PER_JOB, by_size, by_time), 1)
