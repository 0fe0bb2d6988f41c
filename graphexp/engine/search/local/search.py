"""GE-L: follows the snapshot's messages back from the target.

Each node of a tree has something to explain: the target its belief, any other node the message that
it sends to its parent. An incoming message may join the tree if it is closer to that than the
node's own prior is; otherwise the prior ends the branch. A tree's *local score* is the mean of
these local distances. The beam is ranked by it, and the finished trees are then sorted by their
true distance.
"""

import math

import numpy as np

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
from graphexp.engine.search.candidates.shortlist import (
    NO_LEAF,
    Candidate,
    Shortlist,
    build_listed_trees,
    clear,
    insert,
    new_shortlist,
    qualifies,
)
from graphexp.engine.search.local.scan import (
    measure_target_messages,
    new_local_goals,
    shortlist_extensions,
)
from graphexp.engine.search.trees.distance import distance
from graphexp.engine.search.trees.rows import Trees, new_trees, start_tree
from graphexp.engine.search.trees.scoring import (
    load_target_belief,
    new_scoring_buffers,
    run_tree_bp,
)
from graphexp.engine.search.trees.settings import NO_TOLERANCE, Settings


@kernel
def search_local(graph: Graph, targets: Indices, settings: Settings) -> Trees:
    """Return each target's trees, in the layout that `Settings` describes."""
    results = new_trees(len(targets) * settings.rows_per_target, settings.size)
    beam = new_trees(BEAM_HALVES * settings.beam, settings.size)
    buffers = new_scoring_buffers(settings.size, graph.priors.shape[1])
    shortlist = new_shortlist(settings.beam)
    local_scores = np.zeros(BEAM_HALVES * settings.beam)
    goals = new_local_goals(graph, targets, buffers.goal)
    keeps_each_size = settings.rows_per_target > settings.beam_rows
    has_tolerance = settings.tolerance != NO_TOLERANCE
    for index in range(len(targets)):
        prefetch_coming_targets(graph, targets, index, reads_messages=True)
        result_row = index * settings.rows_per_target
        load_target_belief(graph, buffers, targets[index])
        measure_target_messages(graph, goals, targets[index])
        first_row, tree_count = 0, 1
        start_tree(beam, first_row, targets[index])
        beam.distances[first_row] = 0.0
        for size in range(1, settings.size + 1):
            needs_distances = size == settings.size or keeps_each_size or has_tolerance
            best_distance = math.inf
            for row in range(first_row, first_row + tree_count):
                # A new tree holds its local score in place of its true distance.
                local_scores[row] = beam.distances[row]
                if needs_distances:
                    run_tree_bp(graph, buffers, beam, row)
                    beam.distances[row] = distance(buffers.goal, buffers.products[0])
                    record_if_best_of_size(settings, beam, row, results, result_row)
                    best_distance = min(best_distance, beam.distances[row])
            if size == settings.size or best_distance <= settings.tolerance:
                break
            clear(shortlist)
            for row in range(first_row, first_row + tree_count):
                local_score = local_scores[row]
                shortlist_extensions(
                    graph, goals, beam, row, local_score, settings.variant, shortlist
                )
            first_row = other_half(settings.beam, first_row)
            tree_count = build_listed_trees(graph, shortlist, beam, first_row)
        _shortlist_by_distance(beam, first_row, tree_count, shortlist)
        first_row = other_half(settings.beam, first_row)
        tree_count = build_listed_trees(graph, shortlist, beam, first_row)
        record_beam(settings, beam, first_row, tree_count, results, result_row)
    return results


@inline
def _shortlist_by_distance(beam: Trees, first_row: int, count: int, shortlist: Shortlist) -> None:
    """List finished trees as they are, which sorts them by their true distance."""
    clear(shortlist)
    for row in range(first_row, first_row + count):
        if qualifies(shortlist, beam.distances[row]):
            # The trees are distinct already, so the row serves as a key.
            unchanged = Candidate(key=row, row=row, position=0, slot=NO_LEAF)
            insert(shortlist, beam.distances[row], unchanged)
