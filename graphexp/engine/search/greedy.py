"""GE-G: beam search on the distance between a tree's belief and the whole graph's.

Ties go to the better tree of the beam, then to the earlier node of that tree, then to the earlier
neighbour in the node's list.
"""

from graphexp.engine.jit import inline, kernel
from graphexp.engine.model.arrays import Indices
from graphexp.engine.model.memory import CACHED_SLOTS, prefetch
from graphexp.engine.search.graph import Graph, slots_of
from graphexp.engine.search.scan import scan
from graphexp.engine.search.scoring import Work, aim, new_work, prepare, tree_distance
from graphexp.engine.search.shortlist import clear, grow, new_shortlist
from graphexp.engine.search.trees import (
    Settings,
    Trees,
    keep_beam,
    keep_size,
    new_trees,
    plant,
    tree_key,
)


@kernel
def search_greedy(graph: Graph, targets: Indices, settings: Settings) -> Trees:
    out = new_trees(len(targets) * settings.stride, settings.size)
    beam = new_trees(2 * settings.beam, settings.size)  # This step's trees and the next one's.
    work = new_work(settings.size, graph.priors.shape[1])
    shortlist = new_shortlist(settings.beam)
    for index in range(len(targets)):
        base, first, count = index * settings.stride, 0, 1
        if len(graph.neighbors) > CACHED_SLOTS and index + 3 < len(targets):
            _look_ahead(graph, targets[index + 1], targets[index + 2], targets[index + 3])
        start(graph, work, beam, targets[index])
        keep_size(settings, beam, first, out, base)
        for size in range(1, settings.size):
            if beam.distances[first] <= settings.tolerance:
                break
            clear(shortlist)
            for row in range(first, first + count):
                prepare(graph, work, beam, row)
                key = tree_key(beam, row)
                for at in range(size):
                    scan(graph, work, beam, (key, row, at), shortlist)
            grown = grow(graph, shortlist, beam, settings.beam - first)
            if grown == 0:  # The trees span their component.
                break
            first, count = settings.beam - first, grown
            keep_size(settings, beam, first, out, base)
        keep_beam(settings, beam, first, count, out, base)
    return out


@inline
def start(graph: Graph, work: Work, beam: Trees, target: int) -> None:
    """Put the target alone in the first row."""
    aim(graph, work, target)
    plant(beam, 0, target)
    prepare(graph, work, beam, 0)
    beam.distances[0] = tree_distance(graph, work)


@inline
def _look_ahead(graph: Graph, next_: int, second: int, third: int) -> None:
    """Fetch what the coming targets read first; each stage uses what the one before fetched."""
    for slot in _first_slots(graph, third):
        _fetch_node(graph, graph.neighbors[slot])
    for slot in _first_slots(graph, second):
        first, end = slots_of(graph, graph.neighbors[slot])
        for place in (first, end - 1):
            prefetch(graph.neighbors, place)
            prefetch(graph.leaf_odds, place)
            prefetch(graph.runs, place)
            prefetch(graph.types, place)
    for slot in _first_slots(graph, next_):
        first, end = slots_of(graph, graph.neighbors[slot])
        for step in range(min(end - first, 4)):
            _fetch_node(graph, graph.neighbors[first + step])
            _fetch_node(graph, graph.neighbors[end - 1 - step])


@inline
def _first_slots(graph: Graph, node: int) -> range:
    first, end = slots_of(graph, node)
    return range(first, min(first + 2, end))


@inline
def _fetch_node(graph: Graph, node: int) -> None:
    prefetch(graph.offsets, node)
    prefetch(graph.priors, node)
