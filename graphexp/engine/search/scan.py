"""Finds the best leaves to add at one node of a tree, scoring as few as that allows.

Both scans are lossless: they shortlist what scoring every neighbour would.
"""

from graphexp.engine.jit import inline, routine
from graphexp.engine.search.graph import Graph, run_end, run_start, slots_of
from graphexp.engine.search.scoring import (
    Map,
    Work,
    apply,
    binary_distance,
    is_binary,
    leaf_distance,
    map_at,
)
from graphexp.engine.search.shortlist import Shortlist, bar, offer
from graphexp.engine.search.trees import Trees, beats, edge_key, position_of

Place = tuple[int, int, int]
"""A prepared tree's key and row, and the position to extend it at."""


@inline
def scan(graph: Graph, work: Work, trees: Trees, place: Place, shortlist: Shortlist) -> int:
    """Offer a place's best leaves to the shortlist; returns the number of runs looked at."""
    if is_binary(graph):
        return _scan_binary(graph, work, trees, place, shortlist)
    return _scan_general(graph, work, trees, place, shortlist)


@inline
def next_free(graph: Graph, work: Work, trees: Trees, place: Place, slot: int, end: int) -> int:
    """The first slot from `slot` on whose neighbour is not in the tree, or `end`."""
    _, row, at = place
    while slot < end:
        found = position_of(trees, row, graph.neighbors[slot])
        if found < 0:
            break
        work.blocked[found] |= trees.parents[row, found] != at
        slot += 1
    return slot


@inline
def _offer_run(
    graph: Graph,
    work: Work,
    trees: Trees,
    place: Place,
    shortlist: Shortlist,
    run: tuple[int, int],
    score: float,
) -> None:
    """`run` starts at a free slot, and `score` beats the bar."""
    (key, row, at), (slot, end) = place, run
    while slot < end:
        offer(shortlist, score, (key + edge_key(slot), row, at, slot))
        if not beats(score, bar(shortlist)):
            break
        slot = next_free(graph, work, trees, place, slot + 1, end)


@routine
def _scan_general(
    graph: Graph, work: Work, trees: Trees, place: Place, shortlist: Shortlist
) -> int:
    _, row, at = place
    start, end = slots_of(graph, trees.nodes[row, at])
    runs = 0
    while start < end:
        stop = run_end(graph, start, end)
        slot = next_free(graph, work, trees, place, start, stop)
        if slot < stop:
            score = leaf_distance(graph, work, trees, row, at, slot)
            if beats(score, bar(shortlist)):
                _offer_run(graph, work, trees, place, shortlist, (slot, stop), score)
        start = stop
        runs += 1
    return runs


@inline
def _scan_binary(graph: Graph, work: Work, trees: Trees, place: Place, shortlist: Shortlist) -> int:
    """The distance falls and then rises along the list, so walk outwards from its lowest point."""
    _, row, at = place
    first, end = slots_of(graph, trees.nodes[row, at])
    if first == end:
        return 0
    linear = map_at(work, at)
    turn = _turning_point(graph, work, linear, first, end)
    runs = 0
    for upwards in (False, True):
        edge = turn
        while (edge < end) if upwards else (edge > first):
            runs += 1
            genuine, spam = apply(linear, graph.leaf_odds[edge if upwards else edge - 1])
            if _cannot_beat(work, genuine, spam, bar(shortlist)):
                break
            if upwards:
                start, stop = edge, run_end(graph, edge, end)
                edge = stop
            else:
                start, stop = run_start(graph, edge - 1, first), edge
                edge = start
            slot = next_free(graph, work, trees, place, start, stop)
            if slot < stop:
                score = binary_distance(work, genuine, spam)
                if not beats(score, bar(shortlist)):
                    break
                _offer_run(graph, work, trees, place, shortlist, (slot, stop), score)
    return runs


@inline
def _turning_point(graph: Graph, work: Work, linear: Map, first: int, end: int) -> int:
    """The first slot whose leaf would carry the tree's belief past the goal."""
    # A leaf of odds r leaves the tree's spam belief short of the goal where base + slope r > 0.
    base = work.goal[0, 1] * linear[0] - work.goal[0, 0] * linear[2]
    slope = work.goal[0, 1] * linear[1] - work.goal[0, 0] * linear[3]
    if linear[0] * linear[3] < linear[1] * linear[2]:  # Higher odds lower that belief.
        base, slope = -base, -slope
    odds = graph.leaf_odds
    if base + slope * odds[first] <= 0:
        return first
    if base + slope * odds[end - 1] > 0:
        return end
    turn, left = -base / slope, end - first
    while left > 1:
        half = left >> 1
        first += half * (odds[first + half - 1] < turn)
        left -= half
    return first


@inline
def _cannot_beat(work: Work, genuine: float, spam: float, score: float) -> bool:
    """A bound that spares the logarithm: |log(x / y)| is at least 2 |x - y| / (x + y)."""
    x, y = work.goal[0, 1] * genuine, work.goal[0, 0] * spam
    return 2 * (x - y) * (x - y) > score * (genuine + spam) * (x + y)
