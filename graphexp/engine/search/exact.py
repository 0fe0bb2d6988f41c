"""Exact search: the most faithful tree of at most a given size, by branch and bound.

A tree is a *skeleton* (the target and the inner nodes) plus leaves. Skeletons are enumerated one by
one. Leaves are where the choices multiply, and where they can be cut:

- the leaves of one run are interchangeable, so one stands for all;
- a leaf with a uniform message changes nothing;
- the last leaf is found by the same scan as in GE-G;
- with two classes, `lower_bound` discards what cannot beat the best tree so far.
"""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.jit import inline, kernel, routine
from graphexp.engine.model.arrays import Flags, Ints
from graphexp.engine.model.sweeps import send
from graphexp.engine.search.bounds import Room, lower_bound
from graphexp.engine.search.graph import Graph, run_end, slots_of
from graphexp.engine.search.scan import next_free, scan
from graphexp.engine.search.scoring import Work, aim, is_binary, new_work, prepare, tree_distance
from graphexp.engine.search.shortlist import Shortlist, new_shortlist
from graphexp.engine.search.trees import (
    Settings,
    Trees,
    attach,
    beats,
    copy_tree,
    new_trees,
    plant,
    position_of,
    tree_key,
)

GAP = 1e-12
"""A proof allows for a tree that is better by less than this."""


class Search(NamedTuple):
    tree: Trees
    """One row: the tree under construction."""
    best: Trees
    """A row per size: the best tree met."""
    cursors: Ints
    """(size, 2): for each position still to fill, the place and slot to try next."""
    places: Ints
    """(size,): the skeleton's positions in the order that they get leaves."""
    children: Ints
    """(size,): each position's number of children."""
    room: Room
    last_leaf: Shortlist


