"""Applies events to the overlay, and reports the verdicts that each one changes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.explain.encoding.reviews import rule_for_degree
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.shape import PRODUCT_LINK, REVIEWER_LINK
from graphexp.engine.graph.view import NODE_SHIFT, bucket_of
from graphexp.engine.jit import inline, kernel, pasted, routine
from graphexp.engine.live.overlay.arrival import (
    MOST_REVIEWS_OF_REVIEWER,
    follow_features,
    give_linked_prior,
    give_review_prior,
)
from graphexp.engine.live.overlay.propagation import (
    mark_moved,
    override_prior,
    send,
    send_all,
    work_off_queue,
)
from graphexp.engine.live.overlay.records import (
    NONE,
    Overlay,
    Record,
    current_degree,
    edge_of,
    first_cursor,
    has_review,
    is_present,
    log_odds_of,
    log_probability,
    message_to_review,
    place_of,
    record_at,
    record_of,
    take_review,
)

# Archived events are replayed with these budgets, so a change would alter answers once served.
STEPS_PER_EVENT = 1024
STEPS_PER_SETTLE = 16_384
RECORDS_PER_LINK = STEPS_PER_SETTLE + MOST_REVIEWS_OF_REVIEWER
"""An event makes at most this many records for each kind of link.

A step makes one for a review and for each of its other linked nodes. New priors make the rest.
"""

ADD, REMOVE, SETTLE, OVERRIDE = range(4)

EVENT = np.dtype(
    [
        ("kind", "i8"),
        ("node", "i8"),
        ("cause", "i8"),  # These two pass on to each change of verdict that follows.
        ("cause_kind", "i8"),
        ("prior", "f8"),  # Of an `ADD`, the given one or NaN. Of an `OVERRIDE`, that field.
        ("shift", "f8"),
        ("rating", "f8"),
        ("day", "f8"),
    ]
)
"""One caller's event may take several: its own, and an `OVERRIDE` for each prior that it sets."""
EVENT_LINK = np.dtype([("node", "i8"), ("prior", "f8"), ("forced_prior", "f8"), ("shift", "f8")])
"""A node, or `NONE` where the review has no such link; its given prior; and its `Override`."""
OUTCOME = np.dtype(
    [
        ("reviewer", "i8"),
        ("product", "i8"),
        ("reviewer_degree", "i8"),
        ("steps", "i8"),
        ("log_belief", "f8"),  # The review's, in spam, after the event.
        ("flagged", "?"),  # The review's verdict after the event, or for a removal just before.
    ],
    align=True,
)
CHANGE = np.dtype(
    [
        ("event", "i8"),  # Its index among the events.
        ("review", "i8"),
        ("belief", "f8"),
        ("cause", "i8"),
        ("cause_kind", "u1"),
        ("flagged", "?"),
    ],
    align=True,
)


class Events(NamedTuple):
    """Events as the kernel takes them. Each array has a row for each."""

    rows: NDArray[np.void]
    """Of `EVENT`."""
    links: NDArray[np.void]
    """(events, kinds of link) of `EVENT_LINK`."""
    columns: Floats
    """(events, columns): the values in the own columns of a learned prior."""
    outcomes: NDArray[np.void]
    """Of `OUTCOME`, for the kernel to fill."""


@kernel
def apply_events(
    overlay: Overlay, events: Events, first: int, changes: NDArray[np.void]
) -> tuple[int, int]:
    """Apply the events from `first` on, while the overlay and `changes` have room for one more.

    A review that is added must be new, and one that is removed must be present. Returns the index
    of the first event that is left, and the number of changes.
    """
    state, change_count = overlay.state[0], 0
    most_records = RECORDS_PER_LINK * overlay.edges.shape[1]
    for index in range(first, len(events.rows)):
        free_records = len(overlay.records) - (state.next_row - state.first_row)
        if min(free_records, len(changes) - change_count) < most_records:
            return index, change_count
        event = events.rows[index]
        state.cause, state.cause_kind, state.is_urgent = event.cause, event.cause_kind, True
        if event.kind == SETTLE:
            events.outcomes[index].steps = work_off_queue(overlay, STEPS_PER_SETTLE)
        elif event.kind == OVERRIDE:
            override_prior(overlay, record_of(overlay, event.node), event.prior, event.shift)
            events.outcomes[index].steps = work_off_queue(overlay, STEPS_PER_EVENT)
        else:
            _apply_event(overlay, events, index)
        change_count = _report_changes(overlay, index, changes, change_count)
    return len(events.rows), change_count


@routine
def _apply_event(overlay: Overlay, events: Events, index: int) -> None:
    event, outcome = events.rows[index], events.outcomes[index]
    review = record_of(overlay, event.node)
    if event.kind == ADD:
        _add(overlay, review, event, events.links[index], events.columns[index])
    else:
        _remove(overlay, review)
    edges = overlay.edges[place_of(overlay, review)]
    reviewer = record_of(overlay, edges[REVIEWER_LINK].linked)
    _follow_group(overlay, reviewer, reviewer.degree + (-1 if event.kind == ADD else 1))
    mark_moved(overlay, review)
    outcome.steps = work_off_queue(overlay, STEPS_PER_EVENT)
    outcome.log_belief = log_probability(log_odds_of(overlay, review))
    outcome.flagged = review.was_flagged if review.is_removed else _is_flagged(overlay, review)
    outcome.reviewer, outcome.product = reviewer.node, edges[PRODUCT_LINK].linked
    outcome.reviewer_degree = reviewer.degree


