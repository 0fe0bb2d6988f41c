"""Lays the overlay out as the searches read a graph: priors, beliefs, and sorted lists.

This runs before a search and not after each event, so a hub's list is mended once for all the
events since the last search. The result depends on the records alone, and not on when it ran.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.graph.arrays import (
    AT_TARGET,
    SLOTS_PER_EDGE,
    Bytes,
    Flags,
    Floats,
    Indices,
    Ints,
)
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.engine.graph.view import Graph, row_of
from graphexp.engine.inference.ordering import mark_runs, shell_sort
from graphexp.engine.inference.sweeps import clip_odds, compute_message
from graphexp.engine.jit import allocating, as_int64, inline, kernel, routine
from graphexp.engine.live.overlay.records import (
    NONE,
    Overlay,
    Record,
    changed_row,
    edge_of,
    log_odds_of,
    log_probability,
    place_of,
    record_at,
)

_SUSPECT_MASK = 4095


class View(NamedTuple):
    """The arrays of `Graph` with these names, writable after the snapshot's part."""

    offsets: Indices
    ends: Indices
    priors: Floats
    log_beliefs: Floats
    neighbors: Indices
    types: Bytes
    runs: NDArray[np.int32]
    leaf_odds: Floats
    messages: Floats


class _Entries(NamedTuple):
    """Scratch space for the entries that one list gains, with the keys that they sort by."""

    neighbors: Ints
    leaf_odds: Floats
    likeness: NDArray[np.float32]
    suspects: Flags
    """By the low bits of a review's number: whether its old entry may have to go."""
    pairs: Floats
    """(2, classes): a prior and its leaf message."""


@kernel
def refresh_view(overlay: Overlay, view: View) -> int:
    """Write each stale record into the view. Returns 0, or the slots that it needs to go on."""
    state = overlay.state[0]
    entries = _new_entries(state.stale_count + overlay.edges.shape[1])
    while state.first_stale != NONE:
        record = record_at(overlay, state.first_stale)
        first, length = as_int64(record.first_slot), as_int64(record.degree)
        has_new_list = record.is_review or record.first_stale_entry != NONE
        if has_new_list and (record.room == 0 or length > record.room):
            room = length if record.is_review else length + length // 4 + 1
            if state.next_slot + room > len(view.neighbors):
                return state.next_slot + room
            first, record.room = state.next_slot, room
            state.next_slot += room
        if record.is_review:
            _write_review_list(overlay, view, entries, record, first)
        elif has_new_list:
            _mend_linked_list(overlay, view, entries, record, first)
        record.first_slot, record.end_slot = first, first + length
        _write_node(view, record, log_odds_of(overlay, record))
        state.first_stale, record.is_stale = record.next_stale, False
    state.stale_count = 0
    return 0


@kernel
def rows_of_nodes(graph: Graph, nodes: Indices) -> Ints:
    """Return the row of each of these nodes, which must be a read-only array."""
    rows = np.empty(len(nodes), np.int64)
    for index in range(len(nodes)):
        rows[index] = row_of(graph, nodes[index])
    return rows


@allocating
def _new_entries(count: int) -> _Entries:
    return _Entries(
        neighbors=np.empty(count, np.int64),
        leaf_odds=np.empty(count),
        likeness=np.empty(count, np.float32),
        suspects=np.zeros(_SUSPECT_MASK + 1, np.bool_),
        pairs=np.empty((2, 2)),
    )


@inline
def _write_node(view: View, record: Record, log_odds: float) -> None:
    row = record.row
    view.offsets[row], view.ends[row] = record.first_slot, record.end_slot
    view.priors[row, GENUINE], view.priors[row, SPAM] = 1 - record.prior, record.prior
    view.log_beliefs[row, GENUINE] = log_probability(-log_odds)
    view.log_beliefs[row, SPAM] = log_probability(log_odds)


@routine
def _write_review_list(
    overlay: Overlay, view: View, entries: _Entries, review: Record, first: int
) -> None:
    edges, count = overlay.edges[place_of(overlay, review)], 0
    for link in range(len(edges)):
        node = edges[link].linked
        if node == NONE:
            continue
        row = changed_row(overlay, node)
        prior = overlay.graph.priors[node, SPAM] if row == NONE else record_at(overlay, row).prior
        _set_keys(overlay, entries, count, SLOTS_PER_EDGE * link, prior, edges[link].incoming)
        entries.neighbors[count] = link  # A tie goes to the earlier kind, as in a snapshot.
        count += 1
    _sort(entries, count)
    for place in range(count):
        link, slot = entries.neighbors[place], first + place
        view.types[slot] = SLOTS_PER_EDGE * link
        _write_slot(view, slot, edges[link].linked, entries.leaf_odds[place], edges[link].incoming)
    mark_runs(view.leaf_odds, view.runs, first, first + count)