@kernel
def improve(graph: Graph, found: Trees, settings: Settings) -> Flags:
    """Put the optimal tree first in each target's GE-G result; returns which are proven.

    `found` must hold the best tree of each size.
    """
    size = settings.size
    room = Room(np.zeros(size, np.int64), np.zeros((size, 2), np.int64), np.zeros((size, 2)))
    search = Search(
        new_trees(1, size),
        new_trees(size, size),
        np.zeros((size + 1, 2), np.int64),
        np.zeros(size, np.int64),
        np.zeros(size, np.int64),
        room,
        new_shortlist(1),
    )
    work, best = new_work(size, graph.priors.shape[1]), search.best
    proven = np.zeros(len(found.sizes) // settings.stride, np.bool_)
    for index in range(len(proven)):
        base = index * settings.stride
        aim(graph, work, found.nodes[base, 0])
        for row in range(size):
            copy_tree(found, base + settings.kept + row, best, row)
        # Size by size: a tolerance then stops at the smallest tree, and when the budget runs out,
        # asking for a larger size has still not made the answer worse.
        limit, steps = 1, settings.budget
        while True:
            steps = _search_skeletons(graph, work, search, limit, steps)
            winner = _winner(best, limit)
            if limit == size or best.distances[winner] <= settings.tolerance:
                break
            limit += 1
        proven[index] = steps >= 0 and (limit == size or best.distances[winner] <= GAP)
        for row in range(size):
            best.sizes[row] *= row < limit
            copy_tree(best, row, found, base + settings.kept + row)
        _put_first(best, winner, limit, found, base, settings.kept)
    return proven


@routine
def _winner(best: Trees, limit: int) -> int:
    """The row of the most faithful tree within a size; of tied ones the smallest."""
    winner = 0
    for row in range(1, limit):
        if best.sizes[row] and beats(best.distances[row], best.distances[winner]):
            winner = row
    return winner


@routine
def _put_first(best: Trees, winner: int, limit: int, found: Trees, base: int, kept: int) -> None:
    """The beam's other trees stay behind it as alternatives."""
    key, last = tree_key(best, winner), base + kept - 1
    for row in range(base, base + kept):
        found.sizes[row] *= found.sizes[row] <= limit
        if found.sizes[row] and tree_key(found, row) == key:
            last = row
    for row in range(last, base, -1):
        copy_tree(found, row - 1, found, row)
        found.distances[row] = max(found.distances[row], best.distances[winner])
    copy_tree(best, winner, found, base)


@routine
def _search_skeletons(graph: Graph, work: Work, search: Search, limit: int, steps: int) -> int:
    """Returns the steps left, negative if they ran out.

    Each skeleton is met once, with its nodes in breadth-first order.
    """
    tree, children = search.tree, search.children
    plant(tree, 0, search.best.nodes[0, 0])
    children[0], tips, entered = 0, 0, True  # A tip is an inner node that has no child yet.
    at, slot = 0, slots_of(graph, tree.nodes[0, 0])[0]
    record = search.best.distances[_winner(search.best, limit)]
    while steps >= 0 and record > GAP:
        size = tree.sizes[0]
        if entered:
            record, steps = _search_leaves(graph, work, search, limit, record, steps)
            entered = False
        elif at == size:
            if size == 1:
                break
            at, slot = tree.parents[0, size - 1] + 0, tree.slots[0, size - 1] + 1
            tree.sizes[0] -= 1
            children[at] -= 1
            tips -= at == 0 or children[at] > 0
        else:
            more = 1 if at == 0 or children[at] > 0 else 0
            if slot >= slots_of(graph, tree.nodes[0, at])[1] or size + 1 + tips + more > limit:
                at += 1
                slot = slots_of(graph, tree.nodes[0, min(at, size - 1)])[0]
                continue
            steps -= 1
            node = graph.neighbors[slot]
            first, end = slots_of(graph, node)
            # A fresh review's accounts do not list it, so their one neighbour is a real choice.
            if end - first > (tree.nodes[0, at] < graph.stored) and position_of(tree, 0, node) < 0:
                attach(graph, tree, 0, at, slot)
                children[at] += 1
                children[size], tips, entered = 0, tips + more, True
            slot += 1
    return steps


@routine
def _search_leaves(
    graph: Graph, work: Work, search: Search, limit: int, record: float, steps: int
) -> tuple[float, int]:
    """Try the leaves of one skeleton, which is left as it was. Returns the record and the steps."""
    tree, cursors, places, children = search.tree, search.cursors, search.places, search.children
    inner = tree.sizes[0]
    _order_places(graph, tree, places)
    place, slot = 0, slots_of(graph, tree.nodes[0, places[0]])[0]
    entered = moved = True
    while True:
        size = tree.sizes[0]
        left, owed = limit - size, _owed(search, place, inner)
        if entered and owed == 0:
            prepare(graph, work, tree, 0)
            record = _note(search, tree_distance(graph, work), record)
        if entered or moved:
            steps -= 1
            if left == 0 or not _promising(graph, work, search, (place, slot, inner), left, record):
                place = inner
            elif left == 1:
                if owed:
                    prepare(graph, work, tree, 0)
                record, used = _finish(graph, work, search, (place, inner), owed, record)
                place, steps = inner, steps - used
        entered = moved = False

        if place == inner or steps < 0 or record <= GAP:
            if size == inner:
                return record, steps
            tree.sizes[0] -= 1
            children[tree.parents[0, size - 1]] -= 1
            place, slot = cursors[size - 1, 0], cursors[size - 1, 1]
            if work.blocked[size - 1]:  # Another node wanted this leaf: its run's next may free it.
                slot = tree.slots[0, size - 1] + 1
            continue

        at = places[place]
        end = slots_of(graph, tree.nodes[0, at])[1]
        needy = at > 0 and children[at] == 0
        if slot >= end or (owed == left and not needy):
            place = inner if needy else place + 1
            if place < inner:
                slot, moved = slots_of(graph, tree.nodes[0, places[place]])[0], True
            continue
        stop = run_end(graph, slot, end)
        slot = next_free(graph, work, tree, (0, 0, at), slot, stop)
        steps -= 1
        if slot == stop or _is_neutral(graph, work, slot):
            slot = stop
            continue
        cursors[size, 0], cursors[size, 1], work.blocked[size] = place, stop, 0
        attach(graph, tree, 0, at, slot)
        children[at] += 1
        slot, entered = slot + 1, True


@inline
def _order_places(graph: Graph, tree: Trees, places: Ints) -> None:
    """Fewest neighbours first: a hub's leaves come last, where the bound and the scan cut most."""
    for at in range(tree.sizes[0]):
        rank = at
        while rank and _degree(graph, tree, places[rank - 1]) > _degree(graph, tree, at):
            places[rank] = places[rank - 1]
            rank -= 1
        places[rank] = at


@inline
def _degree(graph: Graph, tree: Trees, at: int) -> int:
    first, end = slots_of(graph, tree.nodes[0, at])
    return end - first


@inline
def _is_tip(search: Search, at: int) -> bool:
    return at > 0 and search.children[at] == 0


@inline
def _owed(search: Search, place: int, inner: int) -> int:
    """The leaves that must still be added, since every inner node needs a child."""
    owed = 0
    for rank in range(place, inner):
        owed += _is_tip(search, search.places[rank])
    return owed


@inline
def _is_neutral(graph: Graph, work: Work, slot: int) -> bool:
    if is_binary(graph):
        return graph.leaf_odds[slot] == 1
    message = work.spare[0]
    send(graph.potentials, graph.types[slot], graph.priors[graph.neighbors[slot]], message)
    for x in range(1, len(message)):
        if abs(message[x] - message[0]) > 1e-15 * message[0]:
            return False
    return True


@inline
def _promising(
    graph: Graph, work: Work, search: Search, cursor: tuple[int, int, int], left: int, record: float
) -> bool:
    if not is_binary(graph):
        return True
    (place, slot, inner), tree, room = cursor, search.tree, search.room
    free = left - _owed(search, place, inner)
    for at in range(tree.sizes[0]):
        room.counts[at] = 0
    for rank in range(place, inner):
        at = search.places[rank]
        first, end = slots_of(graph, tree.nodes[0, at])
        room.counts[at] = free + _is_tip(search, at)
        room.slots[at, 0], room.slots[at, 1] = (slot if rank == place else first), end
    return lower_bound(graph, work, tree, room) < record - GAP


@inline
def _finish(
    graph: Graph, work: Work, search: Search, span: tuple[int, int], owed: int, record: float
) -> tuple[float, int]:
    """Add the best last leaf to the prepared tree, if one sets a record. Returns the steps used."""
    shortlist, used = search.last_leaf, 0
    shortlist.scores[0] = record
    for rank in range(span[0], span[1]):
        if owed == 0 or _is_tip(search, search.places[rank]):
            used += scan(graph, work, search.tree, (0, 0, search.places[rank]), shortlist)
    if shortlist.scores[0] < record:
        attach(graph, search.tree, 0, shortlist.entries[0, 2], shortlist.entries[0, 3])
        record = _note(search, shortlist.scores[0], record)
        search.tree.sizes[0] -= 1
    return record, used


@inline
def _note(search: Search, distance: float, record: float) -> float:
    tree, best = search.tree, search.best
    row = tree.sizes[0] - 1
    if beats(distance, best.distances[row] if best.sizes[row] else math.inf):
        tree.distances[0] = distance
        copy_tree(tree, 0, best, row)
    return min(record, distance)
