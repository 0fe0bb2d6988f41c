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
Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

LOG_ZERO = -1e30
"""Stands for log(0): finite, so that JSON can hold it, and beyond the reach of any evidence."""
FLOOR = 1e-100
"""What a zero in a potential or a given message counts as, so that messages can be divided out."""
TINY = 1e-300
HUGE = 1e300


class Adjacency(NamedTuple):
    offsets: Indices
    """(nodes + 1,): node v owns the slots offsets[v] to offsets[v + 1]."""
    neighbors: Indices
    """(slots,)"""
    types: Bytes
    """(slots,): twice the edge type, plus 1 where the owner is the edge's target."""
    reverse: Indices
    """(slots,): the same edge in the neighbour's list."""


class Potentials(NamedTuple):
    matrices: Floats
    """(slot types, owner's class, neighbour's class), each scaled to a largest entry of 1."""
    uniform: Flags
    """(slot types,): one value on the diagonal and a smaller one elsewhere, so O(classes)."""


def orient(potentials: Iterable[Floats]) -> Potentials:
    """Lay out each edge type's matrix for both of its ends."""
    matrices = np.array([m for given in potentials for m in (given, given.T)], dtype=np.float64)
    matrices = np.maximum(matrices / matrices.max(axis=(1, 2), keepdims=True), FLOOR)
    diagonal = np.eye(matrices.shape[1], dtype=bool)
    uniform = [(m == np.where(diagonal, 1.0, m[0, 1])).all() for m in matrices]
    return Potentials(frozen(matrices), frozen(np.array(uniform)))


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A contiguous read-only view. numba would compile anew for any other kind of array."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