@pasted
def _add(
    overlay: Overlay, review: Record, event: Record, links: NDArray[np.void], columns: Floats
) -> None:
    review.is_review, review.rating, review.day = True, event.rating, event.day
    for link in range(len(links)):
        if links[link].node != NONE:
            _link(overlay, review, record_of(overlay, links[link].node), link, links[link])
    for edge in overlay.edges[place_of(overlay, review)]:
        if edge.linked != NONE:
            follow_features(overlay, record_of(overlay, edge.linked), review.node)
    give_review_prior(overlay, review, event.prior, columns)
    for edge in overlay.edges[place_of(overlay, review)]:
        if edge.linked != NONE:
            edge.incoming = message_to_review(overlay, record_of(overlay, edge.linked), edge)
    send_all(overlay, review)


@inline
def _link(overlay: Overlay, review: Record, linked: Record, link: int, given: Record) -> None:
    """Make a new review one of a linked node's. The given prior counts only if it is the first."""
    if linked.listed == 0:  # The node is new, and not one whose reviews were all removed.
        linked.link = link
        give_linked_prior(overlay, linked, math.nan)
    if linked.degree == 0:
        linked.total, linked.rating_sum, linked.first_day = 0.0, 0.0, math.inf
        if not math.isnan(given.prior):
            give_linked_prior(overlay, linked, given.prior)
    override_prior(overlay, linked, given.forced_prior, given.shift)
    edge = edge_of(overlay, review, link)
    edge.linked, edge.added_before = linked.node, linked.last_added
    linked.last_added = review.node
    review.degree += 1
    linked.degree += 1
    linked.listed += 1
    if link == PRODUCT_LINK:
        _count_rating(linked, review, 1)
        if review.day < linked.first_day:
            linked.first_day = review.day


@pasted
def _follow_group(overlay: Overlay, reviewer: Record, degree_before: int) -> None:
    """If an account now has another threshold, have all its verdicts looked at."""
    rule_before = rule_for_degree(overlay.flag_rules, degree_before)
    if rule_for_degree(overlay.flag_rules, reviewer.degree).min_degree == rule_before.min_degree:
        return
    cursor = first_cursor(overlay, reviewer)
    while has_review(overlay, reviewer, cursor):
        node, cursor = take_review(overlay, reviewer, cursor)
        if is_present(overlay, node):
            mark_moved(overlay, record_of(overlay, node))


@pasted
def _remove(overlay: Overlay, review: Record) -> None:
    review.is_removed, edges = True, overlay.edges[place_of(overlay, review)]
    _count_rating(record_of(overlay, edges[PRODUCT_LINK].linked), review, -1)
    for link in range(len(edges)):
        if edges[link].linked != NONE:
            linked = record_of(overlay, edges[link].linked)
            linked.degree -= 1
            send(overlay, review, link)
            follow_features(overlay, linked, review.node)


@inline
def _count_rating(product: Record, review: Record, times: int) -> None:
    if not math.isnan(review.rating):
        product.rating_sum += times * review.rating
        product.rated += times


@inline
def _is_flagged(overlay: Overlay, review: Record) -> bool:
    if review.is_removed:
        return False
    rule = overlay.flag_rules[0]
    if rule.min_degree:  # The thresholds are by group.
        degree = current_degree(overlay, edge_of(overlay, review, REVIEWER_LINK).linked)
        rule = rule_for_degree(overlay.flag_rules, degree)
    return log_probability(log_odds_of(overlay, review)) >= rule.log_cutoff


@routine
def _report_changes(overlay: Overlay, event: int, changes: NDArray[np.void], count: int) -> int:
    """Add the moved reviews whose verdict is not what it was, and return the new count."""
    state = overlay.state[0]
    while state.first_moved != NONE:
        review = record_at(overlay, state.first_moved)
        state.first_moved, review.has_moved = review.next_moved, False
        if _is_flagged(overlay, review) != review.was_flagged:
            review.was_flagged = not review.was_flagged
            change = changes[count]
            change.event, change.review, change.flagged = event, review.node, review.was_flagged
            change.cause, change.cause_kind = review.cause, review.cause_kind
            change.belief = math.exp(log_probability(log_odds_of(overlay, review)))
            count += 1
    return count


@kernel
def index_records(overlay: Overlay) -> None:
    """Fill an empty table of changed rows from the records."""
    state = overlay.state[0]
    for row in range(state.first_row, state.next_row):
        _point_to(overlay, record_at(overlay, row).node, row)


@kernel
def forget_trial(overlay: Overlay) -> None:
    """Take a trial's records out of the table. Newest first, that leaves no hole in a probe."""
    state = overlay.state[0]
    for row in range(state.next_row - 1, state.first_writable_row - 1, -1):
        record = record_at(overlay, row)
        _point_to(overlay, record.node, record.earlier_row)


@inline
def _point_to(overlay: Overlay, node: int, row: int) -> None:
    entry = node << NODE_SHIFT | row
    overlay.changed_rows[bucket_of(overlay.changed_rows, node)] = NONE if row == NONE else entry
