"""An audit and its chunks, as Redis stores them."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from graphexp.common.audit_options import AuditOptions
from graphexp.engine.audit.targets.plan import Plan, chunk_size
from graphexp.engine.audit.targets.removed import removed_rows
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.snapshot.result_files import ResultsName
from graphexp.errors import SnapshotError
from graphexp.runtime import migrations
from graphexp.runtime.job_queue.connection.script import Argument
from graphexp.v1 import audit_pb2 as pb

AUDIT_VERSION = 3
"""Of an audit's record and its chunks."""

AUDIT_ID = "[0-9a-f]{24}"
NODE_NUMBER = np.dtype("<u4")
TARGETS_ARE_LISTED = -1
"""In place of the first target, where the targets have gaps and so are stored as a list."""
TARGETS_FOLLOW_FROM_OPTIONS = -2
"""The same in a large audit without ids. Whoever needs its targets plans it again."""


@dataclass(frozen=True, kw_only=True)
class AuditRecord:
    """An audit's hash in Redis. The message `Audit` describes the fields that it shares.

    One that is read from disk has only the fields without a default, and `rows_expired`.
    """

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
    first_target: int = 0
    """The node number from which the targets are consecutive, or a negative constant above."""
    chunk_size: int = 0
    chunks: int = 0
    completed: int
    """The number of targets whose trees are stored."""
    submitted_us: int
    ttl: int = 0
    expires_at: float
    request_id: str
    error: str = ""
    report: bytes = b""
    position: int
    is_pinning: bool = False
    """Whether its snapshot is still to be made. Until then, it has no targets."""
    is_large: bool = False
    """Whether its chunks go to the snapshot store, from each worker that can write there."""
    rows_expired: bool = False

    @classmethod
    def parse(cls, audit_id: str, stored: dict[bytes, bytes]) -> Self:
        stored = migrations.current_audit(stored)
        if int(stored[b"version"]) > AUDIT_VERSION:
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
            submitted_us=int(stored[b"submitted_us"]),
            ttl=int(stored.get(b"ttl", 0)),
            expires_at=float(stored.get(b"expires_at", 0)),
            request_id=stored[b"request_id"].decode(),
            error=stored.get(b"error", b"").decode(),
            report=stored.get(b"report", b""),
            position=int(stored[b"position"]),
            is_pinning=b"pinning" in stored,
            is_large=stored[b"large"] == b"1",
        )

    @property
    def is_open(self) -> bool:
        return self.state in ("QUEUED", "RUNNING")

    @property
    def submitted_at(self) -> float:
        return self.submitted_us / 1e6

    @property
    def results_name(self) -> ResultsName:
        return ResultsName(self.id, self.submitted_us, self.ttl)

    def rows_of(self, chunk: int) -> range:
        return range(chunk * self.chunk_size, min((chunk + 1) * self.chunk_size, self.targets))

    def to_proto(self, *, live_workers: int, report: pb.AuditReport | None = None) -> pb.Audit:
        return pb.Audit(
            audit_id=self.id,
            snapshot_id=self.snapshot_id,
            state=pb.AuditState.Value(f"AUDIT_STATE_{self.state}"),
            targets=self.targets,
            completed=self.completed,
            submitted_at=self.submitted_at,
            expires_at=self.expires_at,
            error=self.error if self.state == "FAILED" else "",
            report=report,
            live_workers=live_workers,
            position=self.position,
            rows_expired=self.rows_expired,
        )


class PinRequest(NamedTuple):
    """An audit of the live graph, which a worker will plan."""

    options: AuditOptions
    position: int


def stored_form(plan: Plan | PinRequest, *, is_large: bool) -> tuple[dict[str, Argument], bytes]:
    """The fields of an audit's record that follow from its plan, and its listed targets if any.

    Until an audit is planned, those are its ids, as JSON.
    """
    options = plan.options
    fields: dict[str, Argument] = {
        "version": AUDIT_VERSION,
        "large": int(is_large),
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
    first, listed = TARGETS_ARE_LISTED, b""
    if options.ids is not None and (plan.removed.height or plan.unscored):
        listed = np.concatenate([targets, *_other_listed(plan)]).astype(NODE_NUMBER).tobytes()
    elif consecutive:
        first = int(targets[0])
    elif is_large and options.ids is None:
        first = TARGETS_FOLLOW_FROM_OPTIONS
    else:
        listed = targets.astype(NODE_NUMBER).tobytes()
    targets_per_chunk = chunk_size(plan.snapshot, options.search)
    fields |= {
        "snapshot": plan.snapshot.id,
        "position": plan.snapshot.position,
        "threshold": plan.threshold,
        "targets": len(targets),
        "first": first,
        "chunk_size": targets_per_chunk,
        "chunks": math.ceil(len(targets) / targets_per_chunk),
    }
    return fields, listed


def _other_listed(plan: Plan) -> Iterator[Indices]:
    """Yield the removed reviews' rows, and the unscored nodes, counted on from all such rows."""
    yield plan.removed["_row"].to_numpy()
    if plan.unscored:
        yield plan.unscored.removed["_row"].to_numpy()
        yield plan.unscored.targets + np.uint32(removed_rows(plan.flagging).height)
