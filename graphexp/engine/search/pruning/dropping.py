"""Drops the worst of a tree's candidates, by a selection over its spans.

The *cut* is the score of the last survivor. Candidates that are clearly better survive, and of
those that tie with it, the first ones do.
"""

from graphexp.engine.graph.arrays import Ints
from graphexp.engine.graph.view import Graph
from graphexp.engine.jit import inline
from graphexp.engine.search.pruning.spans import END, FIRST, POSITION, Spans, length_of, run_at
from graphexp.engine.search.trees.distance import is_clearly_less
from graphexp.engine.search.trees.scoring import ScoringBuffers

# How a score must compare with a limit to be counted.
_LESS, _NOT_GREATER, _CLEARLY_LESS, _NOT_CLEARLY_GREATER = range(4)
_STEP_GROWTH = 8


@inline
def keep_best(
    graph: Graph,
    buffers: ScoringBuffers,
    spans: Spans,
    rate: float,
    fewest: int,
    survivors: Ints,
) -> int:
    """Drop the worst share `rate` of the candidates, but keep at least the `fewest`.

    Writes the rest to `survivors` as stretches, and returns the number of those.
    """
    total = _open_all_places(spans)
    room = max(total - int(rate * total), fewest)
    if room < total:
        for index in range(len(spans)):
            spans[index].tried = length_of(spans[index]) // 2
        cut = _nth_score(graph, buffers, spans, room, total)
        _open_all_places(spans)
        _count_scores(graph, buffers, spans, _NOT_CLEARLY_GREATER, cut)
        _close_from_tried(spans)
        room -= _count_scores(graph, buffers, spans, _CLEARLY_LESS, cut)
        _close_before_tried(spans)

    # The places before `low` survive, and those from there to `high` share the room that is left.
    count = 0
    for index in range(len(spans)):
        span = spans[index]
        ties = max(min(span.high - span.low, room), 0)
        room -= ties
        if span.falls:
            first_tie = span.end - span.high
            count = _append(survivors, count, span.position, first_tie, first_tie + ties)
            count = _append(survivors, count, span.position, span.end - span.low, span.end)
        else:
            end = span.first + span.low + ties
            count = _append(survivors, count, span.position, span.first, end)
    return count


@inline
def _nth_score(graph: Graph, buffers: ScoringBuffers, spans: Spans, rank: int, total: int) -> float:
    """Return the score of the candidate that sorting would give this rank, counted from 1.

    This is quickselect, with a search in each span in place of moving candidates. The answer
    is always among the *open* places, those from each span's `low` to before its `high`.
    """
    better, better_or_open = 0, total
    while True:
        pivot_span, place = _choose_pivot(spans, rank - better, better_or_open - better)
        pivot, _, _ = run_at(graph, buffers, spans[pivot_span], place)
        # Each count tries the pivot's own place first. So each round closes some places, even where
        # rounding has put the scores slightly out of order.
        spans[pivot_span].tried = place
        count = _count_scores(graph, buffers, spans, _LESS, pivot)
        if count >= rank:
            better_or_open = count
            _close_from_tried(spans)
            continue
        spans[pivot_span].tried = place
        count = _count_scores(graph, buffers, spans, _NOT_GREATER, pivot)
        if count >= rank:
            return pivot
        better = count
        _close_before_tried(spans)


@inline
def _choose_pivot(spans: Spans, rank: int, open_places: int) -> tuple[int, int]:
    """Return a span, and the place in it that is likeliest to have this rank among the open ones.

    The span is that of the middle open place. A hub's holds nearly all, so the guess is close.
    """
    index, places_before = 0, open_places // 2
    while places_before >= spans[index].high - spans[index].low:
        places_before -= spans[index].high - spans[index].low
        index += 1
    span = spans[index]
    return index, span.low + (span.high - span.low) * (rank - 1) // open_places


@inline
def _count_scores(
    graph: Graph, buffers: ScoringBuffers, spans: Spans, relation: int, limit: float
) -> int:
    """Set each span's `tried` to the first open place whose score fails, and return their sum.

    That place is seldom far from the last one. So the search leaves it in growing steps, and
    bisects once a step goes too far.
    """
    total = 0
    for index in range(len(spans)):
        span = spans[index]
        low, high = span.low, span.high
        place, step = min(span.tried, high - 1), 1
        while low < high:
            if not low <= place < high:
                place = (low + high) // 2
            score, first_place, end_place = run_at(graph, buffers, span, place)
            if _holds(score, relation, limit):
                low = min(end_place, high)
                place = low - 1 + step
            else:
                high = max(first_place, low)
                place = high - step
            step = min(_STEP_GROWTH * step, length_of(span))
        span.tried = low
        total += low
    return total


@inline
def _holds(score: float, relation: int, limit: float) -> bool:
    if relation == _LESS:
        return score < limit
    if relation == _NOT_GREATER:
        return score <= limit
    if relation == _CLEARLY_LESS:
        return is_clearly_less(score, limit)
    return not is_clearly_less(limit, score)


@inline
def _open_all_places(spans: Spans) -> int:
    total = 0
    for index in range(len(spans)):
        span = spans[index]
        span.low, span.high = 0, length_of(span)
        total += length_of(span)
    return total


@inline
def _close_before_tried(spans: Spans) -> None:
    for index in range(len(spans)):
        spans[index].low = spans[index].tried


@inline
def _close_from_tried(spans: Spans) -> None:
    for index in range(len(spans)):
        spans[index].high = spans[index].tried


@inline
def _append(stretches: Ints, count: int, position: int, first: int, end: int) -> int:
    """Add slots to the first `count` stretches, and return the new number of those."""
    if first == end:
        return count
    last = count - 1
    if count > 0 and stretches[last, POSITION] == position and stretches[last, END] == first:
        stretches[last, END] = end
        return count
    stretches[count, POSITION], stretches[count, FIRST] = position, first
    stretches[count, END] = end
    return count + 1
