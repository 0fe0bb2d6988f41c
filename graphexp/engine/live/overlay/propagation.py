"""Incremental BP: pass a change on only as far as it can matter.

A linked node's messages level off as its belief nears certainty, so a change to a saturated hub
moves none of them. Each node adds up a bound on how far they can have moved, its *drift*. Past a
tolerance it joins a queue, and is *visited*: its messages to its reviews are worked out again.

A visit takes turns with others, and an event pays for only so many steps. What is left stays in
the queue for the next event. The work done is thus a function of the events alone.
"""

import math

import numpy as np

from graphexp.engine.graph.arrays import (
    SLOTS_PER_EDGE,
    Floats,
    Potentials,
    source_slot_type,
    target_slot_type,
)
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.engine.jit import as_int64, inline, pasted, routine
from graphexp.engine.live.overlay.records import (
    NONE,
    Cursor,
    Overlay,
    Record,
    edge_of,
    first_cursor,
    has_review,
    log_odds_of,
    mark_stale,
    message_from_review,
    message_to_review,
    record_at,
    record_of,
    set_prior,
    take_review,
)

TOLERANCE = 1e-8
"""How far, in log-odds, a review's incoming message may be out of date."""
_STEPS_PER_TURN = 64


def saturation_of(potentials: Potentials) -> Floats:
    """Return for each link two numbers that bound how steeply a linked node's messages change.

    With x for the node's log-odds, their slope is at most exp(first + x) and exp(second - x).
    """
    bounds = np.empty((len(potentials.matrices) // SLOTS_PER_EDGE, 2))
    for link in range(len(bounds)):
        to_review = potentials.matrices[source_slot_type(link)]
        from_review = potentials.matrices[target_slot_type(link)]
        # A message leaves out the review's own, which lies between these two.
        own_extremes = np.log(from_review[SPAM] / from_review[GENUINE])
        determinant = abs(to_review[0, 0] * to_review[1, 1] - to_review[0, 1] * to_review[1, 0])
        with np.errstate(divide="ignore"):  # A potential that passes nothing on has no slope.
            far_slopes = np.log(determinant / to_review.prod(axis=0))
        bounds[link, 0] = far_slopes[GENUINE] - own_extremes.min()
        bounds[link, 1] = far_slopes[SPAM] + own_extremes.max()
    return bounds


@routine
def send_all(overlay: Overlay, review: Record) -> None:
    """`send` to each of a review's linked nodes."""
    _send_to_others(overlay, review, NONE)


@inline
def _send_to_others(overlay: Overlay, review: Record, left_out: int) -> None:
    for link in range(overlay.edges.shape[1]):
        node = edge_of(overlay, review, link).linked
        if node != NONE and node != left_out:
            send(overlay, review, link)


@inline
def send(overlay: Overlay, review: Record, link: int) -> None:
    """Bring a review's message to one linked node up to date. A removed review sends nothing."""
    edge = edge_of(overlay, review, link)
    linked = record_of(overlay, edge.linked)
    message = 0.0 if review.is_removed else message_from_review(overlay, review, link)
    change = message - edge.outgoing
    edge.outgoing = message
    linked.total += change
    mark_stale(overlay, linked)
    if not edge.entry_is_stale:
        edge.entry_is_stale, edge.next_stale_entry = True, linked.first_stale_entry
        linked.first_stale_entry = review.row
    other_reviews = linked.degree if review.is_removed else linked.degree - 1
    if other_reviews > 0:
        add_drift(overlay, linked, change)


@inline
def add_drift(overlay: Overlay, linked: Record, change: float) -> None:
    """Account for a change that a linked node's log-odds have just undergone."""
    after = log_odds_of(overlay, linked)
    lowest, highest = min(after, after - change), max(after, after - change)
    bounds = overlay.saturation[linked.link]
    steepest = math.exp(min(0.0, bounds[0] + highest, bounds[1] - lowest))
    linked.drift += steepest * abs(change)
    if linked.drift > TOLERANCE:
        _ask_for_visit(overlay, linked)


@inline
def _ask_for_visit(overlay: Overlay, linked: Record) -> None:
    state = overlay.state[0]
    linked.cause, linked.cause_kind = state.cause, state.cause_kind
    if not linked.is_queued:
        _enqueue(overlay, linked, at_front=state.is_urgent)


@routine
def override_prior(overlay: Overlay, record: Record, prior: float, shift: float) -> None:
    """Give a node these fields of an `Override`, and pass on what that changes."""
    before = record.prior
    is_same = record.forced_prior == prior or (
        math.isnan(record.forced_prior) and math.isnan(prior)
    )
    if is_same and record.shift == shift:
        return
    record.forced_prior, record.shift = prior, shift
    set_prior(record, record.own_prior)
    if record.prior == before:
        return
    if record.is_review:
        mark_moved(overlay, record)
        send_all(overlay, record)
    else:
        mark_stale(overlay, record)
        if record.degree > 0:
            record.drift = math.inf
            _ask_for_visit(overlay, record)


@inline
def mark_moved(overlay: Overlay, review: Record) -> None:
    """Note that a review's belief has changed, so that its verdict is looked at."""
    state = overlay.state[0]
    review.cause, review.cause_kind = state.cause, state.cause_kind
    mark_stale(overlay, review)
    if not review.has_moved:
        review.has_moved, review.next_moved = True, state.first_moved
        state.first_moved = review.row


@routine
def work_off_queue(overlay: Overlay, budget: int) -> int:
    """Visit queued nodes for at most `budget` steps, one a review. Returns the steps taken."""
    state = overlay.state[0]
    state.is_urgent = False
    steps = 0
    while state.first_queued != NONE and steps < budget:
        linked = record_at(overlay, state.first_queued)
        state.first_queued, linked.is_queued = linked.next_queued, False
        state.cause, state.cause_kind = linked.cause, linked.cause_kind
        steps += _take_turn(overlay, linked, min(_STEPS_PER_TURN, budget - steps))
        if linked.is_being_visited or linked.drift > TOLERANCE:
            _enqueue(overlay, linked, at_front=False)
    return steps


@pasted
def _take_turn(overlay: Overlay, linked: Record, most_steps: int) -> int:
    """Begin or continue a visit, and return the steps taken."""
    if linked.is_being_visited:
        cursor = Cursor(as_int64(linked.visit_added), as_int64(linked.visit_slot))
    else:
        cursor = first_cursor(overlay, linked)
        linked.drift = 0.0
    link, steps = as_int64(linked.link), 0
    while steps < most_steps and has_review(overlay, linked, cursor):
        node, cursor = take_review(overlay, linked, cursor)
        review = record_of(overlay, node)
        steps += 1
        if review.is_removed:
            continue
        mark_stale(overlay, review)  # Its list is sorted by this node's prior, which may be new.
        edge = edge_of(overlay, review, link)
        message = message_to_review(overlay, linked, edge)
        if message != edge.incoming:
            edge.incoming = message
            mark_moved(overlay, review)
            _send_to_others(overlay, review, linked.node)
    linked.is_being_visited = has_review(overlay, linked, cursor)
    linked.visit_added, linked.visit_slot = cursor.added, cursor.slot
    return steps


@inline
def _enqueue(overlay: Overlay, linked: Record, at_front: bool) -> None:
    state = overlay.state[0]
    linked.is_queued, linked.next_queued = True, NONE
    if state.first_queued == NONE:
        state.first_queued = state.last_queued = linked.row
    elif at_front:
        linked.next_queued, state.first_queued = state.first_queued, linked.row
    else:
        record_at(overlay, state.last_queued).next_queued = linked.row
        state.last_queued = linked.row
