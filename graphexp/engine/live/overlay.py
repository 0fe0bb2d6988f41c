"""The overlay: one record for each node that an event has added or changed.

Evidence is in log-odds here. A review keeps its four messages, and a *linked node*, which is a
reviewer or a product, keeps the sum of those that it receives. A linked node's reviews are its list
in the snapshot, and a chain of those added since. An event thus never has to copy a hub's list.

Queues and chains are linked through the records, and end in `NONE`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.detector.threshold import FlagRules
from graphexp.engine.explain.encoding.reviews import rule_for_degree
from graphexp.engine.graph.arrays import LOG_ZERO, SLOTS_PER_EDGE, Floats, Ints
from graphexp.engine.graph.shape import (
    GENUINE,
    LINKS_PER_REVIEW,
    PRODUCT,
    REVIEW,
    REVIEWER,
    REVIEWER_LINK,
    SPAM,
)
from graphexp.engine.graph.view import (
    NODE_SHIFT,
    ROW_MASK,
    Graph,
    bucket_of,
    edge_type_of,
    row_of,
)
from graphexp.engine.jit import as_int64, inline, routine
from graphexp.engine.live.history import History

NONE = 0
"""No row and no node. The overlay's rows and nodes come after the snapshot's, so none is 0."""

Record = Any
"""One entry of a structured array. Within a kernel it is a reference, not a copy."""

_BY_LINK = (LINKS_PER_REVIEW,)
RECORD = np.dtype(
    [
        ("prior", "f8"),  # The spam prior.
        ("prior_log_odds", "f8"),
        # Of a review:
        ("incoming", "f8", _BY_LINK),  # The messages from its linked nodes, as last worked out.
        ("outgoing", "f8", _BY_LINK),
        ("rating", "f8"),
        ("day", "f8"),
        # Of a linked node:
        ("total", "f8"),  # The sum of its reviews' messages.
        ("drift", "f8"),  # How far its messages can have moved since they were worked out.
        ("rating_sum", "f8"),
        ("first_day", "f8"),
        ("given_prior", "f8"),  # Where one came with an event.
        # Of any node:
        ("node", "u4"),
        ("row", "u4"),
        ("earlier_row", "u4"),  # The row that this one hides during a trial.
        ("first_slot", "u4"),  # Its list, as the searches last saw it.
        ("end_slot", "u4"),
        ("room", "u4"),  # The slots that it owns from there on; 0 while the list is not its own.
        ("next_stale", "u4"),
        ("cause", "u4"),  # The review whose arrival or removal last moved it.
        # Of a review:
        ("linked", "u4", _BY_LINK),
        ("added_before", "u4", _BY_LINK),  # The review that each linked node gained before it.
        ("next_stale_entry", "u4", _BY_LINK),
        ("next_moved", "u4"),
        # Of a linked node:
        ("degree", "i4"),
        ("listed", "i4"),  # Its degree, plus its removed reviews.
        ("rated", "i4"),
        ("last_added", "u4"),
        ("visit_added", "u4"),  # The `Cursor` of a visit that is under way.
        ("visit_slot", "u4"),
        ("next_queued", "u4"),
        ("first_stale_entry", "u4"),
        ("link", "u1"),
        ("is_queued", "?"),
        ("is_being_visited", "?"),
        ("prior_came_with_event", "?"),
        # Of any node:
        ("is_review", "?"),
        ("prior_is_computed", "?"),
        ("is_stale", "?"),  # Whether the searches have yet to see a change.
        ("cause_is_removal", "?"),
        # Of a review:
        ("is_removed", "?"),
        ("was_flagged", "?"),  # Its verdict when the last event ended.
        ("has_moved", "?"),  # Whether the current event has changed its belief.
        (
            "entry_is_stale",
            "u1",
            _BY_LINK,
        ),  # Whether each linked node's list must be mended for it.
    ],
    align=True,
)

STATE = np.dtype(
    [
        ("first_row", "i8"),  # That of the first record.
        ("next_row", "i8"),
        ("first_writable_row", "i8"),  # A trial changes only copies of the records before it.
        ("next_slot", "i8"),
        ("stored_reviews", "i8"),
        ("first_stored_product", "i8"),
        ("stored_nodes", "i8"),
        ("first_queued", "i8"),
        ("last_queued", "i8"),
        ("first_moved", "i8"),
        ("first_stale", "i8"),
        ("stale_count", "i8"),
        # What is being worked on, which passes on to each record that it moves.
        ("cause", "i8"),
        ("cause_is_removal", "?"),
        ("is_urgent", "?"),  # Whether it is the event itself, and not its wider effects.
    ],
    align=True,
)


class Overlay(NamedTuple):
    """A live graph, as the kernels that change it see it."""

    graph: Graph
    """The graph that the searches read. These kernels read only the snapshot's part of it."""
    changed_rows: Ints
    """The graph's table of that name, writable."""
    records: NDArray[np.void]
    """Of `RECORD`, by row from `first_row` on."""
    state: NDArray[np.void]
    """One `STATE`."""
    values: NDArray[np.float32]
    """(records, features): the behaviour behind computed priors; NaN where there is none."""
    tails: NDArray[np.float32]
    stored_values: NDArray[np.float32]
    """(stored nodes, features): the same for the snapshot."""
    stored_tails: NDArray[np.float32]
    history: History
    saturation: Floats
    """(links, 2): see `propagation.saturation_of`."""
    flag_rules: FlagRules


