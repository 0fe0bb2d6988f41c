"""The overlay: one record for each node that an event has added or changed.

Evidence is in log-odds here. A review keeps the two messages of each of its edges, and a *linked
node*, such as a reviewer, keeps the sum of those that it receives. A linked node's reviews are its
list in the snapshot, and a chain of those added since. An event thus never copies a hub's list.

Queues and chains are linked through the records, and end in `NONE`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.detector.priors import overridden
from graphexp.engine.detector.threshold import FlagRules
from graphexp.engine.explain.encoding.reviews import rule_for_degree
from graphexp.engine.features.behaviour import FIRST_DAY, RATED, RATING_SUM, rating_and_day
from graphexp.engine.features.evaluation import FeatureBuffers
from graphexp.engine.graph.arrays import AT_TARGET, LOG_ZERO, SLOTS_PER_EDGE, Floats, Ints, Singles
from graphexp.engine.graph.shape import (
    FIRST_LINKED_KIND,
    GENUINE,
    PRODUCT_LINK,
    REVIEW,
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
from graphexp.engine.live.overlay.baseline import Baseline

NONE = 0
"""No row and no node. The overlay's rows and nodes come after the snapshot's, so none is 0."""

Record = Any
"""One entry of a structured array. Within a kernel it is a reference, not a copy."""

EDGE = np.dtype(
    [
        ("incoming", "f8"),  # The message from the linked node, as last worked out.
        ("outgoing", "f8"),
        ("linked", "u4"),  # `NONE` if the review has no link of this kind. Then all is 0.
        ("added_before", "u4"),  # The review that the linked node gained before this one.
        ("next_stale_entry", "u4"),
        ("entry_is_stale", "?"),  # Whether the linked node's list must be mended for it.
    ],
    align=True,
)
"""One link of one review."""

RECORD = np.dtype(
    [
        ("prior", "f8"),  # The spam prior.
        ("prior_log_odds", "f8"),
        ("own_prior", "f8"),  # The same, before the `Override` whose fields are the next two.
        ("forced_prior", "f8"),
        ("shift", "f8"),
        # Of a review:
        ("rating", "f8"),
        ("day", "f8"),
        # Of a linked node:
        ("total", "f8"),  # The sum of its reviews' messages.
        ("drift", "f8"),  # How far its messages can have moved since they were worked out.
        ("rating_sum", "f8"),
        ("first_day", "f8"),
        # Of any node:
        ("node", "u4"),
        ("row", "u4"),
        ("earlier_row", "u4"),  # The row that this one hides during a trial.
        ("first_slot", "u4"),  # Its list, as the searches last saw it.
        ("end_slot", "u4"),
        ("room", "u4"),  # The slots that it owns from there on; 0 while the list is not its own.
        ("next_stale", "u4"),
        ("degree", "i4"),
        ("cause", "u4"),  # That of the event which last moved it.
        # Of a review:
        ("next_moved", "u4"),
        # Of a linked node:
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
        # Of any node:
        ("is_review", "?"),
        ("prior_is_computed", "?"),
        ("is_stale", "?"),  # Whether the searches have yet to see a change.
        ("cause_kind", "u1"),
        # Of a review:
        ("is_removed", "?"),
        ("was_flagged", "?"),  # Its verdict when the last event ended.
        ("has_moved", "?"),  # Whether the current event has changed its belief.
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
        ("cause_kind", "u1"),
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
    edges: NDArray[np.void]
    """(records, kinds of link) of `EDGE`."""
    state: NDArray[np.void]
    """One `STATE`."""
    values: Singles
    """(records, features): the behaviour behind computed priors; NaN where there is none."""
    scores: Singles
    stored_values: Singles
    """(stored nodes, features): the same for the snapshot."""
    stored_scores: Singles
    baseline: Baseline
    saturation: Floats
    """(links, 2): see `propagation.saturation_of`."""
    flag_rules: FlagRules
    buffers: FeatureBuffers
    listed: Ints
    """Scratch space for the reviews of a node whose features follow events."""


class Cursor(NamedTuple):
    """A place among a linked node's reviews: the added ones, newest first, then the stored."""

    added: int
    slot: int


@inline
def record_at(overlay: Overlay, row: int) -> Record:
    return overlay.records[row - overlay.state[0].first_row]


@inline
def place_of(overlay: Overlay, record: Record) -> int:
    """Return a record's index in the overlay's arrays."""
    return record.row - overlay.state[0].first_row


@inline
def edge_of(overlay: Overlay, review: Record, link: int) -> Record:
    return overlay.edges[place_of(overlay, review), link]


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
        overlay.values[place, column] = overlay.scores[place, column] = math.nan
    record.row, record.forced_prior = row, math.nan
    if earlier_row != NONE:
        earlier = earlier_row - state.first_row
        overlay.records[place] = overlay.records[earlier]
        for link in range(overlay.edges.shape[1]):
            overlay.edges[place, link] = overlay.edges[earlier, link]
        record.row, record.room, record.is_queued, record.is_being_visited = row, 0, False, False
        _copy_features(overlay, record, overlay.values[earlier], overlay.scores[earlier])
    elif node < state.stored_nodes:
        _load_stored(overlay, record, node)
        _copy_features(overlay, record, overlay.stored_values[node], overlay.stored_scores[node])
    record.node, record.earlier_row = node, earlier_row
    overlay.changed_rows[bucket_of(overlay.changed_rows, node)] = node << NODE_SHIFT | row
    mark_stale(overlay, record)
    return row


