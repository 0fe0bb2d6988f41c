"""A count for each day."""

import numpy as np

from graphexp.engine.graph.arrays import Ints


class DailyCounts:
    """It holds only the days from the first to the last that was counted."""

    def __init__(self) -> None:
        self._first_day = 0
        self._counts = np.zeros(0, np.int64)

    @property
    def total(self) -> int:
        return int(self._counts.sum())

    def add(self, days: Ints, amount: int) -> None:
        """Add the amount for each of the days, which may repeat."""
        if len(days) == 0:
            return
        if len(self._counts) == 0:
            self._first_day = int(days.min())
        earlier = max(self._first_day - int(days.min()), 0)
        later = max(int(days.max()) + 1 - self._first_day - len(self._counts), 0)
        if earlier or later:
            self._counts = np.pad(self._counts, (earlier, later))
            self._first_day -= earlier
        self._counts += amount * np.bincount(days - self._first_day, minlength=len(self._counts))

    def between(self, first_days: Ints, last_days: Ints) -> Ints:
        """Return the sum over each span, with both its ends."""
        before = np.append(0, self._counts.cumsum())
        ends = before.take(last_days + 1 - self._first_day, mode="clip")
        return ends - before.take(first_days - self._first_day, mode="clip")
