"""GE-G: beam search on the distance between a tree's belief and the whole graph's.

Ties go to the better tree of the beam, then to the earlier node of that tree, then to the earlier
neighbour in the node's list.
"""

from graphexp.engine.graph.arrays import Indices
from graphexp.engine.graph.view import Graph
from graphexp.engine.jit import inline, kernel
from graphexp.engine.search.candidates.beam import (
    BEAM_HALVES,
    other_half,
    record_beam,
    record_if_best_of_size,
)
from graphexp.engine.search.candidates.prefetching import prefetch_coming_targets
from graphexp.engine.search.candidates.scan import Parent, shortlist_leaves
from graphexp.engine.search.candidates.shortlist import build_listed_trees, clear, new_shortlist
from graphexp.engine.search.trees.distance import is_clearly_less
from graphexp.engine.search.trees.rows import Trees, copy_tree, new_trees, start_tree, tree_key
from graphexp.engine.search.trees.scoring import (
    ScoringBuffers,
    load_target_belief,
    new_scoring_buffers,
    prepare_tree,
    tree_distance,
)
from graphexp.engine.search.trees.settings import Settings


@kernel
def search_greedy(graph: Graph, targets: Indices, settings: Settings) -> Trees:
    """Return each target's trees, in the layout that `Settings` describes."""
    results = new_trees(len(targets) * settings.rows_per_target, settings.size)
    beam = new_trees(BEAM_HALVES * settings.beam, settings.size)
    best = new_trees(1, settings.size)
    buffers = new_scoring_buffers(settings.size, graph.priors.shape[1])
    shortlist = new_shortlist(settings.beam)
    for index in range(len(targets)):
        prefetch_coming_targets(graph, targets, index, reads_messages=False)
        result_row = index * settings.rows_per_target
        start_beam(graph, buffers, beam, targets[index])
        first_row, tree_count = 0, 1
        record_if_best_of_size(settings, beam, first_row, results, result_row)
        copy_tree(beam, first_row, best, 0)
        for size in range(1, settings.size):
            if beam.distances[first_row] <= settings.tolerance:
                break
            clear(shortlist)
            for row in range(first_row, first_row + tree_count):
                prepare_tree(graph, buffers, beam, row)
                key = tree_key(beam, row)
                for position in range(size):
                    parent = Parent(key, row, position)
                    shortlist_leaves(graph, buffers, beam, parent, shortlist, settings.least_effect)
            next_first_row = other_half(settings.beam, first_row)
            next_tree_count = build_listed_trees(graph, shortlist, beam, next_first_row)
            if next_tree_count == 0:  # No node is left to add.
                break
            first_row, tree_count = next_first_row, next_tree_count
            record_if_best_of_size(settings, beam, first_row, results, result_row)
            if settings.least_effect > 0 and is_clearly_less(
                beam.distances[first_row], best.distances[0]
            ):
                copy_tree(beam, first_row, best, 0)
        if settings.least_effect > 0 and best.sizes[0] < beam.sizes[first_row]:
            copy_tree(best, 0, results, result_row)
            result_row, tree_count = result_row + 1, min(tree_count, settings.beam_rows - 1)
        record_beam(settings, beam, first_row, tree_count, results, result_row)
    return results


@inline
def start_beam(graph: Graph, buffers: ScoringBuffers, beam: Trees, target: int) -> None:
    """Load the target's belief, and put the target alone in the first row, with its distance."""
    load_target_belief(graph, buffers, target)
    start_tree(beam, 0, target)
    prepare_tree(graph, buffers, beam, 0)
    beam.distances[0] = tree_distance(graph, buffers)