class Cursor(NamedTuple):
    """A place among a linked node's reviews: the added ones, newest first, then the stored."""

    added: int
    slot: int


@inline
def record_at(overlay: Overlay, row: int) -> Record:
    return overlay.records[row - overlay.state[0].first_row]


@inline
def changed_row(overlay: Overlay, node: int) -> int:
    """Return the row of a node's record, or `NONE`."""
    return overlay.changed_rows[bucket_of(overlay.changed_rows, node)] & ROW_MASK


@inline
def record_of(overlay: Overlay, node: int) -> Record:
    """Return a node's record for writing. It is made if there is none."""
    row = changed_row(overlay, node)
    if row < overlay.state[0].first_writable_row:
        row = _add_record(overlay, node, row)
    return record_at(overlay, row)


@routine
def _add_record(overlay: Overlay, node: int, earlier_row: int) -> int:
    state = overlay.state[0]
    row = state.next_row
    state.next_row += 1
    place = row - state.first_row
    record = overlay.records[place]
    for column in range(overlay.values.shape[1]):
        overlay.values[place, column] = overlay.tails[place, column] = math.nan
    if earlier_row != NONE:
        earlier = earlier_row - state.first_row
        overlay.records[place] = overlay.records[earlier]
        record.room, record.is_queued, record.is_being_visited = 0, False, False
        _copy_features(overlay, record, place, overlay.values[earlier], overlay.tails[earlier])
    elif node < state.stored_nodes:
        _load_stored(overlay, record, node)
        values, tails = overlay.stored_values[node], overlay.stored_tails[node]
        _copy_features(overlay, record, place, values, tails)
    record.node, record.row, record.earlier_row = node, row, earlier_row
    overlay.changed_rows[bucket_of(overlay.changed_rows, node)] = node << NODE_SHIFT | row
    mark_stale(overlay, record)
    return row


@inline
def _copy_features(
    overlay: Overlay,
    record: Record,
    place: int,
    values: NDArray[np.float32],
    tails: NDArray[np.float32],
) -> None:
    for column in range(len(values)):
        overlay.values[place, column], overlay.tails[place, column] = values[column], tails[column]
        if not math.isnan(tails[column]):
            record.prior_is_computed = True


@inline
def _load_stored(overlay: Overlay, record: Record, node: int) -> None:
    graph, history, state = overlay.graph, overlay.history, overlay.state[0]
    set_prior(record, graph.priors[node, SPAM])
    first, end = as_int64(graph.offsets[node]), as_int64(graph.ends[node])
    record.first_slot, record.end_slot = first, end
    record.is_review = node < state.stored_reviews
    if record.is_review:
        for slot in range(first, end):
            link = edge_type_of(graph.types[slot])
            record.linked[link] = graph.neighbors[slot]
            odds = graph.messages[slot, SPAM] / graph.messages[slot, GENUINE]
            record.incoming[link] = math.log(odds)
        for link in range(LINKS_PER_REVIEW):
            record.outgoing[link] = message_from_review(graph, record, link)
        # Had the account entered another group since, this review would have its record already.
        degree = _stored_degree(graph, record.linked[REVIEWER_LINK])
        rule = rule_for_degree(overlay.flag_rules, degree)
        record.was_flagged = graph.log_beliefs[node, SPAM] >= rule.log_cutoff
        record.rating, record.day = stored_rating_and_day(history, node)
        return
    record.link = edge_type_of(graph.types[first])
    record.degree = record.listed = end - first
    # If the prior is certain, this is not the true sum. The sum then has no effect either.
    log_odds = graph.log_beliefs[node, SPAM] - graph.log_beliefs[node, GENUINE]
    record.total = log_odds - record.prior_log_odds
    if node >= state.first_stored_product:
        totals = history.products[node - state.first_stored_product]
        record.rating_sum, record.rated, record.first_day = totals[0], int(totals[1]), totals[2]


