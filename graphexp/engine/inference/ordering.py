"""Puts each adjacency list in the order that the search prunes by.

A neighbour's *leaf message* is what it would send with no neighbours of its own. Neighbours with
the same one form a *run*, and score alike as candidates. With two classes the runs ascend in odds,
so a binary search finds the best. Within a run, the neighbour whose real message differs most from
its leaf message comes first, since its own neighbours can add the most to a tree. The smaller node
number breaks a tie.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import (
    AT_TARGET,
    SLOTS_PER_EDGE,
    Adjacency,
    Floats,
    Ints,
    Potentials,
    read_only,
)
from graphexp.engine.graph.prefetch import PREFETCH_DISTANCE, prefetch
from graphexp.engine.inference.network import MAX_EDGE_TYPES
from graphexp.engine.inference.sweeps import clip_odds, compute_message
from graphexp.engine.jit import as_int64, inline, kernel, routine

_MAX_SLOT_TYPES = SLOTS_PER_EDGE * MAX_EDGE_TYPES


class SearchOrder(NamedTuple):
    """The new order of some nodes' slots. Each array is indexed by a slot's new place."""

    slots: Ints
    """(slots,): the slot's place in the `Adjacency` that was sorted."""
    runs: NDArray[np.int32]
    """(slots,): the step to just past the slot's run; from a run's last slot, back to its start."""
    keys: Floats
    """(slots,): a number that is equal within a run. With two classes, the leaf message's odds."""


def search_orders(
    graph: Adjacency, priors: Floats, potentials: Potentials, messages: Floats
) -> Iterator[SearchOrder]:
    """Sort the adjacency lists for the search, some at a time and in the order of their nodes.

    `messages` is BP's result, (slots, classes).
    """
    prior_numbers = np.zeros(0) if priors.shape[1] == 2 else _number_priors(priors)
    offsets, first_node = graph.offsets, 0
    while first_node < len(priors):
        last_start = np.uint32(min(int(offsets[first_node]) + scratch.BLOCK, int(offsets[-1])))
        end_node = max(int(np.searchsorted(offsets, last_start, side="right")) - 1, first_node + 1)
        count = int(offsets[end_node] - offsets[first_node])
        zeros = np.zeros if count <= scratch.BLOCK else scratch.zeros
        order = SearchOrder(zeros(count, np.int64), zeros(count, np.int32), zeros(count))
        nodes, likeness = (first_node, end_node), zeros(count, np.float32)
        _sort_lists(
            graph, read_only(priors), potentials, messages, prior_numbers, nodes, order, likeness
        )
        yield order
        first_node = end_node


def _number_priors(priors: Floats) -> Floats:
    """Give each node the rank of its prior among the distinct priors."""
    nodes, classes = priors.shape
    # Written with the highest byte first, numbers that are not negative sort as text does.
    record = np.dtype([("prior", ">f8", (classes,)), ("node", ">u4")])
    ranked = scratch.zeros(nodes, record)
    for rows in scratch.blocks(nodes):
        ranked["prior"][rows] = priors[rows] + 0.0
        ranked["node"][rows] = np.arange(rows.start, rows.stop)
    ranked.view(f"S{record.itemsize}").sort()
    numbers, last_number = scratch.zeros(nodes), 0
    for rows in scratch.blocks(nodes - 1):
        earlier, later = ranked[rows], ranked[1:][rows]
        ranks = last_number + (later["prior"] != earlier["prior"]).any(axis=1).cumsum()
        numbers[later["node"]], last_number = ranks, ranks[-1]
    return numbers


@kernel
def _sort_lists(
    graph: Adjacency,
    priors: Floats,
    potentials: Potentials,
    messages: Floats,
    prior_numbers: Floats,
    nodes: tuple[int, int],
    order: SearchOrder,
    likeness: NDArray[np.float32],
) -> None:
    """Fill `order` for the nodes from the first of `nodes` to before the second.

    With more than two classes, `prior_numbers` gives nodes with equal priors an equal number.
    `likeness` is scratch space. It gets 1 where the real message equals the leaf message, and falls
    to 0 as they differ. It has single precision, so that BP's last digits do not decide the order.
    """
    slots, runs, keys = order
    slot_count, classes = messages.shape
    first_slot, leaf_message = as_int64(graph.offsets[nodes[0]]), np.empty(classes)
    for place in range(len(slots)):
        slot = first_slot + place
        prefetch(priors, graph.neighbors[min(slot + PREFETCH_DISTANCE, slot_count - 1)])
        neighbor, slot_type = graph.neighbors[slot], int(graph.types[slot])
        compute_message(potentials, slot_type, priors[neighbor], leaf_message)
        if classes == 2:
            keys[place] = clip_odds(leaf_message[1] / leaf_message[0])
        else:
            # The same prior through the same matrix gives the same leaf message. A uniform
            # potential is the same matrix from both ends, so its two slot types count as one.
            if potentials.uniform[slot_type]:
                slot_type |= AT_TARGET
            keys[place] = prior_numbers[neighbor] * _MAX_SLOT_TYPES + slot_type
        least_ratio, greatest_ratio = np.inf, 0.0
        for x in range(classes):
            ratio = messages[slot, x] / leaf_message[x]
            least_ratio, greatest_ratio = min(least_ratio, ratio), max(greatest_ratio, ratio)
        likeness[place] = least_ratio / greatest_ratio
        slots[place] = slot

    for node in range(nodes[0], nodes[1]):
        first = as_int64(graph.offsets[node]) - first_slot
        end = as_int64(graph.offsets[node + 1]) - first_slot
        shell_sort(keys[first:end], likeness[first:end], slots[first:end])
        mark_runs(keys, runs, first, end)


@inline
def mark_runs(keys: Floats, runs: NDArray[np.int32], first: int, end: int) -> None:
    """Fill in `runs` for the sorted list that has the slots from `first` to before `end`."""
    run_start = first
    while run_start < end:
        run_end = run_start + 1
        while run_end < end and keys[run_end] == keys[run_start]:
            run_end += 1
        for slot in range(run_start, run_end):
            runs[slot] = run_end - slot
        runs[run_end - 1] = run_start - (run_end - 1)
        run_start = run_end


@routine
def shell_sort(keys: Floats, likeness: NDArray[np.float32], slots: Ints) -> None:
    """Sort three columns in place: by key, then by likeness, then by slot.

    Shell sort needs no set-up, which matters because most lists hold two entries.
    """
    gap = len(keys)
    while gap > 1:
        # Odd gaps that shrink by a factor of about 2.25 need few passes.
        gap = 1 if gap < 8 else (gap * 4 // 9) | 1
        for start in range(gap, len(keys)):
            entry = (keys[start], likeness[start], slots[start])
            place = start
            while place >= gap:
                earlier = (keys[place - gap], likeness[place - gap], slots[place - gap])
                if not earlier > entry:
                    break
                keys[place], likeness[place], slots[place] = earlier
                place -= gap
            keys[place], likeness[place], slots[place] = entry
