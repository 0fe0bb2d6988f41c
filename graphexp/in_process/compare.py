"""Two audits side by side."""

import math
from collections.abc import Iterator

import polars as pl

from graphexp.engine.auditing.groups import share_of
from graphexp.errors import InputError
from graphexp.outputs.audit_folder import PathLike, StoredAudit, open_audit
from graphexp.v1 import audit_pb2 as pb


def compare_audits(before: PathLike | StoredAudit, after: PathLike | StoredAudit) -> pb.Comparison:
    """Which groups got better or worse, and which reviews changed verdict."""
    old, new = (a if isinstance(a, StoredAudit) else open_audit(a) for a in (before, after))
    if "review_id" not in old.rows.columns or "review_id" not in new.rows.columns:
        raise InputError("Only audits of review networks have verdicts; give two of those.")
    if old.report.options.flagged_only or new.report.options.flagged_only:
        raise InputError(
            "An audit of flagged reviews alone cannot show a changed verdict; "
            "compare audits that were made without --flagged."
        )
    earlier = old.rows.select("review_id", was_flagged="flagged", belief_before="belief")
    shared = new.rows.select("review_id", "label", "flagged", belief_after="belief").join(
        earlier, on="review_id", maintain_order="left"
    )
    changed = shared.filter(pl.col("flagged") != pl.col("was_flagged")).drop("was_flagged")
    return pb.Comparison(
        before_snapshot_id=old.report.snapshot_id,
        after_snapshot_id=new.report.snapshot_id,
        groups=_group_changes(old.report, new.report),
        shared=len(shared),
        removed=len(old.rows) - len(shared),
        added=len(new.rows) - len(shared),
        changes=[pb.VerdictChange(**row) for row in changed.iter_rows(named=True)],
    )


def _groups(report: pb.AuditReport) -> dict[tuple[str, str], pb.Group]:
    columns = [
        ("overall", [report.overall]),
        ("reviewer_degree", list(report.by_reviewer_degree)),
        ("product_degree", list(report.by_product_degree)),
        *((breakdown.column, list(breakdown.groups)) for breakdown in report.by_column),
    ]
    return {(column, group.name): group for column, groups in columns for group in groups}


def _group_changes(old: pb.AuditReport, new: pb.AuditReport) -> Iterator[pb.GroupChange]:
    labelled = old.HasField("confusion") and new.HasField("confusion")
    earlier = _groups(old)
    for (column, name), group in _groups(new).items():
        for error in ("false_negative", "false_positive") if labelled else ("flagged",):
            before, after = (
                share_of(earlier.get((column, name), pb.Group()), error),
                share_of(group, error),
            )
            if before and after:
                yield pb.GroupChange(
                    column=column,
                    name=name,
                    error=error,
                    before=before,
                    after=after,
                    difference=after.rate - before.rate,
                    direction=_direction(
                        before, after, ("better", "worse") if labelled else ("lower", "higher")
                    ),
                )


def _direction(before: pb.Share, after: pb.Share, words: tuple[str, str]) -> str:
    """Newcombe's test, from the two intervals. It ignores shared reviews, so it is cautious."""
    if before.rate == after.rate:
        return "same"
    low, high = sorted((before, after), key=lambda share: share.rate)
    margin = math.hypot(low.interval.high - low.rate, high.rate - high.interval.low)
    return words[after.rate > before.rate] if high.rate - low.rate > margin else "unclear"
