"""The reviews of each linked node of one kind: those of a stored graph, and later ones."""

from collections.abc import Iterator

import numpy as np

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Indices, Ints, Numbers
from graphexp.engine.signals.windows import count_between, order_of


class LinkedReviews:
    """`offsets` and `neighbors` are the graph's, and `stored` its nodes of this kind."""

    def __init__(self, offsets: Indices, neighbors: Indices, stored: range) -> None:
        self._offsets, self._neighbors, self._stored = offsets, neighbors, stored
        self._later_nodes = self._later_reviews = np.zeros(0, np.int64)
        """The links that the graph lacks, in the order of their nodes."""

    def add(self, nodes: Ints, reviews: Ints) -> None:
        nodes = np.append(self._later_nodes, nodes)
        order = order_of(nodes)
        self._later_nodes = nodes[order]
        self._later_reviews = np.append(self._later_reviews, reviews)[order]

    def sizes_of(self, nodes: Ints) -> Ints:
        return self._stored_lists(nodes)[1] + count_between(self._later_nodes, nodes, nodes)

    def reviews_of(self, nodes: Ints, most: int) -> tuple[Ints, Ints]:
        """Return the reviews of the nodes with at most so many, and where each one's node is."""
        stored_starts, stored = self._stored_lists(nodes)
        later_starts = self._later_nodes.searchsorted(nodes)
        later = self._later_nodes.searchsorted(nodes, "right") - later_starts
        is_wanted = stored + later <= most
        slots, places = _ranges(stored_starts, stored * is_wanted)
        later_slots, later_places = _ranges(later_starts, later * is_wanted)
        reviews = self._neighbors[slots], self._later_reviews[later_slots]
        return np.concatenate(reviews), np.concatenate([places, later_places])

    def parts_of(self, node: int, size: int) -> Iterator[Ints | Indices]:
        """Yield one node's reviews: the stored ones in parts of this size, and then the others."""
        (start,), (length,) = self._stored_lists(np.array([node]))
        for rows in scratch.blocks(length, size):
            yield self._neighbors[start : start + length][rows]
        yield self._later_reviews[self._later_nodes == node]

    def stored_blocks(self) -> Iterator[Ints]:
        """Yield all the stored nodes, as `in_blocks` cuts them."""
        for some in scratch.blocks(len(self._stored)):
            yield from self.in_blocks(self._stored.start + np.arange(some.start, some.stop))

    def in_blocks(self, nodes: Ints) -> list[Ints]:
        """Cut nodes into runs with about a block of reviews each."""
        blocks = self.sizes_of(nodes).cumsum() // scratch.BLOCK
        return np.split(nodes, np.flatnonzero(np.diff(blocks)) + 1) if len(nodes) else []

    def linked_nodes(self, review_count: int) -> Numbers:
        """Return the node of each stored review, for a kind of which every review has one."""
        linked, first, end = (
            scratch.zeros(review_count, np.int32),
            self._stored.start,
            self._stored.stop,
        )
        for rows in scratch.blocks(review_count):
            of_all_kinds = self._neighbors[self._offsets[rows.start] : self._offsets[rows.stop]]
            linked[rows] = of_all_kinds[(of_all_kinds >= first) & (of_all_kinds < end)]
        return linked

    def _stored_lists(self, nodes: Ints) -> tuple[Ints, Ints]:
        """Return each node's first slot and its number of slots, which is 0 for a later node."""
        is_stored = (nodes >= self._stored.start) & (nodes < self._stored.stop)
        rows = np.where(is_stored, nodes, 0)
        starts = self._offsets[rows].astype(np.int64)
        return starts, (self._offsets[rows + 1] - starts) * is_stored


def _ranges(starts: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """Return the numbers of some ranges one after another, and the place of each one's range."""
    places = np.repeat(np.arange(len(starts)), lengths)
    return np.arange(len(places)) + (starts - lengths.cumsum() + lengths)[places], places
