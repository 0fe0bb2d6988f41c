"""GE-L: follows the snapshot's messages back from the target.

Each node of a tree has something to explain: the target its belief, any other node the message that
it sends to its parent. An incoming message may join the tree if it is closer to that than the
node's own prior is; otherwise the prior ends the branch. A beam ranks trees by the mean of these
local distances, and the finished trees are then sorted by their true distance.
"""

import math

import numpy as np

from graphexp.engine.jit import kernel, routine
from graphexp.engine.model.arrays import Floats, Indices
from graphexp.engine.search.graph import Graph, slots_of
from graphexp.engine.search.scoring import Work, aim, distance, new_work, prepare_general
from graphexp.engine.search.shortlist import Shortlist, bar, clear, grow, new_shortlist, offer
from graphexp.engine.search.trees import (
    Settings,
    Trees,
    beats,
    edge_key,
    keep_beam,
    keep_size,
    new_trees,
    plant,
    position_of,
    tree_key,
)

CHAIN, STAR, TREE = 1, 2, 3


@kernel
def search_local(graph: Graph, targets: Indices, settings: Settings) -> Trees:
    out = new_trees(len(targets) * settings.stride, settings.size)
    beam = new_trees(2 * settings.beam, settings.size)
    work = new_work(settings.size, graph.priors.shape[1])
    shortlist = new_shortlist(settings.beam)
    local_scores, goal = np.zeros(2 * settings.beam), np.zeros_like(work.goal)
    for index in range(len(targets)):
        base, first, count = index * settings.stride, 0, 1
        aim(graph, work, targets[index])
        plant(beam, first, targets[index])
        beam.distances[first] = 0.0
        for size in range(1, settings.size + 1):
            best = math.inf
            for row in range(first, first + count):
                local_scores[row] = beam.distances[row]
                prepare_general(graph, work, beam, row)
                beam.distances[row] = distance(work.goal, work.products[0])
                keep_size(settings, beam, row, out, base)
                best = min(best, beam.distances[row])
            if size == settings.size or best <= settings.tolerance:
                break
            clear(shortlist)
            for row in range(first, first + count):
                _extend(
                    graph, work, beam, row, local_scores[row], settings.variant, goal, shortlist
                )
            first = settings.beam - first
            count = grow(graph, shortlist, beam, first)
        clear(shortlist)
        for row in range(first, first + count):
            if beats(beam.distances[row], bar(shortlist)):
                offer(shortlist, beam.distances[row], (row, row, 0, -1))
        first = settings.beam - first
        keep_beam(settings, beam, first, grow(graph, shortlist, beam, first), out, base)
    return out


@routine
def _extend(
    graph: Graph,
    work: Work,
    beam: Trees,
    row: int,
    mean: float,
    variant: int,
    goal: Floats,
    shortlist: Shortlist,
) -> None:
    """Offer a tree's extensions, or the tree itself once priors have ended all its branches."""
    size, key, finished = beam.sizes[row], tree_key(beam, row), True
    for at in range(size - 1 if variant == CHAIN else 0, 1 if variant == STAR else size):
        for x in range(goal.shape[1]):
            goal[0, x] = graph.messages[beam.slots[row, at], x] if at else work.goal[0, x]
            goal[1, x] = math.log(goal[0, x]) if at else work.goal[1, x]
        by_prior = distance(goal, graph.priors[beam.nodes[row, at]])
        first, end = slots_of(graph, beam.nodes[row, at])
        for slot in range(first, end):
            by_message = distance(goal, graph.messages[slot])
            if beats(by_message, by_prior) and position_of(beam, row, graph.neighbors[slot]) < 0:
                finished = False
                score = (mean * (size - 1) + by_message) / size
                if beats(score, bar(shortlist)):
                    offer(shortlist, score, (key + edge_key(slot), row, at, slot))
    if finished and beats(mean, bar(shortlist)):
        offer(shortlist, mean, (key, row, 0, -1))
