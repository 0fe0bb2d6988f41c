"""A tree's candidates as spans of slots, so that pruning need not score them one by one.

A *span* is a stretch of one node's list that holds no node of the tree, and along which the score
only rises or only falls. With two classes the score falls and then rises along a whole list, so a
hub needs only a few spans. With more, a span lies within a run, and has one score.

Spans are kept in the order that breaks ties: by position, and then by slot. Within a span, a
candidate's *place* is its distance from the span's better end.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.engine.graph.view import Graph, is_binary, run_end, run_start
from graphexp.engine.jit import as_int64, inline
from graphexp.engine.search.candidates.shortlist import Candidate, Shortlist, insert, qualifies
from graphexp.engine.search.trees.distance import PROBABILITY, binary_distance, is_clearly_less
from graphexp.engine.search.trees.leaf_maps import Matrix, belief_with_leaf, leaf_map_at
from graphexp.engine.search.trees.rows import Trees, edge_key
from graphexp.engine.search.trees.scoring import ScoringBuffers, distance_with_leaf

SPAN = np.dtype(
    [
        ("position", "i8"),  # That of the node whose list it is in.
        ("first", "i8"),
        ("end", "i8"),
        ("falls", "?"),  # Whether its better end is its last slot.
        ("best_score", "f8"),  # That of place 0.
        # For `cut`: the places that the cut may lie between, and the one that was last tried.
        ("low", "i8"),
        ("high", "i8"),
        ("tried", "i8"),
    ],
    align=True,
)
Span = Any
"""One entry of an array of `SPAN`. Within a kernel it is a reference, not a copy."""
Spans = NDArray[np.void]

POSITION, FIRST, END = range(3)
STRETCH_COLUMNS = 3
"""Candidates are handed on as rows of these columns: *stretches*, which are not yet split."""


@inline
def split_into_spans(
    graph: Graph,
    buffers: ScoringBuffers,
    trees: Trees,
    row: int,
    stretches: Ints,
    taken_slots: Ints,
    spans: Spans,
) -> int:
    """Write the prepared tree's spans, leaving out the `taken_slots`, and return their number."""
    count = 0
    for index in range(len(stretches)):
        position, first = stretches[index, POSITION], stretches[index, FIRST]
        end = stretches[index, END]
        turning_point = first
        if is_binary(graph) and end - first > 1:
            leaf_map = leaf_map_at(buffers.binary_table, position)
            turning_point = _first_slot_past_goal(
                buffers.goal, leaf_map, graph.leaf_odds, first, end
            )
        while first < end:
            falls = first < turning_point
            stop = turning_point if falls else end
            if not is_binary(graph):
                stop = run_end(graph, first, end)
            count = _append_free_slots(spans, count, position, first, stop, falls, taken_slots)
            first = stop
    for index in range(count):
        span = spans[index]
        slot = slot_at(span, 0)
        span.best_score = distance_with_leaf(graph, buffers, trees, row, span.position, slot)
    return count


@inline
def _first_slot_past_goal(
    goal: Floats, leaf_map: Matrix, leaf_odds: Floats, first: int, end: int
) -> int:
    """Return the slot at which the score starts to rise, or `end`.

    Unlike `scan`, this compares ratios and forms no products, which extreme potentials would take
    out of range. The cut depends on every candidate, and not only on the best.
    """
    goal_odds = goal[PROBABILITY, 1] / goal[PROBABILITY, 0]
    first_odds = _belief_odds(leaf_map, leaf_odds[first])
    last_odds = _belief_odds(leaf_map, leaf_odds[end - 1])
    ascends = first_odds < last_odds
    if (first_odds < goal_odds) != ascends:
        return first
    if (last_odds < goal_odds) == ascends:
        return end
    while first < end:
        middle = (first + end) // 2
        if (_belief_odds(leaf_map, leaf_odds[middle]) < goal_odds) == ascends:
            first = middle + 1
        else:
            end = middle
    return first


@inline
def _belief_odds(leaf_map: Matrix, leaf_odds: float) -> float:
    belief0, belief1 = belief_with_leaf(leaf_map, leaf_odds)
    return belief1 / belief0


@inline
def _append_free_slots(
    spans: Spans, count: int, position: int, first: int, end: int, falls: bool, taken_slots: Ints
) -> int:
    """Add the spans that lie between the taken slots, and return the new number of spans."""
    while first < end:
        stop = end
        for index in range(len(taken_slots)):
            if first <= taken_slots[index] < stop:
                stop = taken_slots[index]
        if first < stop:
            span = spans[count]
            span.position, span.first, span.end, span.falls = position, first, stop, falls
            count += 1
        first = stop + 1
    return count


@inline
def length_of(span: Span) -> int:
    """Return the number of a span's candidates."""
    return as_int64(span.end - span.first)


@inline
def slot_at(span: Span, place: int) -> int:
    """Return the slot of one of a span's places."""
    return as_int64(span.end - 1 - place if span.falls else span.first + place)


@inline
def run_at(graph: Graph, buffers: ScoringBuffers, span: Span, place: int) -> tuple[float, int, int]:
    """Return a place's score, and the first place of its run and the place past the last."""
    slot = slot_at(span, place)
    stop = run_end(graph, slot, len(graph.runs))
    start, stop = min(run_start(graph, stop - 1, span.first), slot), min(stop, span.end)
    if span.falls:
        first_place, end_place = span.end - stop, span.end - start
    else:
        first_place, end_place = start - span.first, stop - span.first
    if first_place == 0 or not is_binary(graph):
        return span.best_score, first_place, end_place
    leaf_map = leaf_map_at(buffers.binary_table, span.position)
    belief0, belief1 = belief_with_leaf(leaf_map, graph.leaf_odds[slot])
    return binary_distance(buffers.goal, belief0, belief1), first_place, end_place


@inline
def shortlist_span(
    graph: Graph, buffers: ScoringBuffers, span: Span, key: int, row: int, shortlist: Shortlist
) -> None:
    """Shortlist what scoring each of a span's candidates, in the order of their slots, would."""
    if not qualifies(shortlist, span.best_score):
        return
    place = _count_contenders(graph, buffers, span, shortlist) - 1 if span.falls else 0
    while 0 <= place < length_of(span):
        score, first_place, end_place = run_at(graph, buffers, span, place)
        if not (span.falls or qualifies(shortlist, score)):
            return
        slot = slot_at(span, place)
        stop = min(slot + end_place - first_place, span.end)
        while slot < stop and qualifies(shortlist, score):
            insert(shortlist, score, Candidate(key + edge_key(slot), row, span.position, slot))
            slot += 1
        place = first_place - 1 if span.falls else end_place


@inline
def _count_contenders(
    graph: Graph, buffers: ScoringBuffers, span: Span, shortlist: Shortlist
) -> int:
    """Return how many of a falling span's places can have any effect on the shortlist.

    The others come first, but either do not qualify, or are clearly worse than enough of these to
    fill every rank.
    """
    count, previous_score = 0, span.best_score
    while count < length_of(span):
        score, _, end_place = run_at(graph, buffers, span, count)
        is_crowded_out = count >= len(shortlist.scores) and is_clearly_less(previous_score, score)
        if is_crowded_out or not qualifies(shortlist, score):
            break
        count, previous_score = end_place, score
    return count
