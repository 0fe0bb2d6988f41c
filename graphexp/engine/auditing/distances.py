"""Summarises how faithful an audit's trees are."""

from itertools import pairwise

import numpy as np

from graphexp.engine.model.arrays import Floats
from graphexp.engine.model.best_trees import BestTrees
from graphexp.v1 import audit_pb2 as pb

_BIN_STARTS = (0.0, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
_LEAST_LAST_BIN_END = 100.0


def summarise_distances(trees: BestTrees) -> pb.Distances:
    """Returns the percentiles and the histogram of the trees' distances, and their mean size."""
    ascending = np.sort(trees.distances)
    if not len(ascending):
        return pb.Distances()
    return pb.Distances(
        median=_quantile(ascending, 0.5),
        p90=_quantile(ascending, 0.9),
        p99=_quantile(ascending, 0.99),
        max=ascending[-1],
        bins=_histogram(ascending),
        mean_size=trees.sizes.mean(),
        proven_optimal=int(trees.proven.sum()),
    )


def _quantile(ascending: Floats, share: float) -> float:
    """Returns the least value that at least this share of the values do not exceed."""
    return ascending[int(np.ceil(share * len(ascending))) - 1]


def _histogram(ascending: Floats) -> list[pb.Bin]:
    counts = np.diff([*np.searchsorted(ascending, _BIN_STARTS), len(ascending)])
    last_end = max(_LEAST_LAST_BIN_END, ascending[-1])
    ranges = pairwise((*_BIN_STARTS, last_end))
    return [
        pb.Bin(low=low, high=high, count=count)
        for (low, high), count in zip(ranges, counts, strict=True)
    ]
