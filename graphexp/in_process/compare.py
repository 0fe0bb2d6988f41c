"""Compares two audits: their rates group by group, and their verdicts review by review."""

import math
from collections.abc import Iterator

import polars as pl

from graphexp.engine.auditing.groups import share_of
from graphexp.errors import InputError
from graphexp.outputs.audit_folder import PathLike, StoredAudit, open_audit
from graphexp.v1 import audit_pb2 as pb


def compare_audits(before: PathLike | StoredAudit, after: PathLike | StoredAudit) -> pb.Comparison:
    """Find which groups got better or worse, and which reviews changed verdict.

    Args:
        before: The first audit: the folder that it was written to, or what `open_audit` returned.
        after: The second audit, in either form. It may be of another snapshot.

    Returns:
        The change in each rate that both audits have, and the reviews whose verdict changed. The
        rates are the error rates if both audits have labels, and otherwise the flag rates.

    Raises:
        InputError: An audit cannot be read, is not of a review network, or covers only the flagged
            reviews.
    """
    old, new = _opened(before), _opened(after)
    if "review_id" not in old.rows.columns or "review_id" not in new.rows.columns:
        raise InputError(
            "Only audits of review networks have verdicts to compare; give two such audits."
        )
    if old.report.options.flagged_only or new.report.options.flagged_only:
        raise InputError(
            "An audit of flagged reviews alone cannot show a changed verdict; "
            "compare audits that were made without --flagged."
        )
    old_rows = old.rows.select("review_id", was_flagged="flagged", belief_before="belief")
    new_rows = new.rows.select("review_id", "label", "flagged", belief_after="belief")
    shared = new_rows.join(old_rows, on="review_id", maintain_order="left")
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


def _opened(audit: PathLike | StoredAudit) -> StoredAudit:
    return audit if isinstance(audit, StoredAudit) else open_audit(audit)


def _groups_by_column_and_name(report: pb.AuditReport) -> dict[tuple[str, str], pb.Group]:
    breakdowns = [
        pb.Breakdown(column="overall", groups=[report.overall]),
        pb.Breakdown(column="reviewer_degree", groups=report.by_reviewer_degree),
        pb.Breakdown(column="product_degree", groups=report.by_product_degree),
        *report.by_column,
    ]
    groups = {}
    for breakdown in breakdowns:
        for group in breakdown.groups:
            groups[breakdown.column, group.name] = group
    return groups


def _group_changes(old: pb.AuditReport, new: pb.AuditReport) -> Iterator[pb.GroupChange]:
    both_labelled = old.HasField("confusion") and new.HasField("confusion")
    rate_names = ("false_negative", "false_positive") if both_labelled else ("flagged",)
    old_groups = _groups_by_column_and_name(old)
    for (column, name), new_group in _groups_by_column_and_name(new).items():
        old_group = old_groups.get((column, name))
        if old_group is None:
            continue
        for rate_name in rate_names:
            before, after = share_of(old_group, rate_name), share_of(new_group, rate_name)
            if before and after:
                yield pb.GroupChange(
                    column=column,
                    name=name,
                    error=rate_name,
                    before=before,
                    after=after,
                    difference=after.rate - before.rate,
                    direction=_direction(before, after, is_error_rate=both_labelled),
                )


def _direction(before: pb.Share, after: pb.Share, *, is_error_rate: bool) -> str:
    if before.rate == after.rate:
        return "same"
    if not _clearly_differ(before, after):
        return "unclear"
    if after.rate > before.rate:
        return "worse" if is_error_rate else "higher"
    return "better" if is_error_rate else "lower"


def _clearly_differ(first: pb.Share, second: pb.Share) -> bool:
    """Applies Newcombe's test to the two intervals. It ignores shared reviews, so is cautious."""
    low, high = sorted((first, second), key=lambda share: share.rate)
    margin = math.hypot(low.interval.high - low.rate, high.rate - high.interval.low)
    return high.rate - low.rate > margin
