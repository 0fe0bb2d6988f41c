"""Puts each adjacency list in the order that the search prunes by.

A neighbour's *leaf message* is what it would send with no neighbours of its own. Neighbours with
the same one form a *run*, and score alike as candidates. With two classes the runs ascend in odds,
so a binary search finds the best. Within a run, the neighbour whose real message differs most from
its leaf message comes first, since it has the most left to tell; then the smaller id.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.jit import kernel, routine
from graphexp.engine.model.arrays import Adjacency, Floats, Ints, Potentials, frozen
from graphexp.engine.model.memory import AHEAD, prefetch, use_huge_pages
from graphexp.engine.model.sweeps import clip, send


class SearchOrder(NamedTuple):
    slots: Ints
    """(slots,): the old slot at each new place."""
    runs: NDArray[np.int32]
    """(slots,): the way to the end of each slot's run; in its last slot, back to its start."""
    keys: Floats
    """(slots,): with two classes, the odds of each new slot's leaf message."""


def search_order(
    graph: Adjacency, priors: Floats, potentials: Potentials, messages: Floats
) -> SearchOrder:
    if priors.shape[1] == 2:
        groups = np.zeros(0)
    else:
        groups = np.unique(priors, axis=0, return_inverse=True)[1].astype(np.float64)
    return _order(graph, frozen(priors), potentials, messages, groups)


@kernel
def _order(
    graph: Adjacency, priors: Floats, potentials: Potentials, messages: Floats, groups: Floats
) -> SearchOrder:
    count, classes = messages.shape
    slots, runs = np.empty(count, np.int64), np.empty(count, np.int32)
    keys, pulls, leaf = np.empty(count), np.empty(count, np.float32), np.empty(classes)
    use_huge_pages(slots)
    use_huge_pages(runs)
    use_huge_pages(keys)
    use_huge_pages(pulls)
    for slot in range(count):
        prefetch(priors, graph.neighbors[min(slot + AHEAD, count - 1)])
        neighbor, slot_type = graph.neighbors[slot], graph.types[slot]
        send(potentials, slot_type, priors[neighbor], leaf)
        if classes == 2:
            keys[slot] = clip(leaf[1] / leaf[0])
        else:
            # A uniform potential is the same from both ends.
            direction = slot_type | 1 if potentials.uniform[slot_type] else slot_type | 0
            keys[slot] = groups[neighbor] * 256 + direction
        least, most = np.inf, 0.0
        for x in range(classes):
            ratio = messages[slot, x] / leaf[x]
            least, most = min(least, ratio), max(most, ratio)
        # Single precision, so that BP's last digits do not decide the order.
        pulls[slot] = least / most
        slots[slot] = slot

    for node in range(len(priors)):
        first, end = int(graph.offsets[node]), int(graph.offsets[node + 1])
        _shell_sort(keys[first:end], pulls[first:end], slots[first:end])
        while first < end:
            stop = first + 1
            while stop < end and keys[stop] == keys[first]:
                stop += 1
            for slot in range(first, stop):
                runs[slot] = stop - slot
            runs[stop - 1] = first - (stop - 1)
            first = stop
    return SearchOrder(slots, runs, keys)


@routine
def _shell_sort(keys: Floats, pulls: NDArray[np.float32], slots: Ints) -> None:
    """In place and without set-up, which matters when most lists hold two entries."""
    gap = len(keys)
    while gap > 1:
        gap = 1 if gap < 8 else (gap * 4 // 9) | 1
        for start in range(gap, len(keys)):
            entry, at = (keys[start], pulls[start], slots[start]), start
            while at >= gap and (keys[at - gap], pulls[at - gap], slots[at - gap]) > entry:
                keys[at], pulls[at], slots[at] = keys[at - gap], pulls[at - gap], slots[at - gap]
                at -= gap
            keys[at], pulls[at], slots[at] = entry
