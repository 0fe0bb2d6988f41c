"""GE-G: beam search on the distance between a tree's belief and the whole graph's.

Ties go to the better tree of the beam, then to the earlier node of that tree, then to the earlier
neighbour in the node's list.
"""

from graphexp.jit import inline, kernel
from graphexp.model.arrays import Indices
from graphexp.search.graph import Graph
from graphexp.search.scan import scan
from graphexp.search.scoring import Work, aim, new_work, prepare, tree_distance
from graphexp.search.shortlist import clear, grow, new_shortlist
from graphexp.search.trees import Settings, Trees, keep_beam, keep_size, new_trees, plant, tree_key


@kernel
def search_greedy(graph: Graph, targets: Indices, settings: Settings) -> Trees:
    out = new_trees(len(targets) * settings.stride, settings.size)
    beam = new_trees(2 * settings.beam, settings.size)  # This step's trees and the next one's.
    work = new_work(settings.size, graph.priors.shape[1])
    shortlist = new_shortlist(settings.beam)
    for index in range(len(targets)):
        base, first, count = index * settings.stride, 0, 1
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
