"""Finds the targets behind one figure of an audit's report: of a slice, a group, or all."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.common.terms import link_accounts_column
from graphexp.engine.audit.blockwise import (
    Column,
    Derived,
    audit_space,
    count_of,
    highest_rows,
    selected,
    stored,
)
from graphexp.engine.audit.grouping.dimensions import MOST_LISTED_GROUPS, MOST_SEARCHED_GROUPS
from graphexp.engine.audit.targets import own_columns
from graphexp.engine.audit.targets.campaigns import membership_of
from graphexp.engine.audit.targets.link_accounts import by_link_accounts
from graphexp.engine.audit.targets.outcomes import Outcome, as_two_classes, outcome_named
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.rows import class_names
from graphexp.engine.audit.targets.target_columns import degrees_of, grouped_by, rival_verdicts
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Indices
from graphexp.engine.snapshot.review_lists import (
    BY_BELIEF,
    REVIEWS_PER_PAGE,
    ListedReview,
    ReviewList,
    time_scores,
)
from graphexp.errors import InputError, quoted

_DEGREE_RANGE = re.compile(r"(?P<least>[0-9]{1,10})(?:(?P<open>\+)|-(?P<greatest>[0-9]{1,10}))?")


class Selection(NamedTuple):
    conditions: Sequence[tuple[str, str]] = ()
    """Each is a column and the name of one of its groups, as in the message `Condition`."""
    outcome: str = "all"
    """One of `OUTCOMES`."""
    is_breakdown: bool = False
    """Whether the groups are those of `AuditReport.by_column`, which are finer than a slice's."""
    is_outside: bool = False
    """Whether it is the targets that do not meet all the conditions."""
    in_campaigns: bool = False
    """Whether it is only the reviews that are in a campaign."""
    is_disputed: bool = False
    """Whether it is only those on which the detector that the audit compares with differs."""


def list_selection(
    plan: Plan, selection: Selection, page: int, order: str = BY_BELIEF
) -> ReviewList:
    """Returns a page of the audit's targets that are in the selection."""
    snapshot = plan.snapshot
    with audit_space(snapshot):
        targets = _selected_targets(plan, selection)
        skipped = (page - 1) * REVIEWS_PER_PAGE
        rows = highest_rows(_scores(plan, targets, order), REVIEWS_PER_PAGE, skipped)
    flag_count = count_of(Derived(plan.flagging.are_flagged, targets))
    listed = [ListedReview(**row) for row in describe(plan, targets[rows]).to_dicts()]
    return ReviewList(
        len(targets), flag_count, page, listed, snapshot.position, snapshot.id, order=order
    ).completed(snapshot)


def whole_selection(plan: Plan, selection: Selection, order: str) -> Indices:
    """Returns the targets of all its pages, in their order."""
    with audit_space(plan.snapshot):
        targets = _selected_targets(plan, selection)
        keys = Derived(np.negative, _scores(plan, targets, order))
        _keys, in_order = scratch.sorted_pairs(keys, targets)
        return scratch.by_blocks(lambda nodes: nodes.astype(np.uint32), in_order)


def _selected_targets(plan: Plan, selection: Selection) -> Indices:
    if plan.flagging.positive is None:
        raise InputError("This audit looks for no class. Run one with a positive class.")
    is_selected = _have_outcome(plan, outcome_named(selection.outcome))
    meet_each = [
        _meet(plan, column, value, is_breakdown=selection.is_breakdown)
        for column, value in selection.conditions
    ]
    if meet_each:
        meet = Derived(lambda *met: np.all(met, axis=0) != selection.is_outside, *meet_each)
        is_selected = Derived(np.logical_and, is_selected, meet)
    if selection.in_campaigns:
        is_member = membership_of(plan).is_member[: len(plan.targets)]
        is_selected = Derived(np.logical_and, is_selected, is_member)
    if selection.is_disputed:
        is_scored, by_rival = (each[: len(plan.targets)] for each in rival_verdicts(plan))
        differ = Derived(np.not_equal, Derived(plan.flagging.are_flagged, plan.targets), by_rival)
        is_selected = Derived(lambda *each: np.all(each, axis=0), is_selected, is_scored, differ)
    return selected(plan.targets, stored(is_selected))


def _scores(plan: Plan, targets: Indices, order: str) -> Column:
    """The target with the highest comes first."""
    if order == BY_BELIEF:
        return Derived(plan.flagging.scores, targets)
    return scratch.by_blocks(
        lambda some: time_scores(plan.snapshot.review_numbers("time", some), order), targets
    )


def _have_outcome(plan: Plan, outcome: Outcome) -> Derived:
    def of_block(targets: Indices) -> Flags:
        labels = as_two_classes(plan.snapshot.labels[targets], plan.flagging.positive)
        return outcome.holds_for(plan.flagging.are_flagged(targets), labels)

    return Derived(of_block, plan.targets)


def _meet(plan: Plan, column: str, value: str, *, is_breakdown: bool) -> Derived:
    snapshot = plan.snapshot
    kinds = {link_accounts_column(kind): kind for kind in snapshot.link_columns}
    if column not in (*own_columns.groupable_columns(snapshot), *plan.options.by, *kinds):
        raise InputError(f"The audit has no column {quoted(column)}. Follow a link in its report.")
    unknown = InputError(
        f"The audit has no group {quoted(value)} of {quoted(column)}. Follow a link in its report."
    )
    if column in own_columns.degree_columns(snapshot) and not is_breakdown:
        found = _DEGREE_RANGE.fullmatch(value)
        if not found:
            raise unknown
        least = int(found["least"])
        greatest = np.inf if found["open"] else int(found["greatest"] or least)
        degrees = degrees_of(plan, column)[: len(plan.targets)]
        return Derived(lambda degree: (degree >= least) & (degree <= greatest), degrees)
    most_groups = MOST_LISTED_GROUPS if is_breakdown else MOST_SEARCHED_GROUPS
    if column in kinds and column not in plan.options.by:
        dimension = by_link_accounts(plan, kinds[column])
    else:
        dimension = grouped_by(plan, column, most_groups)
    if value not in dimension.names:
        raise unknown
    present = dimension.codes[: len(plan.targets)]
    return Derived(lambda codes: codes == dimension.names.index(value), present)


def describe(plan: Plan, targets: Indices) -> pl.DataFrame:
    """Returns the fields of each one's `ListedReview` that no table holds."""
    snapshot = plan.snapshot
    columns = {
        "review_id": snapshot.ids_of(targets),
        "reviewer_id": "",
        "product_id": "",
        "reviewer_degree": snapshot.degrees(targets),
        "log_belief": plan.flagging.log_beliefs(targets),
        "flagged": plan.flagging.are_flagged(targets),
        "label": class_names(snapshot, snapshot.labels[targets]).fill_null(""),
    }
    if snapshot.is_review_network:
        reviewers, products = snapshot.linked_nodes(targets)
        columns["reviewer_id"], columns["product_id"] = map(snapshot.ids_of, (reviewers, products))
        columns["reviewer_degree"] = snapshot.degrees(reviewers)
    return pl.DataFrame(columns)
