"""An audit and its chunks, as Redis stores them."""

import json
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from graphexp.common.options import AuditOptions
from graphexp.engine.auditing.plan import Plan, chunk_size
from graphexp.engine.model.best_trees import BestTrees
from graphexp.errors import SnapshotError
from graphexp.runtime.job_queue.job import JOB_VERSION
from graphexp.runtime.job_queue.script import Argument
from graphexp.v1 import audit_pb2 as pb

NODE_NUMBER = np.dtype("<u4")
TARGETS_ARE_LISTED = -1
"""In place of the first target, where the targets have gaps and so are stored as a list."""


@dataclass(frozen=True)
class AuditRecord:
    """An audit's hash in Redis. The message `Audit` describes the fields that it shares."""

    id: str
    state: str
    """QUEUED, RUNNING, SUCCEEDED, FAILED or CANCELLED."""
    snapshot_id: str
    options: AuditOptions
    """Without the ids, which are stored as node numbers."""
    from_ids: bool
    threshold: float
    targets: int
    """Their number."""
    first_target: int
    """The node number from which the targets are consecutive, or `TARGETS_ARE_LISTED`."""
    chunk_size: int
    chunks: int
    completed: int
    """The number of targets whose trees are stored."""
    submitted_at: float
    expires_at: float
    request_id: str
    error: str
    report: bytes
    position: int
    is_pinning: bool
    """Whether its snapshot is still to be made. Until then, it has no targets."""

    @classmethod
    def parse(cls, audit_id: str, stored: dict[bytes, bytes]) -> Self:
        if int(stored[b"version"]) > JOB_VERSION:
            raise SnapshotError(f"Audit {audit_id} is in a newer format. Upgrade graphexp-audit.")
        return cls(
            id=audit_id,
            state=stored[b"state"].decode(),
            snapshot_id=stored[b"snapshot"].decode(),
            options=AuditOptions.from_proto(pb.AuditOptions.FromString(stored[b"options"])),
            from_ids=stored[b"from_ids"] == b"1",
            threshold=float(stored[b"threshold"]),
            targets=int(stored[b"targets"]),
            first_target=int(stored[b"first"]),
            chunk_size=int(stored[b"chunk_size"]),
            chunks=int(stored[b"chunks"]),
            completed=int(stored[b"completed"]),
            submitted_at=int(stored[b"submitted_us"]) / 1e6,
            expires_at=float(stored.get(b"expires_at", 0)),
            request_id=stored[b"request_id"].decode(),
            error=stored.get(b"error", b"").decode(),
            report=stored.get(b"report", b""),
            position=int(stored.get(b"position", 0)),
            is_pinning=b"pinning" in stored,
        )

    @property
    def is_open(self) -> bool:
        return self.state in ("QUEUED", "RUNNING")

    def rows_of(self, chunk: int) -> range:
        return range(chunk * self.chunk_size, min((chunk + 1) * self.chunk_size, self.targets))

    def to_proto(self, *, live_workers: int, with_report: bool = False) -> pb.Audit:
        return pb.Audit(
            audit_id=self.id,
            snapshot_id=self.snapshot_id,
            state=pb.AuditState.Value(f"AUDIT_STATE_{self.state}"),
            targets=self.targets,
            completed=self.completed,
            submitted_at=self.submitted_at,
            expires_at=self.expires_at,
            error=self.error if self.state == "FAILED" else "",
            report=pb.AuditReport.FromString(self.report) if with_report and self.report else None,
            live_workers=live_workers,
            position=self.position,
        )


class PinRequest(NamedTuple):
    """An audit of the live graph, which a worker will plan."""

    options: AuditOptions
    position: int


def stored_form(plan: Plan | PinRequest) -> tuple[dict[str, Argument], bytes]:
    """The fields of an audit's record that follow from its plan, and its listed targets if any.

    Until an audit is planned, those are its ids, as JSON.
    """
    options = plan.options
    fields: dict[str, Argument] = {
        "version": JOB_VERSION,
        "options": replace(options, ids=None).to_proto().SerializeToString(),
        "from_ids": int(options.ids is not None),
    }
    if isinstance(plan, PinRequest):
        fields |= {"snapshot": "", "position": plan.position, "pinning": 1, "chunk_size": 1}
        fields |= dict.fromkeys(("threshold", "targets", "first", "chunks"), 0)
        return fields, b"" if options.ids is None else json.dumps(list(options.ids)).encode()

    targets = plan.targets
    # Targets ascend, each once, so the two ends show whether there is a gap.
    consecutive = len(targets) > 0 and int(targets[-1]) - int(targets[0]) + 1 == len(targets)
    targets_per_chunk = chunk_size(plan.snapshot, options.search)
    fields |= {
        "snapshot": plan.snapshot.id,
        "position": plan.snapshot.position,
        "threshold": plan.threshold,
        "targets": len(targets),
        "first": int(targets[0]) if consecutive else TARGETS_ARE_LISTED,
        "chunk_size": targets_per_chunk,
        "chunks": math.ceil(len(targets) / targets_per_chunk),
    }
    return fields, b"" if consecutive else targets.astype(NODE_NUMBER).tobytes()


def pack_chunk(trees: BestTrees) -> bytes:
    """The columns end to end, widest first so that each is aligned."""
    columns = trees.distances, trees.nodes, trees.parents, trees.sizes, trees.proven
    return b"".join(column.tobytes() for column in columns)


def unpack_chunk(packed: bytes, tree_size: int) -> BestTrees:
    """Read what `pack_chunk` wrote for a search of this size. The arrays are views of `packed`."""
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
        distances=distances.view("<f8"),
        proven=proven.view(np.bool_),
    )