@routine
def _mend_linked_list(
    overlay: Overlay, view: View, entries: _Entries, linked: Record, first: int
) -> None:
    """Write a linked node's list from `first` on: the old one, with its stale entries replaced."""
    link = as_int64(linked.link)
    slot_type = SLOTS_PER_EDGE * link | AT_TARGET
    new_count, row = 0, as_int64(linked.first_stale_entry)
    while row != NONE:
        review = record_at(overlay, row)
        edge = edge_of(overlay, review, link)
        entries.suspects[review.node & _SUSPECT_MASK] = True
        if not review.is_removed:
            _set_keys(overlay, entries, new_count, slot_type, review.prior, edge.outgoing)
            entries.neighbors[new_count] = review.node
            new_count += 1
        row = as_int64(edge.next_stale_entry)
    _sort(entries, new_count)

    kept_end = first
    for slot in range(linked.first_slot, linked.end_slot):
        node = view.neighbors[slot]
        if not (entries.suspects[node & _SUSPECT_MASK] and _entry_is_stale(overlay, node, link)):
            _move_slot(view, slot, kept_end)
            kept_end += 1

    # Merging from the back overwrites no kept entry before it has moved.
    end = kept_end + new_count
    for place in range(new_count - 1, -1, -1):
        while kept_end > first and _sorts_after(view, kept_end - 1, entries, place):
            kept_end -= 1
            _move_slot(view, kept_end, kept_end + place + 1)
        review = record_at(overlay, changed_row(overlay, entries.neighbors[place]))
        message = edge_of(overlay, review, link).outgoing
        _write_slot(view, kept_end + place, review.node, entries.leaf_odds[place], message)
    for slot in range(first, end):
        view.types[slot] = slot_type
    mark_runs(view.leaf_odds, view.runs, first, end)

    while linked.first_stale_entry != NONE:
        review = record_at(overlay, linked.first_stale_entry)
        edge = edge_of(overlay, review, link)
        entries.suspects[review.node & _SUSPECT_MASK] = edge.entry_is_stale = False
        linked.first_stale_entry = edge.next_stale_entry


@inline
def _entry_is_stale(overlay: Overlay, review: int, link: int) -> bool:
    row = changed_row(overlay, review)
    return row != NONE and edge_of(overlay, record_at(overlay, row), link).entry_is_stale


@inline
def _set_keys(
    overlay: Overlay, entries: _Entries, place: int, slot_type: int, prior: float, message: float
) -> None:
    """Work out the keys of `inference.ordering` for a neighbour with this prior and message."""
    evidence, leaf_message = entries.pairs[0], entries.pairs[1]
    evidence[GENUINE], evidence[SPAM] = 1 - prior, prior
    compute_message(overlay.graph.potentials, slot_type, evidence, leaf_message)
    leaf_odds = clip_odds(leaf_message[SPAM] / leaf_message[GENUINE])
    genuine, spam = _probabilities(message)
    entries.leaf_odds[place] = leaf_odds
    entries.likeness[place] = _likeness(genuine, spam, leaf_odds)


@inline
def _likeness(genuine: float, spam: float, leaf_odds: float) -> np.float32:
    ratio = spam / (genuine * leaf_odds)
    return np.float32(min(ratio, 1 / ratio))


@inline
def _probabilities(log_odds: float) -> tuple[float, float]:
    odds = math.exp(log_odds)
    return 1 / (1 + odds), odds / (1 + odds)


@inline
def _sort(entries: _Entries, count: int) -> None:
    shell_sort(entries.leaf_odds[:count], entries.likeness[:count], entries.neighbors[:count])


@inline
def _sorts_after(view: View, slot: int, entries: _Entries, place: int) -> bool:
    leaf_odds = view.leaf_odds[slot]
    if leaf_odds != entries.leaf_odds[place]:
        return leaf_odds > entries.leaf_odds[place]
    likeness = _likeness(view.messages[slot, GENUINE], view.messages[slot, SPAM], leaf_odds)
    if likeness != entries.likeness[place]:
        return bool(likeness > entries.likeness[place])
    return view.neighbors[slot] > entries.neighbors[place]


@inline
def _write_slot(view: View, slot: int, neighbor: int, leaf_odds: float, message: float) -> None:
    view.neighbors[slot], view.leaf_odds[slot] = neighbor, leaf_odds
    view.messages[slot, GENUINE], view.messages[slot, SPAM] = _probabilities(message)


@inline
def _move_slot(view: View, slot: int, to: int) -> None:
    view.neighbors[to], view.leaf_odds[to] = view.neighbors[slot], view.leaf_odds[slot]
    view.messages[to, GENUINE] = view.messages[slot, GENUINE]
    view.messages[to, SPAM] = view.messages[slot, SPAM]
