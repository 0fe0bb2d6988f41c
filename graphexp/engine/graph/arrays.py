"""The array forms of a graph that BP, the snapshot and the search share.

A *slot* is one entry of an adjacency list: an edge as its owner sees it. The message kept in a slot
is the one that the owner receives over that edge.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.uint32]
Singles = NDArray[np.float32]
Numbers = NDArray[np.int32]
Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

LOG_ZERO = -1e30
"""Stands for log(0). It is finite so that JSON can hold it, and no evidence can outweigh it."""
ZERO_FLOOR = 1e-100
"""A zero in a potential or a given message counts as this, so that messages can be divided out."""
SMALLEST_POTENTIAL = 1e-200
"""An entry below `ZERO_FLOOR` is kept as it is, down to this. A zero beside it is no larger."""
TINY = 1e-300
"""The smallest odds or probability that is computed with. Its reciprocal is still finite."""
HUGE = 1e300
"""The largest odds that are computed with."""

SLOTS_PER_EDGE = 2
"""An edge has a slot in its source's list and another in its target's."""
AT_TARGET = 1
"""The bit of a slot's type that is set where the owner is the edge's target.

`slot_type ^ AT_TARGET` is thus the type of the same edge in the neighbour's list.
"""


class Adjacency(NamedTuple):
    """The adjacency lists of all nodes, one after another."""

    offsets: Indices
    """(nodes + 1,): node v owns the slots offsets[v] to offsets[v + 1]."""
    neighbors: Indices
    """(slots,)"""
    types: Bytes
    """(slots,): twice the edge type, plus 1 where the owner is the edge's target."""
    reverse: Indices
    """(slots,): the slot of the same edge in the neighbour's list."""


class Potentials(NamedTuple):
    """Each edge type's potential, as its source sees it and as its target does."""

    matrices: Floats
    """(slot types, owner's class, neighbour's class), each scaled to a largest entry of 1."""
    uniform: Flags
    """(slot types,): whether the diagonal is 1 and all other entries are equal.

    A message through such a matrix costs one step per class, and not one per pair of classes.
    """


def source_slot_type(edge_type: int) -> int:
    """Return the type of an edge's slot in the list of its source."""
    return SLOTS_PER_EDGE * edge_type


def target_slot_type(edge_type: int) -> int:
    """Return the type of an edge's slot in the list of its target."""
    return source_slot_type(edge_type) | AT_TARGET


def link_slots(types: Bytes, first_slots: Indices, link: int, link_count: int) -> Ints:
    """Return the slot of a link that every review has, given where some reviews' lists start."""
    slots = first_slots.astype(np.int64)
    for _ in range(link_count - 1):
        slots += types.take(slots) != source_slot_type(link)
    return slots


def owners_of(offsets: Indices, slots: slice) -> Ints:
    """Return the node that owns each of some consecutive slots."""
    bounds = np.array([slots.start, slots.stop - 1], offsets.dtype)  # Any other type would copy.
    first, last = np.searchsorted(offsets, bounds, side="right") - 1
    within = offsets[first : last + 2].astype(np.int64).clip(slots.start, slots.stop)
    return np.repeat(np.arange(first, last + 1), np.diff(within))


def orient_potentials(potentials: Iterable[Floats]) -> Potentials:
    """Lay out each edge type's [source's class, target's class] matrix for both of its ends."""
    by_slot_type = []
    for potential in potentials:
        by_slot_type += [potential, potential.T]
    matrices = np.array([floored(matrix) for matrix in by_slot_type], dtype=np.float64)
    diagonal = np.eye(matrices.shape[1], dtype=bool)
    uniform = [(matrix == np.where(diagonal, 1.0, matrix[0, 1])).all() for matrix in matrices]
    return Potentials(read_only(matrices), read_only(np.array(uniform)))


def floored(potential: Floats) -> Floats:
    """Scale a potential so that its largest entry is 1, and put a small number for each zero."""
    scaled = potential / potential.max()
    floor = np.clip(scaled[potential > 0].min(), SMALLEST_POTENTIAL, ZERO_FLOOR)
    return np.maximum(scaled, floor)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a contiguous read-only view. numba would compile anew for any other kind of array."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
