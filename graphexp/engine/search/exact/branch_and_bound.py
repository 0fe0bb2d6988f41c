"""Goes through all trees within a size, and skips those that cannot be the best.

A tree is a *skeleton* (the target and the inner nodes) plus leaves. Skeletons are enumerated one by
one. Leaves are where the choices multiply, and where they can be cut:

- the leaves of one run are interchangeable, so one stands for all;
- a leaf with a uniform message changes nothing;
- the last leaf is found by the same scan as in GE-G;
- with two classes, `least_reachable_distance` discards what cannot beat the best tree so far.

Both searches go depth first. They add to and remove from one tree, in place of recursing.
"""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.engine.graph.view import Graph, degree_of, is_binary, row_of, run_end, slots_of
from graphexp.engine.inference.sweeps import compute_message
from graphexp.engine.jit import allocating, as_int64, inline, pasted, routine
from graphexp.engine.search.candidates.scan import Parent, next_free_slot, shortlist_leaves
from graphexp.engine.search.candidates.shortlist import POSITION, SLOT, Shortlist, new_shortlist
from graphexp.engine.search.exact.bounds import (
    LeafAllowance,
    least_reachable_distance,
    new_leaf_allowance,
)
from graphexp.engine.search.trees.distance import is_clearly_less
from graphexp.engine.search.trees.rows import (
    NOT_IN_TREE,
    Trees,
    add_leaf,
    copy_tree,
    new_trees,
    position_of,
    start_tree,
)
from graphexp.engine.search.trees.scoring import ScoringBuffers, prepare_tree, tree_distance

PROOF_MARGIN = 1e-12
"""A proof allows for a tree that is better by less than this."""

_ROW = 0  # The only row of SearchState.tree.
_NO_KEY = 0  # A shortlist of one has no duplicates to tell apart, so the tree needs no key.
_UNIFORM_MARGIN = 1e-15  # A message is uniform if its entries differ by at most this share.


class SearchState(NamedTuple):
    """The trees and the scratch space of the search for one target."""

    tree: Trees
    """The tree under construction."""
    best_by_size: Trees
    """The best tree met of each size. Row r has r + 1 nodes."""
    child_counts: Ints
    """(size,): each position's number of children."""
    leaf_order: Ints
    """(size,): the skeleton's positions in the order that they get leaves. A *rank* indexes it."""
    resume_ranks: Ints
    """(size,): for the position of each leaf, the rank to go on from once the leaf is removed."""
    resume_slots: Ints
    """(size,): likewise, the slot to go on from."""
    allowance: LeafAllowance
    last_leaf: Shortlist
    """A shortlist of one, for the scan that completes a tree."""


class _Cursor(NamedTuple):
    """How far the choice of leaves has come. Earlier ranks and slots are settled."""

    rank: int
    slot: int
    skeleton_size: int
    """The rank past the last."""


@allocating
def new_search_state(size: int) -> SearchState:
    """Make the state for trees of at most `size` nodes."""
    return SearchState(
        tree=new_trees(1, size),
        best_by_size=new_trees(size, size),
        child_counts=np.zeros(size, np.int64),
        leaf_order=np.zeros(size, np.int64),
        resume_ranks=np.zeros(size, np.int64),
        resume_slots=np.zeros(size, np.int64),
        allowance=new_leaf_allowance(size),
        last_leaf=new_shortlist(1),
    )


@routine
def best_row_within(best_by_size: Trees, size_limit: int) -> int:
    """Return the row of the most faithful tree within a size. Of tied trees, the smallest wins."""
    distances = best_by_size.distances
    best_row = 0
    for row in range(1, size_limit):
        if best_by_size.sizes[row] > 0 and is_clearly_less(distances[row], distances[best_row]):
            best_row = row
    return best_row


