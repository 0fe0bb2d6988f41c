"""The columnar result of a bulk search."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphexp.engine.model.arrays import Bytes, Flags, Floats, Indices


class BestTrees(NamedTuple):
    """One tree per target. Entries past a tree's size mean nothing."""

    nodes: Indices
    """(targets, size)"""
    parents: Bytes
    """(targets, size)"""
    sizes: Bytes
    distances: Floats
    proven: Flags


def concatenate(parts: Sequence[BestTrees], size: int) -> BestTrees:
    empty = BestTrees(
        np.zeros((0, size), np.uint32),
        np.zeros((0, size), np.uint8),
        np.zeros(0, np.uint8),
        np.zeros(0),
        np.zeros(0, np.bool_),
    )
    return BestTrees(*(np.concatenate(columns) for columns in zip(empty, *parts, strict=True)))
