"""The result of searching many targets: the best tree of each, as columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphexp.engine.model.arrays import Bytes, Flags, Floats, Indices


class BestTrees(NamedTuple):
    """One tree per target. Entries past a tree's size mean nothing."""

    nodes: Indices
    """(targets, size): the node at each position. The target is at position 0."""
    parents: Bytes
    """(targets, size): the position of each position's parent."""
    sizes: Bytes
    """(targets,): the number of nodes in each tree."""
    distances: Floats
    """(targets,)"""
    proven: Flags
    """(targets,): whether the search proved that no tree is better."""


def concatenate_trees(parts: Sequence[BestTrees], size: int) -> BestTrees:
    """Join results in order. `size` is the search's tree size, needed if there are no parts."""
    empty = BestTrees(
        nodes=np.zeros((0, size), np.uint32),
        parents=np.zeros((0, size), np.uint8),
        sizes=np.zeros(0, np.uint8),
        distances=np.zeros(0),
        proven=np.zeros(0, np.bool_),
    )
    return BestTrees(*(np.concatenate(columns) for columns in zip(empty, *parts, strict=True)))