@inline
def search_skeletons(
    graph: Graph, buffers: ScoringBuffers, state: SearchState, size_limit: int, steps_left: int
) -> int:
    """Improve `state.best_by_size` with the trees of at most `size_limit` nodes.

    Each skeleton is met once, with its nodes in breadth-first order. Returns the steps that are
    left of the budget, or a negative number if they ran out first.
    """
    tree, best, child_counts = state.tree, state.best_by_size, state.child_counts
    best_distance = best.distances[best_row_within(best, size_limit)]
    start_tree(tree, _ROW, best.nodes[0, 0])
    child_counts[0] = 0
    childless = 0  # The inner nodes without a child. Each will need one more node.
    is_new_skeleton = True
    # The next inner node to try is the neighbour in `slot`, below the position `parent`.
    parent = 0
    slot, _ = slots_of(graph, tree.nodes[_ROW, parent])
    while steps_left >= 0 and best_distance > PROOF_MARGIN:
        size = tree.sizes[_ROW]
        if is_new_skeleton:
            best_distance, steps_left = _search_leaves(
                graph, buffers, state, size_limit, best_distance, steps_left
            )
            is_new_skeleton = False
        elif parent == size:
            # No position has more to try. Remove the newest node, and go on from the slot after it.
            if size == 1:
                break
            parent = as_int64(tree.parents[_ROW, size - 1])
            slot = as_int64(tree.slots[_ROW, size - 1]) + 1
            tree.sizes[_ROW] -= 1
            child_counts[parent] -= 1
            if not _needs_child(child_counts, parent):
                childless -= 1
        else:
            # A new inner node is childless itself, but its parent then is not.
            childless_after = childless if _needs_child(child_counts, parent) else childless + 1
            _, end = slots_of(graph, tree.nodes[_ROW, parent])
            if slot >= end or size + 1 + childless_after > size_limit:
                parent += 1
                slot, _ = slots_of(graph, tree.nodes[_ROW, min(parent, size - 1)])
                continue
            steps_left -= 1
            if _can_be_inner_node(graph, tree, graph.neighbors[slot]):
                add_leaf(graph, tree, _ROW, parent, slot)
                child_counts[parent] += 1
                child_counts[size] = 0
                childless = childless_after
                is_new_skeleton = True
            slot += 1
    return steps_left


@inline
def _can_be_inner_node(graph: Graph, tree: Trees, node: int) -> bool:
    """Whether a node is outside the tree, and has a neighbour besides its parent."""
    return degree_of(graph, node) > 1 and position_of(tree, _ROW, node) == NOT_IN_TREE


@pasted
def _search_leaves(
    graph: Graph,
    buffers: ScoringBuffers,
    state: SearchState,
    size_limit: int,
    best_distance: float,
    steps_left: int,
) -> tuple[float, int]:
    """Try the leaves of one skeleton, and leave it as it was.

    Returns the new `best_distance` and `steps_left`.
    """
    tree, leaf_order, child_counts = state.tree, state.leaf_order, state.child_counts
    skeleton_size = tree.sizes[_ROW]
    _sort_positions_by_degree(graph, tree, leaf_order)
    # The next leaf to try is the neighbour in `slot`, below the position leaf_order[rank].
    # Setting the rank to skeleton_size says that the present tree has nothing more to try.
    rank = 0
    slot, _ = slots_of(graph, tree.nodes[_ROW, leaf_order[rank]])
    is_new_tree = is_new_rank = True
    while True:
        size = tree.sizes[_ROW]
        leaves_allowed = size_limit - size
        leaves_needed = _count_childless(child_counts, leaf_order, rank, skeleton_size)

        # Score the tree if it is complete, and see whether more leaves are worth trying one by one.
        if is_new_tree and leaves_needed == 0:
            prepare_tree(graph, buffers, tree, _ROW)
            distance = tree_distance(graph, buffers)
            _record_if_best_of_size(tree, distance, state.best_by_size)
            best_distance = min(best_distance, distance)
        if is_new_tree or is_new_rank:
            steps_left -= 1
            cursor = _Cursor(rank, slot, skeleton_size)
            optional_leaves = leaves_allowed - leaves_needed
            if leaves_allowed == 0 or not _may_beat(
                graph, buffers.goal, state, cursor, optional_leaves, best_distance
            ):
                rank = skeleton_size
            elif leaves_allowed == 1:
                if leaves_needed > 0:  # Otherwise the tree is prepared already.
                    prepare_tree(graph, buffers, tree, _ROW)
                best_distance, steps_used = _try_last_leaf(
                    graph, buffers, state, cursor, leaves_needed, best_distance
                )
                steps_left -= steps_used
                rank = skeleton_size
        is_new_tree = is_new_rank = False

        # With nothing more to try, remove the newest leaf and go on from where it was chosen.
        if rank == skeleton_size or steps_left < 0 or best_distance <= PROOF_MARGIN:
            if size == skeleton_size:
                return best_distance, steps_left
            newest = size - 1
            tree.sizes[_ROW] -= 1
            child_counts[tree.parents[_ROW, newest]] -= 1
            rank, slot = state.resume_ranks[newest], state.resume_slots[newest]
            if buffers.wanted_elsewhere[newest]:
                # Another parent wanted this node. Taking the next of its run instead frees it.
                slot = as_int64(tree.slots[_ROW, newest]) + 1
            continue

        # Go to the next rank once this one has no slot left, or all the room is needed by others.
        parent = leaf_order[rank]
        _, end = slots_of(graph, tree.nodes[_ROW, parent])
        parent_needs_child = _needs_child(child_counts, parent)
        if slot >= end or (leaves_needed == leaves_allowed and not parent_needs_child):
            rank = skeleton_size if parent_needs_child else rank + 1
            if rank < skeleton_size:
                slot, _ = slots_of(graph, tree.nodes[_ROW, leaf_order[rank]])
                is_new_rank = True
            continue

        # Add the first free leaf of the next run, which stands for the whole run.
        stop = run_end(graph, slot, end)
        slot = next_free_slot(graph, buffers, tree, Parent(_NO_KEY, _ROW, parent), slot, stop)
        steps_left -= 1
        if slot == stop or _has_uniform_leaf_message(graph, slot, buffers.scratch[0]):
            slot = stop
            continue
        state.resume_ranks[size], state.resume_slots[size] = rank, stop
        buffers.wanted_elsewhere[size] = False
        add_leaf(graph, tree, _ROW, parent, slot)
        child_counts[parent] += 1
        slot += 1
        is_new_tree = True


