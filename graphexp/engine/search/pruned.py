"""GE-G with the paper's lossy pruning.

To rank a step's candidates, each must be scored, so this is slower than the lossless search in
`greedy`. A rate of 0 gives the same trees.
"""

import numpy as np

from graphexp.engine.jit import kernel, routine
from graphexp.engine.model.arrays import Floats, Indices, Ints
from graphexp.engine.search.graph import Graph, slots_of
from graphexp.engine.search.greedy import start
from graphexp.engine.search.scoring import Work, leaf_distance, new_work, prepare
from graphexp.engine.search.shortlist import Shortlist, bar, clear, grow, new_shortlist, offer
from graphexp.engine.search.trees import (
    Settings,
    Trees,
    beats,
    edge_key,
    keep_beam,
    keep_size,
    new_trees,
    position_of,
    tree_key,
)

_POSITION = 16  # A candidate is packed as slot * _POSITION + position.


@kernel
def search_pruned(graph: Graph, targets: Indices, settings: Settings) -> Trees:
    out = new_trees(len(targets) * settings.stride, settings.size)
    beam = new_trees(2 * settings.beam, settings.size)
    work = new_work(settings.size, graph.priors.shape[1])
    shortlist = new_shortlist(settings.beam)
    nothing = np.zeros(0, np.int64)
    inherited = [nothing for _ in range(2 * settings.beam)]
    for index in range(len(targets)):
        base, first, count = index * settings.stride, 0, 1
        start(graph, work, beam, targets[index])
        keep_size(settings, beam, first, out, base)
        inherited[0] = nothing
        for size in range(1, settings.size):
            if beam.distances[first] <= settings.tolerance:
                break
            clear(shortlist)
            for row in range(first, first + count):
                slot, end = slots_of(graph, beam.nodes[row, size - 1])
                old = len(inherited[row])
                candidates = np.empty(old + end - slot, np.int64)
                for at in range(len(candidates)):
                    new = (slot + at - old) * _POSITION + size - 1
                    candidates[at] = inherited[row][at] if at < old else new
                scores = np.empty(len(candidates))
                scored = _score(graph, work, beam, row, shortlist, candidates, scores)
                # One survivor joins the tree; a beam's worth of others must be left to follow it.
                keep = max(scored - int(settings.prune * scored), settings.beam + 1)
                if keep < scored and size + 1 < settings.size:
                    scored = _keep_best(candidates[:scored], scores, scores[:scored].copy(), keep)
                inherited[row] = candidates[:scored]
            grown = grow(graph, shortlist, beam, settings.beam - first)
            if grown == 0:
                break
            first, count = settings.beam - first, grown
            for rank in range(count):
                inherited[first + rank] = inherited[shortlist.entries[rank, 1]]
            keep_size(settings, beam, first, out, base)
        keep_beam(settings, beam, first, count, out, base)
    return out


@routine
def _score(
    graph: Graph,
    work: Work,
    beam: Trees,
    row: int,
    shortlist: Shortlist,
    candidates: Ints,
    scores: Floats,
) -> int:
    """Score and offer the candidates that are not in the tree, moving them to the front."""
    prepare(graph, work, beam, row)
    key, count = tree_key(beam, row), 0
    for index in range(len(candidates)):
        slot, at = candidates[index] // _POSITION, candidates[index] % _POSITION
        if position_of(beam, row, graph.neighbors[slot]) < 0:
            score = leaf_distance(graph, work, beam, row, at, slot)
            if beats(score, bar(shortlist)):
                offer(shortlist, score, (key + edge_key(slot), row, at, slot))
            candidates[count], scores[count] = candidates[index], score
            count += 1
    return count


@routine
def _keep_best(candidates: Ints, scores: Floats, spare: Floats, keep: int) -> int:
    """Move the `keep` best to the front, in their order; of tied ones the first."""
    limit = _select(spare, keep - 1)
    ties = keep
    for index in range(len(candidates)):
        ties -= beats(scores[index], limit)
    count = 0
    for index in range(len(candidates)):
        better = beats(scores[index], limit)
        if better or (ties > 0 and not beats(limit, scores[index])):
            ties -= not better
            candidates[count] = candidates[index]
            count += 1
    return count


@routine
def _select(values: Floats, rank: int) -> float:
    """Hoare's selection; numba's `np.partition` takes longer to compile than the whole search."""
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
        low, high = (left if right < rank else low), (right if rank < left else high)
    return values[rank]
