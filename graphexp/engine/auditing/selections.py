"""Finds the targets behind one figure of an audit's report: of a slice, a group, or all."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.auditing import columns
from graphexp.engine.auditing.dimensions import MOST_LISTED_GROUPS, MOST_SEARCHED_GROUPS, by_values
from graphexp.engine.auditing.facts import NO_CLASS
from graphexp.engine.auditing.plan import Plan
from graphexp.engine.model.arrays import Flags, Indices
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.review_lists import ListedReview, ReviewList, places_on_page
from graphexp.errors import InputError, quoted

OUTCOMES = ("all", "false_negative", "false_positive", "flagged")

_DEGREE_RANGE = re.compile(r"(?P<least>[0-9]{1,10})(?:(?P<open>\+)|-(?P<greatest>[0-9]{1,10}))?")


class Selection(NamedTuple):
    conditions: Sequence[tuple[str, str]] = ()
    """Each is a column and the name of one of its groups, as in the message `Condition`."""
    outcome: str = "all"
    """One of `OUTCOMES`."""
    is_breakdown: bool = False
    """Whether the groups are those of `AuditReport.by_column`, which are finer than a slice's."""


def list_selection(plan: Plan, selection: Selection, page: int) -> ReviewList:
    """Returns a page of the audit's targets that are in the selection, the highest belief first."""
    flagging, snapshot = plan.flagging, plan.snapshot
    if flagging.positive is None:
        raise InputError("This audit looks for no class. Run one with a positive class.")
    all_flagged = flagging.are_flagged(plan.targets)
    is_selected = _have_outcome(plan, all_flagged, selection.outcome)
    for column, value in selection.conditions:
        is_selected = is_selected & _meet(plan, column, value, is_breakdown=selection.is_breakdown)
    targets, flagged = plan.targets[is_selected], all_flagged[is_selected]
    log_beliefs = flagging.log_beliefs(targets)
    listed = [
        _describe(snapshot, targets[place : place + 1], log_beliefs[place], flagged[place])
        for place in places_on_page(log_beliefs, page)
    ]
    return ReviewList(len(targets), int(flagged.sum()), page, listed, snapshot.position)


def _have_outcome(plan: Plan, flagged: Flags, outcome: str) -> Flags:
    if outcome not in OUTCOMES:
        raise InputError(f"The outcome is {quoted(outcome)}; choose {', '.join(OUTCOMES)}.")
    labels = plan.snapshot.labels[plan.targets]
    is_positive = labels == plan.flagging.positive
    if outcome == "false_negative":
        return is_positive & ~flagged
    if outcome == "false_positive":
        return ~is_positive & (labels != NO_CLASS) & flagged
    return flagged if outcome == "flagged" else np.ones_like(flagged)


def _meet(plan: Plan, column: str, value: str, *, is_breakdown: bool) -> Flags:
    snapshot = plan.snapshot
    if column not in columns.groupable_columns(snapshot):
        raise InputError(f"The audit has no column {quoted(column)}. Follow a link in its report.")
    unknown = InputError(
        f"The audit has no group {quoted(value)} of {quoted(column)}. Follow a link in its report."
    )
    degrees = _degrees(snapshot, column, plan.targets)
    if degrees is not None and not is_breakdown:
        found = _DEGREE_RANGE.fullmatch(value)
        if not found:
            raise unknown
        least = int(found["least"])
        greatest = np.inf if found["open"] else int(found["greatest"] or least)
        return (degrees >= least) & (degrees <= greatest)
    if degrees is None:
        values = columns.column_values(snapshot, column, plan.targets)
    else:
        values = pl.Series(column, degrees)
    dimension = by_values(values, MOST_LISTED_GROUPS if is_breakdown else MOST_SEARCHED_GROUPS)
    if value not in dimension.names:
        raise unknown
    return dimension.codes == dimension.names.index(value)


def _degrees(snapshot: Snapshot, column: str, targets: Indices) -> Indices | None:
    """Returns None if the column is not a degree."""
    if not snapshot.is_review_network:
        return snapshot.degrees(targets) if column == columns.NODE_DEGREE_COLUMN else None
    if column not in columns.DEGREE_COLUMNS:
        return None
    return snapshot.degrees(snapshot.linked_nodes(targets)[columns.DEGREE_COLUMNS.index(column)])


def _describe(
    snapshot: Snapshot, target: Indices, log_belief: float, flagged: bool
) -> ListedReview:
    """`target` is an array of one node."""
    id_of, label = snapshot.index.id_of, snapshot.labels.item(target.item())
    reviewer_id, product_id, degree = "", "", snapshot.degrees(target)
    if snapshot.is_review_network:
        reviewer, product = snapshot.linked_nodes(target)
        reviewer_id, product_id = id_of(reviewer.item()), id_of(product.item())
        degree = snapshot.degrees(reviewer)
    return ListedReview(
        review_id=id_of(target.item()),
        reviewer_id=reviewer_id,
        product_id=product_id,
        reviewer_degree=degree.item(),
        log_belief=float(log_belief),
        flagged=bool(flagged),
        label="" if label == NO_CLASS else snapshot.classes[label],
    )
