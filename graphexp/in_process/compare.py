"""Compares two audits: their rates group by group, and their verdicts review by review."""

import math
from collections.abc import Iterator

import polars as pl

from graphexp.common.shares import direction_of, has_weighted_rates, share_of
from graphexp.engine.audit.statistics.pairing import PairedRows
from graphexp.errors import InputError, quoted
from graphexp.outputs.audit.rates import breakdowns, tells_error_rates
from graphexp.outputs.audit_folder import PathLike, StoredAudit, open_audit
from graphexp.v1 import audit_pb2 as pb

_PAIRED_COLUMNS = ("overall", "reviewer_degree", "product_degree")


def compare_audits(before: PathLike | StoredAudit, after: PathLike | StoredAudit) -> pb.Comparison:
    """Find which groups got better or worse, and which reviews changed verdict.

    Args:
        before: The first audit: the folder that it was written to, or what `open_audit` returned.
        after: The second audit, in either form. It may be of another snapshot.

    Returns:
        The change in each rate that both audits have, and the reviews whose verdict changed. The
        rates are the error rates if both audits can tell them. Otherwise they are the flag rates,
        and the precision if both have it.

    Raises:
        InputError: An audit cannot be read, has no verdicts, or covers only the flagged reviews.
            Or the two look for different classes.
    """
    old, new = (
        each if isinstance(each, StoredAudit) else open_audit(each) for each in (before, after)
    )
    positive = _shared_positive_class(old, new)
    if old.report.options.flagged_only or new.report.options.flagged_only:
        raise InputError(
            "An audit of flagged reviews alone cannot show a changed verdict; "
            "compare audits that were made without --flagged."
        )
    ids, belief = ("node_id", "positive_belief") if positive else ("review_id", "belief")
    old_rows = old.rows.select(review_id=ids, was_flagged="flagged", belief_before=belief)
    new_rows = new.rows.select("label", "flagged", review_id=ids, belief_after=belief)
    shared = new_rows.join(old_rows, on="review_id", maintain_order="left")
    changed = shared.filter(pl.col("flagged") != pl.col("was_flagged")).drop("was_flagged")
    return pb.Comparison(
        before_snapshot_id=old.report.snapshot_id,
        after_snapshot_id=new.report.snapshot_id,
        groups=_group_changes(old, new),
        shared=len(shared),
        removed=len(old.rows) - len(shared),
        added=len(new.rows) - len(shared),
        changes=[pb.VerdictChange(**row) for row in changed.iter_rows(named=True)],
        positive=positive,
    )


def _shared_positive_class(old: StoredAudit, new: StoredAudit) -> str:
    """Returns the class that two audits of nodes look for, or an empty string for reviews."""
    if "flagged" not in old.rows.columns or "flagged" not in new.rows.columns:
        raise InputError(
            "Only audits of review networks, and those made with --positive, have verdicts to "
            "compare. Run the audit again with --positive CLASS."
        )
    before, after = (
        audit.report.options.positive if "node_id" in audit.rows.columns else ""
        for audit in (old, new)
    )
    if before != after:
        first, second = (quoted(name) if name else "spam reviews" for name in (before, after))
        raise InputError(
            f"The first audit looks for {first} and the second for {second}; give two audits that "
            "look for the same."
        )
    return before


def _groups_by_column_and_name(report: pb.AuditReport) -> dict[tuple[str, str], pb.Group]:
    groups = {("overall", report.overall.name): report.overall}
    for breakdown in breakdowns(report):
        groups |= {(breakdown.column, group.name): group for group in breakdown.groups}
    return groups


def _group_changes(old_audit: StoredAudit, new_audit: StoredAudit) -> Iterator[pb.GroupChange]:
    old, new = old_audit.report, new_audit.report
    # The rows hold no weights, no removed reviews and none of the user's columns.
    can_pair = "review_id" in old_audit.rows.columns and not any(
        has_weighted_rates(report) or report.removed for report in (old, new)
    )
    paired = PairedRows(old_audit.rows, new_audit.rows)
    rate_names = ("precision", "flagged")
    if tells_error_rates(old) and tells_error_rates(new):
        rate_names = ("false_negative", "false_positive")
    old_groups = _groups_by_column_and_name(old)
    for (column, name), new_group in _groups_by_column_and_name(new).items():
        old_group = old_groups.get((column, name))
        if old_group is None:
            continue
        for rate_name in rate_names:
            before, after = share_of(old_group, rate_name), share_of(new_group, rate_name)
            if before.HasField("rate") and after.HasField("rate"):
                is_clear = _intervals_are_apart(before, after)
                if not is_clear and can_pair and column in _PAIRED_COLUMNS:
                    groups = _rows_of_group(column, old_group), _rows_of_group(column, new_group)
                    is_clear = before.rate != after.rate and paired.clearly_differ(
                        rate_name, groups
                    )
                yield pb.GroupChange(
                    column=column,
                    name=name,
                    error=rate_name,
                    before=before,
                    after=after,
                    difference=after.rate - before.rate,
                    direction=_direction(before, after, rate_name, is_clear=is_clear),
                )


def _rows_of_group(column: str, group: pb.Group) -> pl.Expr:
    if column == "overall":
        return pl.lit(True)
    return pl.col(column).is_between(group.min_degree, group.max_degree)


def _direction(before: pb.Share, after: pb.Share, rate_name: str, *, is_clear: bool) -> str:
    if before.rate == after.rate:
        return "same"
    return direction_of(rate_name, after.rate - before.rate) if is_clear else "unclear"


def _intervals_are_apart(first: pb.Share, second: pb.Share) -> bool:
    """Applies Newcombe's test to the two intervals. It ignores shared reviews, so is cautious."""
    lower, higher = sorted((first, second), key=lambda share: share.rate)
    radius = math.hypot(lower.interval.high - lower.rate, higher.rate - higher.interval.low)
    return higher.rate - lower.rate > radius
