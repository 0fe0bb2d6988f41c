"""An audit and its chunks, as Redis stores them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from graphexp.common.options import AuditOptions
from graphexp.engine.model.best_trees import BestTrees
from graphexp.errors import SnapshotError
from graphexp.runtime.job_queue.keys import JOB_VERSION
from graphexp.v1 import audit_pb2 as pb


@dataclass(frozen=True)
class AuditRecord:
    id: str
    state: str
    """QUEUED, RUNNING, SUCCEEDED, FAILED or CANCELLED."""
    snapshot_id: str
    options: AuditOptions
    """Without the ids, which are stored as node numbers."""
    from_ids: bool
    threshold: float
    targets: int
    first: int
    """The first target where they are consecutive nodes; -1 where they are listed."""
    chunk_size: int
    chunks: int
    completed: int
    submitted_at: float
    expires_at: float
    request_id: str
    error: str
    report: bytes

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
            first=int(stored[b"first"]),
            chunk_size=int(stored[b"chunk_size"]),
            chunks=int(stored[b"chunks"]),
            completed=int(stored[b"completed"]),
            submitted_at=int(stored[b"submitted_us"]) / 1e6,
            expires_at=float(stored.get(b"expires_at", 0)),
            request_id=stored[b"request_id"].decode(),
            error=stored.get(b"error", b"").decode(),
            report=stored.get(b"report", b""),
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
        )


def pack_chunk(trees: BestTrees) -> bytes:
    """The columns end to end, widest first so that each is aligned."""
    columns = trees.distances, trees.nodes, trees.parents, trees.sizes, trees.proven
    return b"".join(column.tobytes() for column in columns)


def unpack_chunk(data: bytes, size: int) -> BestTrees:
    rows = len(data) // (10 + 5 * size)
    ends = rows * np.cumsum([8, 4 * size, size, 1])
    distances, nodes, parents, sizes, proven = np.split(np.frombuffer(data, np.uint8), ends)
    return BestTrees(
        nodes.view("<u4").reshape(rows, size),
        parents.reshape(rows, size),
        sizes,
        distances.view("<f8"),
        proven.view(np.bool_),
    )
