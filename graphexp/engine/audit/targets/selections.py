"""Finds the targets behind one figure of an audit's report: of a slice, a group, or all."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphexp.engine.audit.blockwise import (
    Column,
    Derived,
    audit_space,
    count_of,
    rows_where,
    selected,
    stored,
)
from graphexp.engine.audit.grouping.dimensions import MOST_LISTED_GROUPS, MOST_SEARCHED_GROUPS
from graphexp.engine.audit.grouping.value_groups import Values, by_values
from graphexp.engine.audit.targets import own_columns
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.removed import linked_with_degrees
from graphexp.engine.audit.targets.target_columns import NO_CLASS
from graphexp.engine.graph.arrays import Flags, Indices, Ints
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.review_lists import (
    REVIEWS_PER_PAGE,
    ListedReview,
    ReviewList,
    places_on_page,
)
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
    """Returns a page of the audit's targets that are in the selection, the highest score first."""
    flagging, snapshot = plan.flagging, plan.snapshot
    if flagging.positive is None:
        raise InputError("This audit looks for no class. Run one with a positive class.")
    with audit_space(snapshot):
        is_selected = _have_outcome(plan, selection.outcome)
        for column, value in selection.conditions:
            meet = _meet(plan, column, value, is_breakdown=selection.is_breakdown)
            is_selected = Derived(np.logical_and, is_selected, meet)
        targets = selected(plan.targets, stored(is_selected))
        on_page = targets[_places_on_page(Derived(flagging.scores, targets), page)]
    log_beliefs, flagged = flagging.log_beliefs(on_page), flagging.are_flagged(on_page)
    listed = [
        _describe(snapshot, on_page[place : place + 1], log_beliefs[place], flagged[place])
        for place in range(len(on_page))
    ]
    flag_count = count_of(Derived(flagging.are_flagged, targets))
    return ReviewList(len(targets), flag_count, page, listed, snapshot.position)


def _places_on_page(scores: Column, page: int) -> Ints:
    """As `places_on_page`, but for any page it holds no more than a block of the scores."""
    skipped, count = (page - 1) * REVIEWS_PER_PAGE, len(scores)
    if skipped >= count:
        return np.zeros(0, np.int64)
    ascending = stored(scores)
    ascending.sort()
    highest, lowest = ascending[-1 - skipped], ascending[max(count - skipped - REVIEWS_PER_PAGE, 0)]
    # Earlier pages show all that is higher, and perhaps some of what ties with this one's first.
    tied_before = skipped - (count - ascending.searchsorted(highest, "right"))
    tied = rows_where(Derived(lambda score: score == highest, scores))[tied_before:]
    between = rows_where(Derived(lambda score: (lowest < score) & (score < highest), scores))
    last = rows_where(Derived(lambda score: (score == lowest) & (lowest < highest), scores))
    rows = np.concatenate([each[:REVIEWS_PER_PAGE] for each in (tied, between, last)], dtype=int)
    return rows[places_on_page(scores[rows], page=1)]


def _have_outcome(plan: Plan, outcome: str) -> Derived:
    if outcome not in OUTCOMES:
        raise InputError(f"The outcome is {quoted(outcome)}; choose {', '.join(OUTCOMES)}.")

    def of_block(targets: Indices) -> Flags:
        labels, flagged = plan.snapshot.labels[targets], plan.flagging.are_flagged(targets)
        is_positive = labels == plan.flagging.positive
        if outcome == "false_negative":
            return is_positive & ~flagged
        if outcome == "false_positive":
            return ~is_positive & (labels != NO_CLASS) & flagged
        return flagged if outcome == "flagged" else np.ones_like(flagged)

    return Derived(of_block, plan.targets)


def _meet(plan: Plan, column: str, value: str, *, is_breakdown: bool) -> Derived:
    snapshot = plan.snapshot
    if column not in own_columns.groupable_columns(snapshot):
        raise InputError(f"The audit has no column {quoted(column)}. Follow a link in its report.")
    unknown = InputError(
        f"The audit has no group {quoted(value)} of {quoted(column)}. Follow a link in its report."
    )
    degrees = _degrees(plan, column)
    if degrees is not None and not is_breakdown:
        found = _DEGREE_RANGE.fullmatch(value)
        if not found:
            raise unknown
        least = int(found["least"])
        greatest = np.inf if found["open"] else int(found["greatest"] or least)
        return Derived(
            lambda degree: (degree >= least) & (degree <= greatest), degrees[: len(plan.targets)]
        )
    if degrees is None:
        values = own_columns.column_values(snapshot, column, plan.targets, plan.removed)
    else:
        values = Values.of_numbers(column, degrees)
    dimension = by_values(values, MOST_LISTED_GROUPS if is_breakdown else MOST_SEARCHED_GROUPS)
    if value not in dimension.names:
        raise unknown
    present = dimension.codes[: len(plan.targets)]
    return Derived(lambda codes: codes == dimension.names.index(value), present)


def _degrees(plan: Plan, column: str) -> Column | None:
    """Returns None if the column is not a degree."""
    snapshot, targets = plan.snapshot, plan.targets
    if not snapshot.is_review_network:
        return (
            Derived(snapshot.degrees, targets) if column == own_columns.NODE_DEGREE_COLUMN else None
        )
    if column not in own_columns.DEGREE_COLUMNS:
        return None
    return linked_with_degrees(snapshot, targets, plan.removed, column.removesuffix("_degree"))[1]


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
