"""All that a report needs of the trees. Each chunk is reduced where it is searched."""

from collections.abc import Iterable
from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import stored
from graphexp.engine.audit.targets.target_columns import each_tree_holds, targets_of
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Bytes, Floats
from graphexp.engine.graph.best_trees import BestTrees
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_BIN_STARTS = (0.0, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
_LEAST_LAST_BIN_END = 100.0
_QUANTILES = {"median": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}

# The places in `TreeSums.sums`. From the last on, they count the distances that reach each bin.
_DISTANCES, _SIZES, _PROVEN, _FIRST_BIN = range(4)
SUM_COUNT = _FIRST_BIN + len(_BIN_STARTS)
"""Stored chunks hold these sums, so changing them takes a new version of that format."""

PRODUCT_IN_TREE, REVIEWER_IN_TREE = 1, 2
"""The bits of `TreeSums.links`."""


class TreeSums(NamedTuple):
    """The trees of some consecutive targets, reduced."""

    sums: Floats
    """(SUM_COUNT,): those of two parts add up to those of both."""
    distances: Floats
    """(targets,): no sum would give exact quantiles."""
    links: Bytes
    """(targets,): which of a review's two neighbours its tree holds."""

    @property
    def mean_distance(self) -> float:
        return self.sums[_DISTANCES] / max(len(self.distances), 1)


def reduce_trees(snapshot: Snapshot, trees: BestTrees) -> TreeSums:
    distances, links = trees.distances, np.zeros(len(trees.sizes), np.uint8)
    reaching = [np.count_nonzero(distances >= start) for start in _BIN_STARTS]
    sums = np.array([distances.sum(), trees.sizes.sum(), trees.proven.sum(), *reaching], float)
    if snapshot.is_review_network:
        reviewers, products = snapshot.linked_nodes(targets_of(trees))
        links += each_tree_holds(trees, reviewers) * np.uint8(REVIEWER_IN_TREE)
        links += each_tree_holds(trees, products) * np.uint8(PRODUCT_IN_TREE)
    return TreeSums(sums, distances, links)


def merge_chunks(chunks: Iterable[TreeSums], target_count: int) -> TreeSums:
    """Joins all of an audit's chunks. They come in order, so the sums always round alike."""
    sums, filled = np.zeros(SUM_COUNT), 0
    distances, links = scratch.zeros(target_count), scratch.zeros(target_count, np.uint8)
    for chunk in chunks:
        rows = slice(filled, filled + len(chunk.distances))
        sums += chunk.sums
        distances[rows], links[rows] = chunk.distances, chunk.links
        filled = rows.stop
    assert filled == target_count, "each target is in one chunk"
    return TreeSums(sums, distances, links)


def summarise_distances(trees: TreeSums) -> pb.Distances:
    """Returns the percentiles and the histogram of the trees' distances, and their mean size."""
    count = len(trees.distances)
    if not count:
        return pb.Distances()
    ascending = stored(trees.distances)
    ascending.sort()
    # Each is the least value that at least this share of the values do not exceed.
    quantiles = {name: ascending[ceil(share * count) - 1] for name, share in _QUANTILES.items()}
    return pb.Distances(
        bins=_histogram(trees.sums[_FIRST_BIN:].astype(np.int64), ascending[-1]),
        mean_size=trees.sums[_SIZES] / count,
        proven_optimal=int(trees.sums[_PROVEN]),
        **quantiles,
    )


def _histogram(reaching: NDArray[np.int64], greatest: float) -> list[pb.Bin]:
    counts = -np.diff(reaching, append=0)
    ranges = pairwise((*_BIN_STARTS, max(_LEAST_LAST_BIN_END, greatest)))
    return [
        pb.Bin(low=low, high=high, count=count)
        for (low, high), count in zip(ranges, counts, strict=True)
    ]
