"""All that a report needs of the trees. Each chunk is reduced where it is searched."""

from collections.abc import Iterable
from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from graphexp.engine.audit.blockwise import in_ascending_order
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Bytes, Flags, Floats, Indices
from graphexp.engine.graph.best_trees import BestTrees
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_BIN_STARTS = (0.0, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
_LEAST_LAST_BIN_END = 100.0
_QUANTILES = {"median": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}

# The places in `TreeSums.sums`. From the last on, they count the distances that reach each bin.
_DISTANCES, _SIZES, _PROVEN, _FIRST_BIN = range(4)
SUM_COUNT = _FIRST_BIN + len(_BIN_STARTS)

PRODUCT_IN_TREE, REVIEWER_IN_TREE = 1, 2
"""The bits of `TreeSums.links`."""
VERIFICATION_FEATURES = ("reviewer_in_tree", "product_in_tree", "reviewer_degree", "product_degree")
"""In the order of the rows' columns, and of the regressions' weights."""


class TreeSums(NamedTuple):
    """The trees of some consecutive targets, reduced."""

    sums: Floats
    """(SUM_COUNT,): those of two parts add up to those of both."""
    distances: Floats
    """(targets,): no sum would give exact quantiles."""
    links: Bytes
    """(targets,): whether a review's tree holds its reviewer, and its product."""

    @property
    def mean_distance(self) -> float:
        return self.sums[_DISTANCES] / max(len(self.distances), 1)


def reduce_trees(snapshot: Snapshot, trees: BestTrees) -> TreeSums:
    distances, links = trees.distances, np.zeros(len(trees.sizes), np.uint8)
    reaching = [np.count_nonzero(distances >= start) for start in _BIN_STARTS]
    sums = np.array([distances.sum(), trees.sizes.sum(), trees.proven.sum(), *reaching], float)
    if snapshot.is_review_network:
        reviewers, products = snapshot.linked_nodes(trees.nodes[:, 0])
        links += each_tree_holds(trees, reviewers) * np.uint8(REVIEWER_IN_TREE)
        links += each_tree_holds(trees, products) * np.uint8(PRODUCT_IN_TREE)
    return TreeSums(sums, distances, links)


def each_tree_holds(trees: BestTrees, nodes: Indices) -> Flags:
    """Returns whether the first tree holds the first node, the second the second, and so on."""
    found = np.zeros(len(nodes), np.bool_)
    for position in range(1, trees.nodes.shape[1]):
        found |= (trees.nodes[:, position] == nodes) & (trees.sizes > position)
    return found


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
    ascending = in_ascending_order(trees.distances)
    # Each is the least value that at least this share of the values do not exceed.
    quantiles = {name: ascending[ceil(share * count) - 1] for name, share in _QUANTILES.items()}
    counts = -np.diff(trees.sums[_FIRST_BIN:].astype(np.int64), append=0)
    ranges = pairwise((*_BIN_STARTS, max(_LEAST_LAST_BIN_END, ascending[-1])))
    return pb.Distances(
        bins=[
            pb.Bin(low=low, high=high, count=in_bin)
            for (low, high), in_bin in zip(ranges, counts, strict=True)
        ],
        mean_size=trees.sums[_SIZES] / count,
        proven_optimal=int(trees.sums[_PROVEN]),
        **quantiles,
    )
