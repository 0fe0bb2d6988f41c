"""The ratings and times of the reviews that have come to a live graph since its snapshot.

The overlay has a rating only on the features' scale, and a time only as its day. A later review's
links are in the graph, and its own columns are read from the log when a download needs them.
"""

from array import array

import numpy as np

from graphexp.engine.graph.arrays import Floats, Indices
from graphexp.engine.live.stored_tables import StoredTables


class LaterRatings:
    def __init__(self, tables: StoredTables) -> None:
        self._tables = tables
        self._nodes, self._ratings, self._times = array("I"), array("d"), array("d")

    def note(self, review: int, rating: float, time: float) -> None:
        """Reviews come in the order of their nodes."""
        self._nodes.append(review)
        self._ratings.append(rating)
        self._times.append(time)

    def of(self, reviews: Indices) -> tuple[Floats, Floats]:
        """NaN is a gap. Like a compaction, it gives only the columns that the tables have."""
        places = np.searchsorted(np.frombuffer(self._nodes, np.uint32), reviews)
        gaps = np.full(len(reviews), np.nan)
        return (
            np.frombuffer(self._ratings)[places] if self._tables.has_ratings else gaps,
            np.frombuffer(self._times)[places] if self._tables.has_times else gaps,
        )
