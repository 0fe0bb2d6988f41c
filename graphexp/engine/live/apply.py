"""Applies events to the overlay, and reports the verdicts that each one changes."""

import math

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.detector.priors import NEUTRAL_PRIOR
from graphexp.engine.explain.encoding.reviews import rule_for_degree
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.shape import LINKS_PER_REVIEW, PRODUCT_LINK, REVIEWER_LINK
from graphexp.engine.graph.view import NODE_SHIFT, bucket_of
from graphexp.engine.jit import inline, kernel, routine
from graphexp.engine.live.arrival import (
    MOST_REVIEWS_OF_REVIEWER,
    FeatureBuffers,
    compute_review_prior,
    follow_features,
    new_feature_buffers,
)
from graphexp.engine.live.learned import (
    follow_learned_features,
    learn_review_prior,
    take_given_prior,
)
from graphexp.engine.live.overlay import (
    NONE,
    Overlay,
    Record,
    current_degree,
    first_cursor,
    has_review,
    is_present,
    log_odds_of,
    log_probability,
    message_to_review,
    record_at,
    record_of,
    set_prior,
    take_review,
)
from graphexp.engine.live.propagation import mark_moved, send, work_off_queue

# Archived events are replayed with these budgets, so a change would alter answers once served.
STEPS_PER_EVENT = 1024
STEPS_PER_SETTLE = 16_384
MOST_RECORDS_PER_EVENT = 2 * STEPS_PER_SETTLE + 2 * MOST_REVIEWS_OF_REVIEWER
"""A step makes a record for a review and for its other linked node. New priors make the rest."""

ADD, REMOVE, SETTLE = range(3)

EVENT = np.dtype(
    [
        ("kind", "i8"),
        ("review", "i8"),
        # The rest is for `ADD` only, with NaN for a value that is not given.
        ("reviewer", "i8"),
        ("product", "i8"),
        ("prior", "f8"),
        ("rating", "f8"),
        ("day", "f8"),
        ("reviewer_prior", "f8"),
        ("product_prior", "f8"),
    ]
)
OUTCOME = np.dtype(
    [
        ("reviewer", "i8"),
        ("product", "i8"),
        ("reviewer_degree", "i8"),
        ("product_degree", "i8"),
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
        ("cause_is_removal", "?"),
        ("flagged", "?"),
    ],
    align=True,
)


@kernel
def apply_events(
    overlay: Overlay,
    events: NDArray[np.void],
    columns: Floats,
    outcomes: NDArray[np.void],
    changes: NDArray[np.void],
) -> tuple[int, int]:
    """Apply events in order, for as long as the overlay and `changes` have room for one more.

    A review that is added must be new, and one that is removed must be present. `columns` has for
    each event its values in the own columns of a learned prior. Returns the number of events
    applied, each with its entry in `outcomes`, and the number of changes.
    """
    state, buffers = overlay.state[0], new_feature_buffers()
    change_count = 0
    for index in range(len(events)):
        free_records = len(overlay.records) - (state.next_row - state.first_row)
        if min(free_records, len(changes) - change_count) < MOST_RECORDS_PER_EVENT:
            return index, change_count
        event, outcome = events[index], outcomes[index]
        if event.kind == SETTLE:
            outcome.steps = work_off_queue(overlay, STEPS_PER_SETTLE)
        else:
            _apply_event(overlay, buffers, event, columns[index], outcome)
        change_count = _report_changes(overlay, index, changes, change_count)
    return len(events), change_count


@routine
def _apply_event(
    overlay: Overlay, buffers: FeatureBuffers, event: Record, columns: Floats, outcome: Record
) -> None:
    state, review = overlay.state[0], record_of(overlay, event.review)
    state.cause, state.cause_is_removal, state.is_urgent = event.review, event.kind == REMOVE, True
    if event.kind == ADD:
        _add(overlay, buffers, event, columns, review)
    else:
        _remove(overlay, buffers, review)
    reviewer = record_of(overlay, review.linked[REVIEWER_LINK])
    _follow_group(overlay, reviewer, reviewer.degree + (-1 if event.kind == ADD else 1))
    mark_moved(overlay, review)
    outcome.steps = work_off_queue(overlay, STEPS_PER_EVENT)
    outcome.log_belief = log_probability(log_odds_of(review))
    outcome.flagged = review.was_flagged if review.is_removed else _is_flagged(overlay, review)
    outcome.reviewer, outcome.product = review.linked[REVIEWER_LINK], review.linked[PRODUCT_LINK]
    outcome.reviewer_degree = reviewer.degree
    outcome.product_degree = record_of(overlay, outcome.product).degree


