"""The memory of one live graph's overlay and view, which doubles as it fills."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.detector.threshold import flag_rules
from graphexp.engine.graph.arrays import orient_potentials, read_only
from graphexp.engine.graph.view import Graph
from graphexp.engine.live.apply import MOST_RECORDS_PER_EVENT, forget_trial, index_records
from graphexp.engine.live.history import History
from graphexp.engine.live.mapping import blank_array, with_room
from graphexp.engine.live.overlay import NONE, RECORD, STATE, Overlay
from graphexp.engine.live.propagation import saturation_of
from graphexp.engine.live.view import View, refresh_view
from graphexp.engine.snapshot import Snapshot

_FIRST_RECORDS = 1 << 16  # A power of two, as the table of changed rows must be.
_FIRST_SLOTS = 1 << 18
_BUCKETS_PER_RECORD = 2
_SLOT_ARRAYS = ("neighbors", "types", "runs", "leaf_odds", "messages")
_NO_SPARE_NODES = 1 << 32  # On a live graph, a fresh review is listed like any other.


class Storage:
    """Holds `overlay`, which is replaced whenever the arrays grow."""

    def __init__(self, snapshot: Snapshot, history: History, features_per_node: int) -> None:
        self._snapshot, self._history = snapshot, history
        self._features_per_node = features_per_node
        self._potentials = orient_potentials(snapshot.arrays["potentials"])
        self.first_row = len(snapshot.arrays["offsets"])
        self._first_slot = len(snapshot.arrays["neighbors"])
        self._state = np.zeros(1, STATE)
        state = self.state = self._state[0]
        state["first_row"] = state["next_row"] = state["first_writable_row"] = self.first_row
        state["next_slot"] = self._first_slot
        state["stored_reviews"] = len(snapshot.nodes_of())
        state["first_stored_product"] = snapshot.nodes_of("product").start
        state["stored_nodes"] = snapshot.node_count
        self._arrays: dict[str, NDArray[Any]] = {}
        self._allocate_slots(_FIRST_SLOTS)
        self._allocate_records(_FIRST_RECORDS)

    @property
    def records(self) -> NDArray[np.void]:
        """Those in use."""
        return self._arrays["records"][: self.state["next_row"] - self.first_row]

    def make_room_for_an_event(self) -> None:
        capacity = len(self._arrays["records"])
        if self.state["next_row"] - self.first_row + MOST_RECORDS_PER_EVENT > capacity:
            self._allocate_records(2 * capacity)

    def searchable_graph(self) -> Graph:
        """Return the graph as of the last event. It is valid until the next."""
        while self.state["first_stale"] != NONE:
            slots_needed = refresh_view(self.overlay, self._view)
            if slots_needed:
                self._allocate_slots(2 * (slots_needed - self._first_slot))
                self._gather()
        return self.overlay.graph

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Undo, at the end of the block, the one event that is applied within it."""
        self.searchable_graph()
        self.make_room_for_an_event()
        before, records_before = self._state.copy(), len(self.records)
        self.state["first_writable_row"] = self.state["next_row"]
        self.state["first_queued"] = NONE
        try:
            yield
        finally:
            forget_trial(self.overlay)
            self.records[records_before:].view(np.uint8)[:] = 0
            self._state[:] = before

    def _allocate_records(self, count: int) -> None:
        used = int(self.state["next_row"]) - self.first_row
        features = (count, self._features_per_node)
        self._replace("records", blank_array((count,), RECORD), slice(used))
        for name in ("values", "tails"):
            self._replace(name, blank_array(features, np.float32), slice(used))
        rows, used_rows = self.first_row + count, slice(self.first_row, self.first_row + used)
        for name in ("offsets", "priors", "log_beliefs"):
            self._replace(name, with_room(self._snapshot, name, rows), used_rows)
        # In the snapshot, a list ends where the next one starts.
        self._replace("ends", with_room(self._snapshot, "offsets", rows + 1)[1:], used_rows)
        self._arrays["changed_rows"] = blank_array((_BUCKETS_PER_RECORD * count,), np.int64)
        self._gather()
        index_records(self.overlay)

    def _allocate_slots(self, count: int) -> None:
        used = slice(self._first_slot, int(self.state["next_slot"]))
        for name in _SLOT_ARRAYS:
            self._replace(name, with_room(self._snapshot, name, self._first_slot + count), used)

    def _replace(self, name: str, larger: NDArray[Any], used: slice) -> None:
        if name in self._arrays:
            larger[used] = self._arrays[name][used]
        self._arrays[name] = larger

    def _gather(self) -> None:
        """Make the tuples that the kernels take."""
        arrays, stored = self._arrays, self._snapshot.arrays
        self._view = View(**{name: arrays[name] for name in View._fields})
        graph = Graph(
            **{name: read_only(arrays[name]) for name in (*View._fields, "changed_rows")},
            potentials=self._potentials,
            stored_nodes=_NO_SPARE_NODES,
        )
        self.overlay = Overlay(
            graph=graph,
            changed_rows=arrays["changed_rows"],
            records=arrays["records"],
            state=self._state,
            values=arrays["values"],
            tails=arrays["tails"],
            stored_values=read_only(stored["feature_values"]),
            stored_tails=read_only(stored["feature_tails"]),
            history=self._history,
            saturation=read_only(saturation_of(self._potentials)),
            flag_rules=flag_rules(self._snapshot.thresholds),
        )
