"""The journal of the sliding window, from which the running audit is worked out."""

from array import array
from bisect import bisect_right

from graphexp.engine.auditing.running import RunningGroup, running_rates


class Window:
    """The event loop changes it. Another thread may ask for the `rates`."""

    def __init__(self) -> None:
        self.position = 0
        """The last event that it holds."""
        self._journal = bytearray()
        # For each part of the journal, its last position and its length.
        self._positions, self._lengths = array("q"), array("q")
        self._changes = 0
        self._rates_after: tuple[int, dict[str, list[RunningGroup]]] = -1, {}

    def add(self, position: int, records: bytes) -> None:
        self.position = position
        if records:
            self._journal += records
            self._positions.append(position)
            self._lengths.append(len(records))
            self._changes += 1

    def forget_up_to(self, position: int) -> None:
        if parts := bisect_right(self._positions, position):
            del self._journal[: sum(self._lengths[:parts])]
            del self._positions[:parts], self._lengths[:parts]
            self._changes += 1

    def rates(self) -> dict[str, list[RunningGroup]]:
        changes = self._changes
        if self._rates_after[0] != changes:
            self._rates_after = changes, running_rates(bytes(self._journal))
        return self._rates_after[1]