@inline
def _add(
    overlay: Overlay, buffers: FeatureBuffers, event: Record, columns: Floats, review: Record
) -> None:
    review.is_review, review.rating, review.day = True, event.rating, event.day
    reviewer, product = record_of(overlay, event.reviewer), record_of(overlay, event.product)
    _link(overlay, review, reviewer, REVIEWER_LINK, event.reviewer_prior)
    _link(overlay, review, product, PRODUCT_LINK, event.product_prior)
    _follow_linked(overlay, buffers, reviewer, review.node)
    _follow_linked(overlay, buffers, product, review.node)
    review.prior_is_computed = math.isnan(event.prior)
    if _priors_are_learned(overlay):
        learn_review_prior(overlay, review, event.prior, columns)
    elif review.prior_is_computed:
        compute_review_prior(overlay, review)
    else:
        set_prior(review, event.prior)
    review.incoming[REVIEWER_LINK] = message_to_review(overlay.graph, reviewer, review)
    review.incoming[PRODUCT_LINK] = message_to_review(overlay.graph, product, review)
    for link in range(LINKS_PER_REVIEW):
        send(overlay, review, link)


@routine
def _link(overlay: Overlay, review: Record, linked: Record, link: int, given_prior: float) -> None:
    """Make a new review one of a linked node's. The given prior counts only if it is the first."""
    if linked.listed == 0:  # The node is new, and not one whose reviews were all removed.
        linked.link = link
        _give_linked_prior(overlay, linked, math.nan)
    if linked.degree == 0:
        linked.total, linked.rating_sum, linked.first_day = 0.0, 0.0, math.inf
        if not math.isnan(given_prior):
            linked.prior_came_with_event, linked.given_prior = True, given_prior
            _give_linked_prior(overlay, linked, given_prior)
    review.linked[link], review.added_before[link] = linked.node, linked.last_added
    linked.last_added = review.node
    linked.degree += 1
    linked.listed += 1
    if link == PRODUCT_LINK:
        _count_rating(linked, review, 1)
        if review.day < linked.first_day:
            linked.first_day = review.day


@routine
def _give_linked_prior(overlay: Overlay, linked: Record, given: float) -> None:
    """Start a linked node that has no reviews from a given prior, or with NaN from none."""
    if _priors_are_learned(overlay):
        take_given_prior(overlay, linked, given)
        return
    linked.prior_is_computed = math.isnan(given)
    set_prior(linked, NEUTRAL_PRIOR if linked.prior_is_computed else given)
    place = linked.row - overlay.state[0].first_row
    for column in range(overlay.values.shape[1]):
        overlay.values[place, column] = overlay.tails[place, column] = math.nan


@inline
def _priors_are_learned(overlay: Overlay) -> bool:
    return not math.isnan(overlay.history.learned_base)


@inline
def _follow_linked(overlay: Overlay, buffers: FeatureBuffers, linked: Record, review: int) -> None:
    if _priors_are_learned(overlay):
        follow_learned_features(overlay, buffers, linked, review)
    else:
        follow_features(overlay, buffers, linked, review)


@routine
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


@inline
def _remove(overlay: Overlay, buffers: FeatureBuffers, review: Record) -> None:
    review.is_removed = True
    _count_rating(record_of(overlay, review.linked[PRODUCT_LINK]), review, -1)
    for link in range(LINKS_PER_REVIEW):
        linked = record_of(overlay, review.linked[link])
        linked.degree -= 1
        send(overlay, review, link)
        _follow_linked(overlay, buffers, linked, review.node)


@inline
def _count_rating(product: Record, review: Record, times: int) -> None:
    if not math.isnan(review.rating):
        product.rating_sum += times * review.rating
        product.rated += times


@routine
def _is_flagged(overlay: Overlay, review: Record) -> bool:
    if review.is_removed:
        return False
    rule = overlay.flag_rules[0]
    if rule.min_degree:  # The thresholds are by group.
        degree = current_degree(overlay, review.linked[REVIEWER_LINK])
        rule = rule_for_degree(overlay.flag_rules, degree)
    return log_probability(log_odds_of(review)) >= rule.log_cutoff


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
            change.cause, change.cause_is_removal = review.cause, review.cause_is_removal
            change.belief = math.exp(log_probability(log_odds_of(review)))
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
