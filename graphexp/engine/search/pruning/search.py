"""GE-G with the paper's lossy pruning.

Each tree has candidates: those that it inherits from the tree that it grew from, and the neighbours
of its newest node. The worst share of them is dropped before they are handed on.

The candidates are kept as `spans` of slots, and `cut` ranks them by scoring only a few of each. The
trees are those that scoring every candidate would give.
"""

from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.arrays import SLOTS_PER_EDGE, Indices, Ints
from graphexp.engine.graph.view import Graph, is_binary, run_end, slots_of
from graphexp.engine.jit import allocating, inline, kernel
from graphexp.engine.search.candidates.beam import (
    BEAM_HALVES,
    other_half,
    record_beam,
    record_if_best_of_size,
)
from graphexp.engine.search.candidates.prefetching import prefetch_coming_targets
from graphexp.engine.search.candidates.shortlist import (
    ROW,
    Shortlist,
    build_listed_trees,
    clear,
    new_shortlist,
)
from graphexp.engine.search.greedy import start_beam
from graphexp.engine.search.pruning.dropping import keep_best
from graphexp.engine.search.pruning.spans import (
    END,
    FIRST,
    POSITION,
    SPAN,
    STRETCH_COLUMNS,
    Spans,
    shortlist_span,
    split_into_spans,
)
from graphexp.engine.search.pruning.tree_slots import list_slots_taken_by_newest
from graphexp.engine.search.trees.rows import Trees, new_trees, tree_key
from graphexp.engine.search.trees.scoring import ScoringBuffers, new_scoring_buffers, prepare_tree
from graphexp.engine.search.trees.settings import Settings

_FIRST_ROOM = 64  # In spans. With two classes, a tree of the default size never needs more.


class _Candidates(NamedTuple):
    """The candidates of a beam's trees."""

    stretches: Ints
    """(rows, room, STRETCH_COLUMNS): those that each tree hands on."""
    stretch_counts: Ints
    """(rows,)"""
    spans: Spans
    """(room,): those of the tree in hand."""


@kernel
def search_pruned(graph: Graph, targets: Indices, settings: Settings) -> Trees:
    """Return each target's trees, in the layout that `Settings` describes."""
    results = new_trees(len(targets) * settings.rows_per_target, settings.size)
    rows = BEAM_HALVES * settings.beam
    beam = new_trees(rows, settings.size)
    buffers = new_scoring_buffers(settings.size, graph.priors.shape[1])
    shortlist = new_shortlist(settings.beam)
    taken_slots = np.zeros(SLOTS_PER_EDGE * settings.size, np.int64)
    grown_from = np.zeros(rows, np.int64)
    candidates = _new_candidates(rows, _FIRST_ROOM)
    for index in range(len(targets)):
        prefetch_coming_targets(graph, targets, index, reads_messages=False)
        result_row = index * settings.rows_per_target
        start_beam(graph, buffers, beam, targets[index])
        first_row, tree_count = 0, 1
        record_if_best_of_size(settings, beam, first_row, results, result_row)
        grown_from[first_row] = first_row
        candidates.stretch_counts[first_row] = 0
        for _ in range(1, settings.size):
            if beam.distances[first_row] <= settings.tolerance:
                break
            clear(shortlist)
            for row in range(first_row, first_row + tree_count):
                room = _room_needed(graph, beam, row, candidates, grown_from[row])
                if room > len(candidates.spans):
                    candidates = _enlarged(candidates, 2 * room)
                _inherit(graph, beam, row, candidates, grown_from[row])
                _shortlist_and_prune(
                    graph, buffers, beam, row, settings, candidates, taken_slots, shortlist
                )
            next_first_row = other_half(settings.beam, first_row)
            next_tree_count = build_listed_trees(graph, shortlist, beam, next_first_row)
            if next_tree_count == 0:
                break
            first_row, tree_count = next_first_row, next_tree_count
            for rank in range(tree_count):
                grown_from[first_row + rank] = shortlist.candidates[rank, ROW]
            record_if_best_of_size(settings, beam, first_row, results, result_row)
        record_beam(settings, beam, first_row, tree_count, results, result_row)
    return results


