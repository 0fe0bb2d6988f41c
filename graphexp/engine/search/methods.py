"""Runs the search that the options ask for."""

from weakref import WeakKeyDictionary

import numpy as np

from graphexp.common.options import SearchOptions
from graphexp.engine.model.arrays import Flags, Indices, frozen
from graphexp.engine.model.best_trees import BestTrees
from graphexp.engine.search.exact import improve
from graphexp.engine.search.graph import Graph, graph_of
from graphexp.engine.search.greedy import search_greedy
from graphexp.engine.search.local import CHAIN, STAR, TREE, search_local
from graphexp.engine.search.pruned import search_pruned
from graphexp.engine.search.trees import Settings, Trees
from graphexp.engine.snapshot import Snapshot

_graphs: WeakKeyDictionary[Snapshot, Graph] = WeakKeyDictionary()


def graph_for(snapshot: Snapshot) -> Graph:
    if (graph := _graphs.get(snapshot)) is None:
        graph = _graphs[snapshot] = graph_of(snapshot.arrays)
    return graph


def settings_for(snapshot: Snapshot, options: SearchOptions, *, whole_beam: bool) -> Settings:
    automatic = CHAIN if snapshot.is_review_network else STAR
    size, beam = int(options.size), int(options.beam)
    kept = beam if whole_beam else 1
    return Settings(
        size=size,
        beam=beam,
        prune=float(options.prune),
        tolerance=-1.0 if options.tolerance is None else float(options.tolerance),
        variant={"chain": CHAIN, "star": STAR, "tree": TREE}.get(options.variant, automatic),
        budget=int(options.budget),
        kept=kept,
        stride=kept + size if whole_beam or options.method == "exact" else kept,
    )


def search(graph: Graph, targets: Indices, method: str, settings: Settings) -> tuple[Trees, Flags]:
    """The trees, laid out as `settings` says, and for each target whether its first is optimal."""
    run = search_local if method == "ge-l" else search_pruned if settings.prune else search_greedy
    found = run(graph, targets, settings)
    if method == "exact":
        return found, improve(graph, found, settings)
    return found, np.zeros(len(targets), np.bool_)


def best_trees(snapshot: Snapshot, targets: Indices, options: SearchOptions) -> BestTrees:
    """The columnar form for bulk work: only the first tree of each beam."""
    if len(targets) and not 0 <= targets.min() <= targets.max() < snapshot.node_count:
        raise IndexError("a target is no node of this snapshot")
    settings = settings_for(snapshot, options, whole_beam=False)
    targets = frozen(targets.astype(np.uint32, copy=False))
    found, proven = search(graph_for(snapshot), targets, options.method, settings)
    first = slice(None, None, settings.stride)
    return BestTrees(
        np.ascontiguousarray(found.nodes[first]),
        np.ascontiguousarray(found.parents[first]),
        found.sizes[first].astype(np.uint8),
        np.ascontiguousarray(found.distances[first]),
        proven,
    )