@inline
def _copy_features(overlay: Overlay, record: Record, values: Singles, scores: Singles) -> None:
    place = place_of(overlay, record)
    for column in range(len(values)):
        overlay.values[place, column] = values[column]
        overlay.scores[place, column] = scores[column]
        if not math.isnan(scores[column]):
            record.prior_is_computed = True


@inline
def _load_stored(overlay: Overlay, record: Record, node: int) -> None:
    graph, columns, state = overlay.graph, overlay.baseline.columns, overlay.state[0]
    _load_prior(overlay, record, node)
    first, end = as_int64(graph.offsets[node]), as_int64(graph.ends[node])
    record.first_slot, record.end_slot = first, end
    record.degree = record.listed = end - first
    record.is_review = node < state.stored_reviews
    if record.is_review:
        edges = overlay.edges[place_of(overlay, record)]
        for slot in range(first, end):
            edge = edges[edge_type_of(graph.types[slot])]
            edge.linked = graph.neighbors[slot]
            edge.incoming = math.log(graph.messages[slot, SPAM] / graph.messages[slot, GENUINE])
        for slot in range(first, end):
            link = edge_type_of(graph.types[slot])
            edges[link].outgoing = message_from_review(overlay, record, link)
        # Had the account entered another group since, this review would have its record already.
        degree = stored_degree(graph, edges[REVIEWER_LINK].linked)
        rule = rule_for_degree(overlay.flag_rules, degree)
        record.was_flagged = graph.log_beliefs[node, SPAM] >= rule.log_cutoff
        record.rating, record.day = rating_and_day(columns, node)
        return
    record.link = edge_type_of(graph.types[first])
    log_odds = graph.log_beliefs[node, SPAM] - graph.log_beliefs[node, GENUINE]
    record.total = log_odds - record.prior_log_odds
    if record.prior in (0.0, 1.0):  # That has swallowed the sum, which counts again without it.
        record.total = 0.0
        for slot in range(first, end):
            record.total += math.log(graph.messages[slot, SPAM] / graph.messages[slot, GENUINE])
    if record.link == PRODUCT_LINK:
        totals = columns.product_totals[node - state.first_stored_product]
        record.rating_sum, record.rated = totals[RATING_SUM], int(totals[RATED])
        record.first_day = totals[FIRST_DAY]


@inline
def _load_prior(overlay: Overlay, record: Record, node: int) -> None:
    record.own_prior = overlay.graph.priors[node, SPAM]
    _store_prior(record, record.own_prior)
    nodes = overlay.baseline.overridden_nodes
    place = np.searchsorted(nodes, node)
    if place < len(nodes) and nodes[place] == node:
        stored = overlay.baseline.overrides[place]
        record.own_prior, record.forced_prior, record.shift = stored[0], stored[1], stored[2]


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
        return stored_degree(overlay.graph, linked_node)
    return as_int64(record_at(overlay, row).degree)


@inline
def stored_degree(graph: Graph, node: int) -> int:
    return as_int64(graph.ends[node]) - as_int64(graph.offsets[node])


@inline
def kind_of_record(record: Record) -> int:
    return REVIEW if record.is_review else FIRST_LINKED_KIND + record.link


_overridden = inline(overridden)


@inline
def set_prior(record: Record, own: float) -> None:
    record.own_prior = own
    _store_prior(record, _overridden(own, record.forced_prior, record.shift))


@inline
def _store_prior(record: Record, spam: float) -> None:
    record.prior = spam
    record.prior_log_odds = max(math.log(spam), LOG_ZERO) - max(math.log(1 - spam), LOG_ZERO)


@inline
def log_odds_of(overlay: Overlay, record: Record) -> float:
    """Return the log-odds of a node's belief."""
    log_odds = record.prior_log_odds
    if not record.is_review:
        return log_odds + record.total
    for edge in overlay.edges[place_of(overlay, record)]:
        log_odds += edge.incoming
    return log_odds


@inline
def log_probability(log_odds: float) -> float:
    """Return the logarithm of the probability that has these log-odds."""
    return max(min(log_odds, 0.0) - math.log1p(math.exp(-abs(log_odds))), LOG_ZERO)


@inline
def message_from_review(overlay: Overlay, review: Record, link: int) -> float:
    """Return what a review tells one of its linked nodes."""
    evidence, edges = review.prior_log_odds, overlay.edges[place_of(overlay, review)]
    for other in range(len(edges)):
        if other != link:
            evidence += edges[other].incoming
    matrix = overlay.graph.potentials.matrices[SLOTS_PER_EDGE * link | AT_TARGET]
    return _pass_through(matrix, evidence)


@inline
def message_to_review(overlay: Overlay, linked: Record, edge: Record) -> float:
    """Return what a linked node tells the review at the other end of an edge."""
    matrix = overlay.graph.potentials.matrices[SLOTS_PER_EDGE * as_int64(linked.link)]
    return _pass_through(matrix, linked.prior_log_odds + (linked.total - edge.outgoing))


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
    added_before = edge_of(overlay, review, linked.link).added_before
    return cursor.added, Cursor(as_int64(added_before), cursor.slot)
