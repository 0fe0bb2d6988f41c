"""Drops the worst of a tree's candidates, by a selection over its spans.

The *cut* is the score of the last survivor. Candidates that are clearly better survive, and of
those that tie with it, the first ones do.
"""

from graphexp.engine.jit import inline, routine
from graphexp.engine.model.arrays import Ints
from graphexp.engine.search.distance import is_clearly_less
from graphexp.engine.search.graph import Graph
from graphexp.engine.search.scoring import ScoringBuffers
from graphexp.engine.search.spans import END, FIRST, POSITION, Spans, length_of, run_at

# How a score must compare with a limit to be counted.
_LESS, _NOT_GREATER, _CLEARLY_LESS, _NOT_CLEARLY_GREATER = range(4)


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

    This is quickselect, with a binary search in each span in place of moving candidates. The answer
    is always among the *open* places, those from each span's `low` to before its `high`.
    """
    better, better_or_open = 0, total
    while True:
        pivot = _middle_score(graph, buffers, spans, better_or_open - better)
        count = _count_scores(graph, buffers, spans, _LESS, pivot)
        if count >= rank:
            better_or_open = count
            _close_from_tried(spans)
            continue
        count = _count_scores(graph, buffers, spans, _NOT_GREATER, pivot)
        if count >= rank:
            return pivot
        better = count
        _close_before_tried(spans)


@inline
def _middle_score(graph: Graph, buffers: ScoringBuffers, spans: Spans, open_places: int) -> float:
    """Return the score in the middle of the span that holds the middle one of all open places.

    `_count_scores` tries that very place first. So each round closes some places, even where
    rounding has put the scores slightly out of order.
    """
    index, places_before = 0, open_places // 2
    while places_before >= spans[index].high - spans[index].low:
        places_before -= spans[index].high - spans[index].low
        index += 1
    span = spans[index]
    score, _, _ = run_at(graph, buffers, span, (span.low + span.high) // 2)
    return score


@routine
def _count_scores(
    graph: Graph, buffers: ScoringBuffers, spans: Spans, relation: int, limit: float
) -> int:
    """Set each span's `tried` to the first open place whose score fails, and return their sum."""
    total = 0
    for index in range(len(spans)):
        span = spans[index]
        low, high = span.low, span.high
        while low < high:
            score, first_place, end_place = run_at(graph, buffers, span, (low + high) // 2)
            if _holds(score, relation, limit):
                low = min(end_place, high)
            else:
                high = max(first_place, low)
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
