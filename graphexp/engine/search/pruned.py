"""GE-G with the paper's lossy pruning.

Each tree has a list of candidates: those that it inherits from the tree that it grew from, and the
neighbours of its newest node. The worst share of that list is dropped before it is handed on.

To rank a step's candidates, each must be scored, so this is slower than the lossless search in
`greedy`. A rate of 0 gives the same trees.
"""

import numpy as np

from graphexp.common.options import MAX_SIZE
from graphexp.engine.jit import allocating, inline, kernel, routine
from graphexp.engine.model.arrays import Floats, Indices, Ints
from graphexp.engine.search.beam import BEAM_HALVES, other_half, record_beam, record_if_best_of_size
from graphexp.engine.search.distance import is_clearly_less
from graphexp.engine.search.graph import Graph, slots_of
from graphexp.engine.search.greedy import start_beam
from graphexp.engine.search.scoring import (
    ScoringBuffers,
    distance_with_leaf,
    new_scoring_buffers,
    prepare_tree,
)
from graphexp.engine.search.settings import Settings
from graphexp.engine.search.shortlist import (
    ROW,
    Candidate,
    Shortlist,
    build_listed_trees,
    clear,
    insert,
    new_shortlist,
    qualifies,
)
from graphexp.engine.search.trees import (
    NOT_IN_TREE,
    Trees,
    edge_key,
    new_trees,
    position_of,
    tree_key,
)


@kernel
def search_pruned(graph: Graph, targets: Indices, settings: Settings) -> Trees:
    """Return each target's trees, in the layout that `Settings` describes."""
    results = new_trees(len(targets) * settings.rows_per_target, settings.size)
    beam = new_trees(BEAM_HALVES * settings.beam, settings.size)
    buffers = new_scoring_buffers(settings.size, graph.priors.shape[1])
    shortlist = new_shortlist(settings.beam)
    no_candidates = np.zeros(0, np.int64)
    candidates_by_row = [no_candidates for _ in range(BEAM_HALVES * settings.beam)]
    for index in range(len(targets)):
        result_row = index * settings.rows_per_target
        start_beam(graph, buffers, beam, targets[index])
        first_row, tree_count = 0, 1
        record_if_best_of_size(settings, beam, first_row, results, result_row)
        candidates_by_row[first_row] = no_candidates
        for size in range(1, settings.size):
            if beam.distances[first_row] <= settings.tolerance:
                break
            clear(shortlist)
            for row in range(first_row, first_row + tree_count):
                newest = size - 1
                first, end = slots_of(graph, beam.nodes[row, newest])
                candidates = _with_new_candidates(candidates_by_row[row], newest, first, end)
                scores = np.empty(len(candidates))
                count = _score_candidates(graph, buffers, beam, row, shortlist, candidates, scores)
                # One survivor joins the tree, and a beam's worth of others must be left to follow.
                survivors = max(count - int(settings.prune * count), settings.beam + 1)
                is_last_step = size + 1 == settings.size
                if survivors < count and not is_last_step:
                    worst_score = _nth_smallest(scores[:count].copy(), survivors - 1)
                    count = _keep_best(candidates[:count], scores, survivors, worst_score)
                candidates_by_row[row] = candidates[:count]
            next_first_row = other_half(settings.beam, first_row)
            next_tree_count = build_listed_trees(graph, shortlist, beam, next_first_row)
            if next_tree_count == 0:
                break
            first_row, tree_count = next_first_row, next_tree_count
            for rank in range(tree_count):
                grown_from = shortlist.candidates[rank, ROW]
                candidates_by_row[first_row + rank] = candidates_by_row[grown_from]
            record_if_best_of_size(settings, beam, first_row, results, result_row)
        record_beam(settings, beam, first_row, tree_count, results, result_row)
    return results


@allocating
def _with_new_candidates(inherited: Ints, position: int, first: int, end: int) -> Ints:
    """Return the inherited candidates, and then the slots from `first` to `end` of one position.

    A candidate is packed into one number, as slot * MAX_SIZE + position.
    """
    candidates = np.empty(len(inherited) + end - first, np.int64)
    for index in range(len(inherited)):
        candidates[index] = inherited[index]
    for step in range(end - first):
        candidates[len(inherited) + step] = (first + step) * MAX_SIZE + position
    return candidates


@inline
def _score_candidates(
    graph: Graph,
    buffers: ScoringBuffers,
    beam: Trees,
    row: int,
    shortlist: Shortlist,
    candidates: Ints,
    scores: Floats,
) -> int:
    """Score and shortlist the candidates that are not in the tree, and return their number.

    They move to the front of `candidates`, and `scores` is filled to match.
    """
    prepare_tree(graph, buffers, beam, row)
    key = tree_key(beam, row)
    count = 0
    for index in range(len(candidates)):
        slot, position = candidates[index] // MAX_SIZE, candidates[index] % MAX_SIZE
        if position_of(beam, row, graph.neighbors[slot]) == NOT_IN_TREE:
            score = distance_with_leaf(graph, buffers, beam, row, position, slot)
            if qualifies(shortlist, score):
                insert(shortlist, score, Candidate(key + edge_key(slot), row, position, slot))
            candidates[count], scores[count] = candidates[index], score
            count += 1
    return count


@routine
def _keep_best(candidates: Ints, scores: Floats, survivors: int, worst_score: float) -> int:
    """Move the best candidates to the front, in their order, and return their number.

    `worst_score` is that of the last survivor. Of the candidates that tie with it, the first stay.
    """
    room_for_ties = survivors
    for index in range(len(candidates)):
        if is_clearly_less(scores[index], worst_score):
            room_for_ties -= 1
    count = 0
    for index in range(len(candidates)):
        if not is_clearly_less(scores[index], worst_score):
            if room_for_ties <= 0 or is_clearly_less(worst_score, scores[index]):
                continue
            room_for_ties -= 1
        candidates[count] = candidates[index]
        count += 1
    return count


@routine
def _nth_smallest(values: Floats, rank: int) -> float:
    """Return the value that sorting would put at `rank`. This reorders `values`.

    It is Hoare's selection. numba's `np.partition` takes longer to compile than the whole search.
    """
    low, high = 0, len(values) - 1
    while low < high:
        pivot, left, right = values[rank], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < rank:
            low = left
        if rank < left:
            high = right
    return values[rank]
