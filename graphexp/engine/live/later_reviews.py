"""The reviews that have come to a live graph since its snapshot, as they were given.

The overlay has a rating only on the features' scale, and a time only as its day. A review's own
columns are read from the log when a download needs them.
"""

from array import array
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.arrays import Flags, Floats, Indices, Ints
from graphexp.engine.graph.shape import NO_LINK
from graphexp.engine.live.stored_tables import StoredTables


class Rows(NamedTuple):
    nodes: Ints
    ratings: Floats
    """This and the next are as in `LaterReviews.of`."""
    times: Floats
    is_reinstated: Flags
    linked: Ints
    """(reviews, kinds of link): the linked node, or a negative number."""


class LaterReviews:
    """They are in the order of their nodes. While one thread notes, others may call `between`."""

    def __init__(self, tables: StoredTables, link_count: int) -> None:
        self._tables, self._link_count = tables, link_count
        self._nodes, self._ratings, self._times = array("I"), array("d"), array("d")
        self._is_reinstated, self._linked = array("B"), array("i")

    def __len__(self) -> int:
        return len(self._nodes)

    def note(
        self, review: int, rating: float, time: float, linked: Sequence[int], is_reinstated: bool
    ) -> None:
        self._nodes.append(review)
        self._ratings.append(rating)
        self._times.append(time)
        self._is_reinstated.append(is_reinstated)
        self._linked.extend(linked)

    def node_at(self, place: int) -> int:
        return self._nodes[place]

    def linked_to(self, review: int) -> list[int]:
        """Return its account, its product, and the further links that it has."""
        first = bisect_left(self._nodes, review) * self._link_count
        return [node for node in self._linked[first : first + self._link_count] if node != NO_LINK]

    def of(self, reviews: Indices) -> tuple[Floats, Floats]:
        """Return their ratings and times, with NaN for a gap."""
        places = np.searchsorted(np.frombuffer(self._nodes, np.uint32), reviews)
        return self._kept(np.frombuffer(self._ratings)[places], np.frombuffer(self._times)[places])

    def between(self, first: int, end: int) -> Rows:
        """It copies them, since an array cannot grow while numpy has a view of it."""
        linked = self._linked[first * self._link_count : end * self._link_count]
        return Rows(
            np.array(self._nodes[first:end], np.int64),
            *self._kept(np.array(self._ratings[first:end]), np.array(self._times[first:end])),
            np.array(self._is_reinstated[first:end], np.bool_),
            np.array(linked, np.int64).reshape(-1, self._link_count),
        )

    def _kept(self, ratings: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Like a compaction, this keeps only the columns that the tables have."""
        if not self._tables.has_ratings:
            ratings[:] = np.nan
        if not self._tables.has_times:
            times[:] = np.nan
        return ratings, times
