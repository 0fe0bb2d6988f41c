"""Runs the search that the options ask for."""

import numpy as np

from graphexp.common.options import SearchOptions
from graphexp.engine.graph.arrays import Flags, Indices, read_only
from graphexp.engine.graph.best_trees import BestTrees
from graphexp.engine.graph.view import Graph, graph_of
from graphexp.engine.search.exact.search import improve_to_optimal
from graphexp.engine.search.greedy import search_greedy
from graphexp.engine.search.local.search import search_local
from graphexp.engine.search.pruning.search import search_pruned
from graphexp.engine.search.trees.rows import Trees
from graphexp.engine.search.trees.settings import Settings, settings_for
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.memo import once_per_snapshot


@once_per_snapshot
def graph_for(snapshot: Snapshot) -> Graph:
    """Return the snapshot as kernels see it."""
    return graph_of(snapshot.arrays)


def search(graph: Graph, targets: Indices, method: str, settings: Settings) -> tuple[Trees, Flags]:
    """Search for the trees of the targets, which must be a read-only array.

    Returns the trees, in the layout that `Settings` describes, and for each target whether its
    first tree is proven optimal.
    """
    if method == "ge-l":
        results = search_local(graph, targets, settings)
    elif settings.prune > 0:
        results = search_pruned(graph, targets, settings)
    else:
        results = search_greedy(graph, targets, settings)
    if method == "exact":
        return results, improve_to_optimal(graph, results, settings)
    return results, np.zeros(len(targets), np.bool_)


def best_trees(snapshot: Snapshot, targets: Indices, options: SearchOptions) -> BestTrees:
    """Return only the best tree of each target, as columns. This is the form for bulk work.

    `targets` are node numbers. Raises IndexError if the snapshot lacks one of them.
    """
    if len(targets) > 0 and (targets.min() < 0 or targets.max() >= snapshot.node_count):
        raise IndexError("a target's number is outside the nodes of this snapshot")
    settings = settings_for(snapshot, options, whole_beam=False)
    targets = read_only(targets.astype(np.uint32, copy=False))
    results, proven = search(graph_for(snapshot), targets, options.method, settings)
    best_rows = slice(None, None, settings.rows_per_target)
    return BestTrees(
        nodes=np.ascontiguousarray(results.nodes[best_rows]),
        parents=np.ascontiguousarray(results.parents[best_rows]),
        sizes=results.sizes[best_rows].astype(np.uint8),
        distances=np.ascontiguousarray(results.distances[best_rows]),
        proven=proven,
    )
