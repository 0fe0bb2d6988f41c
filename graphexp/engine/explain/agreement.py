"""Whether a tree gives the whole graph's verdict, and the smallest size at which one does.

A review's verdict is its side of the threshold. Any other node's is its top class, or a tie.
"""

import math

import numpy as np

from graphexp.common.options import MAX_SIZE, SearchOptions
from graphexp.common.tolerances import SAME_BELIEF, TIE_TOLERANCE
from graphexp.engine.graph.arrays import Floats, Indices, Ints, read_only
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.graph.view import Graph
from graphexp.engine.jit import as_int64, inline, kernel, routine
from graphexp.engine.search.greedy import search_greedy
from graphexp.engine.search.trees.distance import LOG, PROBABILITY
from graphexp.engine.search.trees.rows import Trees
from graphexp.engine.search.trees.scoring import (
    ScoringBuffers,
    load_target_belief,
    new_scoring_buffers,
    run_tree_bp,
)
from graphexp.engine.search.trees.settings import Settings, settings_for
from graphexp.engine.snapshot import Snapshot

NO_CUTOFF = math.nan
"""Stands for the log-belief from which a node is flagged, if it is no review."""
NO_SIZE = 0
_TIE = -1

# Nearly all reviews agree by size 7, and a search of the greatest size takes four times as long.
_ROUNDS = [SearchOptions(size=size) for size in (7, MAX_SIZE)]


def agreeing_sizes(snapshot: Snapshot, graph: Graph, targets: Indices, log_cutoffs: Floats) -> Ints:
    """Return for each target the least size at which the default search agrees, or `NO_SIZE`."""
    sizes = np.full(len(targets), NO_SIZE)
    for options in _ROUNDS:
        settings = settings_for(snapshot, options, whole_beam=True)
        left = sizes == NO_SIZE
        if not left.any():
            break
        results = search_greedy(graph, read_only(targets[left]), settings)
        sizes[left] = first_agreeing_sizes(graph, results, log_cutoffs[left], settings)
    return sizes


@kernel
def first_agreeing_sizes(
    graph: Graph, results: Trees, log_cutoffs: Floats, settings: Settings
) -> Ints:
    """As `agreeing_sizes`, from results that hold the best tree of each size."""
    buffers = new_scoring_buffers(settings.size, graph.priors.shape[1])
    sizes = np.zeros(len(log_cutoffs), np.int64)
    for index in range(len(sizes)):
        first_row = index * settings.rows_per_target
        load_target_belief(graph, buffers, as_int64(results.nodes[first_row, 0]))
        least_distance = math.inf
        for row in range(first_row + settings.beam_rows, first_row + settings.rows_per_target):
            if results.sizes[row] == 0:
                break
            if settings.least_effect > 0 and results.distances[row] >= least_distance:
                continue  # A search of this size answers with a smaller tree.
            least_distance = results.distances[row]
            run_tree_bp(graph, buffers, results, row)
            if tree_agrees(buffers, log_cutoffs[index]):
                sizes[index] = results.sizes[row]
                break
    return sizes


@routine
def tree_agrees(buffers: ScoringBuffers, log_cutoff: float) -> bool:
    """Whether the tree that `run_tree_bp` last ran on gives the verdict of the loaded target."""
    on_tree, on_graph = buffers.products[0], buffers.goal[PROBABILITY]
    total = 0.0
    for weight in on_tree:
        total += weight
    is_same_belief = True
    for x in range(len(on_tree)):
        if abs(on_tree[x] / total - on_graph[x]) > SAME_BELIEF * on_graph[x]:
            is_same_belief = False
    if is_same_belief:
        return True
    if math.isnan(log_cutoff):
        return _top_class(on_tree) == _top_class(on_graph)
    tree_reaches = math.log(on_tree[SPAM] / total) >= log_cutoff
    return bool(tree_reaches == (buffers.goal[LOG][SPAM] >= log_cutoff))


@inline
def _top_class(weights: Floats) -> int:
    top = 0
    for x in range(1, len(weights)):
        if weights[x] > weights[top]:
            top = x
    for x in range(len(weights)):
        if x != top and weights[x] > (1 - TIE_TOLERANCE) * weights[top]:
            return _TIE
    return top
