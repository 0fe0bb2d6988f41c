"""The result of searching many targets: the best tree of each, as columns."""

from typing import NamedTuple, Self

import numpy as np

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Bytes, Flags, Floats, Indices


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

    @classmethod
    def blank(cls, count: int, size: int) -> Self:
        """Make room for `count` trees of up to `size` nodes, in scratch arrays."""
        return cls(
            nodes=scratch.zeros((count, size), np.uint32),
            parents=scratch.zeros((count, size), np.uint8),
            sizes=scratch.zeros(count, np.uint8),
            distances=scratch.zeros(count),
            proven=scratch.zeros(count, np.bool_),
        )

    def part(self, rows: slice) -> "BestTrees":
        return BestTrees._make(column[rows] for column in self._asdict().values())

    def put(self, rows: slice, trees: "BestTrees") -> None:
        for name, values in trees._asdict().items():
            getattr(self, name)[rows] = values
