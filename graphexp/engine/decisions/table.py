"""Decisions as rows: the snapshot's table of them, in the order in which they were taken."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Self

from graphexp.engine.graph.digests import id_digest
from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    import polars as pl

Target = tuple[str, int]
"""A node's kind, and the digest of its id."""

AFTER_ALL_TIMES = 1e12
"""A *moment* orders reviews and decisions. It is a time in Unix seconds for one from the tables
that a graph began with. For any later one, it is this plus the position at which it came."""


class DecisionRow(NamedTuple):
    """The columns of the table are these fields."""

    kind: str
    target: int
    target_id: str | None
    """None while the target is a removed review."""
    spam: bool | None
    """None withdraws the decision before."""
    reason: str
    by: str
    time: float | None
    expires: float | None
    expired: bool
    position: int
    account: int | None = None
    """The digest of a decided review's account. None until that review has come."""
    is_unlogged: bool = False
    """Whether only a build has brought it to a live graph, so that a rollback takes it away."""
    time_is_assumed: bool = False
    """Whether its table gave none. Such a time orders it, and is never shown as its date."""

    @classmethod
    def of_event(cls, decision: pb.Decision, position: int) -> Self:
        return cls(
            kind=decision.kind or "review",
            target=id_digest(decision.target_id),
            target_id=decision.target_id,
            spam=decision.spam if decision.HasField("spam") else None,
            reason=decision.reason,
            by=decision.by,
            time=decision.time if decision.HasField("time") else None,
            expires=decision.expires if decision.HasField("expires") else None,
            expired=decision.expired,
            position=position,
        )

    @property
    def is_evidence(self) -> bool:
        return self.spam is not None and not self.expired

    @property
    def moment(self) -> float:
        if self.position or self.time is None:
            return AFTER_ALL_TIMES + self.position
        return self.time

    def to_proto(self) -> pb.Decision:
        return pb.Decision(
            target_id=self.target_id or "",
            kind=self.kind,
            spam=self.spam,
            reason=self.reason,
            by=self.by,
            time=None if self.time_is_assumed else self.time,
            expires=self.expires,
            expired=self.expired,
        )


def decision_frame(rows: Iterable[DecisionRow]) -> "pl.DataFrame":
    import polars as pl  # An explain on a graph without decisions must not load it.

    types = {
        "kind": pl.String,
        "target": pl.UInt64,
        "target_id": pl.String,
        "spam": pl.Boolean,
        "reason": pl.String,
        "by": pl.String,
        "time": pl.Float64,
        "expires": pl.Float64,
        "expired": pl.Boolean,
        "position": pl.Int64,
        "account": pl.UInt64,
        "is_unlogged": pl.Boolean,
        "time_is_assumed": pl.Boolean,
    }
    schema = {name: types[name] for name in DecisionRow._fields}
    return pl.DataFrame([tuple(row) for row in rows], schema, orient="row")


def last_decisions(table: "pl.DataFrame") -> "pl.DataFrame":
    """Return each target's last row, which is the one that counts."""
    return table.unique(["kind", "target"], keep="last", maintain_order=True)


def standing_rows(table: "pl.DataFrame | None") -> Iterator[DecisionRow]:
    """Yield the decisions that are evidence."""
    if table is not None:
        rows = map(DecisionRow._make, last_decisions(table).iter_rows())
        yield from (row for row in rows if row.is_evidence)
