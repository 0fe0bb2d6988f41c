"""Exact search: the most faithful tree of at most a given size.

It starts from the trees that GE-G found, and lets `branch_and_bound` look for better ones.
"""

import numpy as np

from graphexp.engine.graph.arrays import Flags
from graphexp.engine.graph.view import Graph
from graphexp.engine.jit import kernel, routine
from graphexp.engine.search.exact.branch_and_bound import (
    PROOF_MARGIN,
    best_row_within,
    new_search_state,
    search_skeletons,
)
from graphexp.engine.search.trees.rows import Trees, copy_tree, tree_key
from graphexp.engine.search.trees.scoring import load_target_belief, new_scoring_buffers
from graphexp.engine.search.trees.settings import Settings


@kernel
def improve_to_optimal(graph: Graph, results: Trees, settings: Settings) -> Flags:
    """Put the optimal tree first in each target's results, and return for which that is proven.

    `results` come from GE-G, and must hold the best tree of each size.
    """
    size = settings.size
    state, buffers = new_search_state(size), new_scoring_buffers(size, graph.priors.shape[1])
    best = state.best_by_size
    proven = np.zeros(len(results.sizes) // settings.rows_per_target, np.bool_)
    for index in range(len(proven)):
        result_row = index * settings.rows_per_target
        first_size_row = result_row + settings.beam_rows
        load_target_belief(graph, buffers, results.nodes[result_row, 0])
        for row in range(size):
            copy_tree(results, first_size_row + row, best, row)

        # The limit rises one node at a time. A tolerance then stops at the smallest tree, and when
        # the budget runs out, asking for a larger size has still not made the answer worse.
        size_limit, steps_left = 1, settings.budget
        while True:
            steps_left = search_skeletons(graph, buffers, state, size_limit, steps_left)
            best_row = best_row_within(best, size_limit)
            if size_limit == size or best.distances[best_row] <= settings.tolerance:
                break
            size_limit += 1
        larger_is_no_better = size_limit == size or best.distances[best_row] <= PROOF_MARGIN
        proven[index] = steps_left >= 0 and larger_is_no_better

        for row in range(size):
            if row >= size_limit:
                best.sizes[row] = 0
            copy_tree(best, row, results, first_size_row + row)
        _put_first(best, best_row, size_limit, results, result_row, first_size_row)
    return proven


@routine
def _put_first(
    best: Trees, best_row: int, size_limit: int, results: Trees, first_row: int, end_row: int
) -> None:
    """Put the best tree at the head of the beam that `results` hold from `first_row` to `end_row`.

    The beam's other trees stay behind it as alternatives, unless they exceed the size limit.
    """
    best_key = tree_key(best, best_row)
    dropped_row = end_row - 1  # The last tree makes room, unless the beam has the best one already.
    for row in range(first_row, end_row):
        if results.sizes[row] > size_limit:
            results.sizes[row] = 0
        if results.sizes[row] > 0 and tree_key(results, row) == best_key:
            dropped_row = row
    for row in range(dropped_row, first_row, -1):
        copy_tree(results, row - 1, results, row)
        # Tied distances may differ in their last digits, and must still come out sorted.
        results.distances[row] = max(results.distances[row], best.distances[best_row])
    copy_tree(best, best_row, results, first_row)