@inline
def stored_rating_and_day(history: History, review: int) -> tuple[float, float]:
    rating = history.ratings[review] if len(history.ratings) else math.nan
    return rating, history.days[review] if len(history.days) else math.nan


@inline
def is_present(overlay: Overlay, review: int) -> bool:
    """Whether a review has not been removed. This makes no record for it."""
    row = changed_row(overlay, review)
    return row == NONE or not record_at(overlay, row).is_removed


@inline
def current_degree(overlay: Overlay, linked_node: int) -> int:
    """Return a linked node's number of reviews, without making a record for it."""
    row = changed_row(overlay, linked_node)
    if row == NONE:
        return _stored_degree(overlay.graph, linked_node)
    return as_int64(record_at(overlay, row).degree)


@inline
def _stored_degree(graph: Graph, node: int) -> int:
    return as_int64(graph.ends[node]) - as_int64(graph.offsets[node])


@inline
def kind_of_record(record: Record) -> int:
    if record.is_review:
        return REVIEW
    return REVIEWER if record.link == REVIEWER_LINK else PRODUCT


@inline
def set_prior(record: Record, spam: float) -> None:
    record.prior = spam
    record.prior_log_odds = max(math.log(spam), LOG_ZERO) - max(math.log(1 - spam), LOG_ZERO)


@inline
def log_odds_of(record: Record) -> float:
    """Return the log-odds of a node's belief."""
    if record.is_review:
        return record.prior_log_odds + record.incoming[0] + record.incoming[1]
    return record.prior_log_odds + record.total


@inline
def log_probability(log_odds: float) -> float:
    """Return the logarithm of the probability that has these log-odds."""
    return max(min(log_odds, 0.0) - math.log1p(math.exp(-abs(log_odds))), LOG_ZERO)


@inline
def message_from_review(graph: Graph, review: Record, link: int) -> float:
    """Return what a review tells one of its linked nodes."""
    matrix = graph.potentials.matrices[SLOTS_PER_EDGE * link + 1]
    return _pass_through(matrix, review.prior_log_odds + review.incoming[1 - link])


@inline
def message_to_review(graph: Graph, linked: Record, review: Record) -> float:
    """Return what a linked node tells one of its reviews."""
    matrix = graph.potentials.matrices[SLOTS_PER_EDGE * as_int64(linked.link)]
    from_others = linked.total - review.outgoing[linked.link]
    return _pass_through(matrix, linked.prior_log_odds + from_others)


@inline
def _pass_through(matrix: Floats, log_odds: float) -> float:
    """Return the message of a sender whose evidence has these log-odds."""
    less_likely = math.exp(-abs(log_odds))
    genuine, spam = (less_likely, 1.0) if log_odds > 0 else (1.0, less_likely)
    for_spam = matrix[SPAM, GENUINE] * genuine + matrix[SPAM, SPAM] * spam
    return math.log(for_spam / (matrix[GENUINE, GENUINE] * genuine + matrix[GENUINE, SPAM] * spam))


@inline
def mark_stale(overlay: Overlay, record: Record) -> None:
    """Note that the searches' view of a node is out of date."""
    if not record.is_stale:
        state = overlay.state[0]
        record.is_stale, record.next_stale = True, state.first_stale
        state.first_stale = record.row
        state.stale_count += 1


@inline
def first_cursor(overlay: Overlay, linked: Record) -> Cursor:
    """Return the place of a linked node's first review."""
    is_stored = linked.node < overlay.state[0].stored_nodes
    slot = as_int64(overlay.graph.offsets[linked.node]) if is_stored else 0
    return Cursor(as_int64(linked.last_added), slot)


@inline
def has_review(overlay: Overlay, linked: Record, cursor: Cursor) -> bool:
    """Whether there is a review at the cursor, or it has passed the last."""
    if cursor.added != NONE:
        return True
    is_stored = linked.node < overlay.state[0].stored_nodes
    return is_stored and cursor.slot < overlay.graph.ends[linked.node]


@inline
def take_review(overlay: Overlay, linked: Record, cursor: Cursor) -> tuple[int, Cursor]:
    """Return the review at the cursor, which may be a removed one, and the next place."""
    if cursor.added == NONE:
        return as_int64(overlay.graph.neighbors[cursor.slot]), Cursor(cursor.added, cursor.slot + 1)
    review = record_at(overlay, row_of(overlay.graph, cursor.added))
    return cursor.added, Cursor(as_int64(review.added_before[linked.link]), cursor.slot)