@inline
def _shortlist_and_prune(
    graph: Graph,
    buffers: ScoringBuffers,
    beam: Trees,
    row: int,
    settings: Settings,
    candidates: _Candidates,
    taken_slots: Ints,
    shortlist: Shortlist,
) -> None:
    """Shortlist the best of a tree's candidates, and leave it only those that it is to hand on."""
    taken_count = list_slots_taken_by_newest(graph, buffers, beam, row, taken_slots)
    prepare_tree(graph, buffers, beam, row)
    stretches = candidates.stretches[row]
    span_count = split_into_spans(
        graph,
        buffers,
        beam,
        row,
        stretches[: candidates.stretch_counts[row]],
        taken_slots[:taken_count],
        candidates.spans,
    )
    spans, key = candidates.spans[:span_count], tree_key(beam, row)
    for index in range(span_count):
        shortlist_span(graph, buffers, spans[index], key, row, shortlist)
    if beam.sizes[row] + 1 < settings.size and _is_listed(shortlist, row):
        # One survivor joins the tree, and a beam's worth of others must be left to follow.
        fewest = settings.beam + 1
        count = keep_best(graph, buffers, spans, settings.prune, fewest, stretches)
        candidates.stretch_counts[row] = count


@inline
def _is_listed(shortlist: Shortlist, row: int) -> bool:
    """Whether any extension of a tree has a rank. If not, nothing will inherit from it."""
    for rank in range(len(shortlist.scores)):
        if shortlist.scores[rank] < np.inf and shortlist.candidates[rank, ROW] == row:
            return True
    return False


@inline
def _inherit(graph: Graph, beam: Trees, row: int, candidates: _Candidates, grown_from: int) -> None:
    """Give a tree the candidates of the one that it grew from, and its newest node's list."""
    stretches, count = candidates.stretches, candidates.stretch_counts[grown_from]
    for index in range(count):
        for column in range(STRETCH_COLUMNS):
            stretches[row, index, column] = stretches[grown_from, index, column]
    newest = beam.sizes[row] - 1
    first, end = slots_of(graph, beam.nodes[row, newest])
    stretches[row, count, POSITION] = newest
    stretches[row, count, FIRST], stretches[row, count, END] = first, end
    candidates.stretch_counts[row] = count + 1


@inline
def _room_needed(
    graph: Graph, beam: Trees, row: int, candidates: _Candidates, grown_from: int
) -> int:
    """Return a bound on a tree's spans, and on the stretches that it inherits or hands on."""
    size, count = beam.sizes[row], candidates.stretch_counts[grown_from]
    # Each taken slot can split a span in two, and so can the last tie that survives.
    room = SLOTS_PER_EDGE * size + 1
    if is_binary(graph):
        return room + 2 * (count + 1)
    for index in range(count):
        stretch = candidates.stretches[grown_from, index]
        room += _count_runs(graph, stretch[FIRST], stretch[END])
    first, end = slots_of(graph, beam.nodes[row, size - 1])
    return room + _count_runs(graph, first, end)


@inline
def _count_runs(graph: Graph, first: int, end: int) -> int:
    count = 0
    while first < end:
        first, count = run_end(graph, first, end), count + 1
    return count


@allocating
def _new_candidates(rows: int, room: int) -> _Candidates:
    return _Candidates(
        stretches=np.empty((rows, room, STRETCH_COLUMNS), np.int64),
        stretch_counts=np.zeros(rows, np.int64),
        spans=np.empty(room, SPAN),
    )


@allocating
def _enlarged(candidates: _Candidates, room: int) -> _Candidates:
    """Return a copy of the stretches with more room."""
    larger = _new_candidates(len(candidates.stretch_counts), room)
    for row in range(len(candidates.stretch_counts)):
        larger.stretch_counts[row] = candidates.stretch_counts[row]
        for index in range(candidates.stretch_counts[row]):
            for column in range(STRETCH_COLUMNS):
                larger.stretches[row, index, column] = candidates.stretches[row, index, column]
    return larger