@inline
def _sort_positions_by_degree(graph: Graph, tree: Trees, leaf_order: Ints) -> None:
    """Fill `leaf_order`. A hub's leaves come last, where the bound and the scan cut the most."""
    for position in range(tree.sizes[_ROW]):
        degree = degree_of(graph, tree.nodes[_ROW, position])
        rank = position
        while rank > 0 and degree_of(graph, tree.nodes[_ROW, leaf_order[rank - 1]]) > degree:
            leaf_order[rank] = leaf_order[rank - 1]
            rank -= 1
        leaf_order[rank] = position


@inline
def _needs_child(child_counts: Ints, position: int) -> bool:
    """Whether a position of the skeleton is an inner node that has no child yet."""
    return position > 0 and child_counts[position] == 0


@inline
def _count_childless(child_counts: Ints, leaf_order: Ints, first_rank: int, end_rank: int) -> int:
    count = 0
    for rank in range(first_rank, end_rank):
        if _needs_child(child_counts, leaf_order[rank]):
            count += 1
    return count


@inline
def _has_uniform_leaf_message(graph: Graph, slot: int, message: Floats) -> bool:
    """Whether the neighbour in a slot changes nothing as a leaf. `message` is scratch space."""
    if is_binary(graph):
        return graph.leaf_odds[slot] == 1
    compute_message(
        graph.potentials,
        graph.types[slot],
        graph.priors[row_of(graph, graph.neighbors[slot])],
        message,
    )
    for x in range(1, len(message)):
        if abs(message[x] - message[0]) > _UNIFORM_MARGIN * message[0]:
            return False
    return True


@inline
def _may_beat(
    graph: Graph,
    goal: Floats,
    state: SearchState,
    cursor: _Cursor,
    optional_leaves: int,
    best_distance: float,
) -> bool:
    """Whether the leaves from the cursor on could make the tree the best so far.

    Each childless inner node gains one leaf, and `optional_leaves` more may go anywhere.
    """
    if not is_binary(graph):
        return True
    tree, allowance = state.tree, state.allowance
    for position in range(tree.sizes[_ROW]):
        allowance.counts[position] = 0
    for rank in range(cursor.rank, cursor.skeleton_size):
        position = state.leaf_order[rank]
        first, end = slots_of(graph, tree.nodes[_ROW, position])
        needed_leaves = 1 if _needs_child(state.child_counts, position) else 0
        allowance.counts[position] = optional_leaves + needed_leaves
        allowance.first_slots[position] = cursor.slot if rank == cursor.rank else first
        allowance.end_slots[position] = end
    bound = least_reachable_distance(graph, goal, tree, _ROW, allowance)
    return bound < best_distance - PROOF_MARGIN


@inline
def _try_last_leaf(
    graph: Graph,
    buffers: ScoringBuffers,
    state: SearchState,
    cursor: _Cursor,
    leaves_needed: int,
    best_distance: float,
) -> tuple[float, int]:
    """Record the prepared tree with its best last leaf, if that beats `best_distance`.

    Returns the new `best_distance` and the steps used.
    """
    tree, shortlist = state.tree, state.last_leaf
    shortlist.scores[0] = best_distance
    steps_used = 0
    for rank in range(cursor.rank, cursor.skeleton_size):
        position = state.leaf_order[rank]
        if leaves_needed == 0 or _needs_child(state.child_counts, position):
            parent = Parent(_NO_KEY, _ROW, position)
            steps_used += shortlist_leaves(graph, buffers, tree, parent, shortlist, 0.0)
    if shortlist.scores[0] < best_distance:
        best_distance = shortlist.scores[0]
        best_leaf = shortlist.candidates[0]
        add_leaf(graph, tree, _ROW, best_leaf[POSITION], best_leaf[SLOT])
        _record_if_best_of_size(tree, best_distance, state.best_by_size)
        tree.sizes[_ROW] -= 1
    return best_distance, steps_used


@inline
def _record_if_best_of_size(tree: Trees, distance: float, best_by_size: Trees) -> None:
    row = tree.sizes[_ROW] - 1
    best_distance = best_by_size.distances[row] if best_by_size.sizes[row] > 0 else math.inf
    if is_clearly_less(distance, best_distance):
        tree.distances[_ROW] = distance
        copy_tree(tree, _ROW, best_by_size, row)
