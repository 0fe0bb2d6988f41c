"""The memory of one live graph's overlay and view, which doubles as it fills."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.detector.threshold import flag_rules
from graphexp.engine.features.evaluation import new_feature_buffers
from graphexp.engine.graph.arrays import orient_potentials, read_only
from graphexp.engine.graph.view import Graph
from graphexp.engine.live.overlay.apply import RECORDS_PER_LINK, forget_trial, index_records
from graphexp.engine.live.overlay.arrival import MOST_REVIEWS_OF_REVIEWER
from graphexp.engine.live.overlay.baseline import Baseline
from graphexp.engine.live.overlay.mapping import blank_array, with_room
from graphexp.engine.live.overlay.propagation import saturation_of
from graphexp.engine.live.overlay.records import EDGE, NONE, RECORD, STATE, Overlay
from graphexp.engine.live.overlay.view import View, refresh_view
from graphexp.engine.snapshot import Snapshot

_FIRST_RECORDS = 1 << 16  # A power of two, as the table of changed rows must be.
_FIRST_SLOTS = 1 << 18
_BUCKETS_PER_RECORD = 2
_SLOT_ARRAYS = ("neighbors", "types", "runs", "leaf_odds", "messages")


class OverlayMemory:
    """Holds `overlay`, which is replaced whenever the arrays grow."""

    def __init__(self, snapshot: Snapshot, baseline: Baseline, features_per_node: int) -> None:
        self._snapshot, self._baseline = snapshot, baseline
        self._features_per_node = features_per_node
        self._potentials = orient_potentials(snapshot.arrays["potentials"])
        self._links = len(snapshot.shape.links)
        self.most_records_per_event = RECORDS_PER_LINK * self._links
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
        while len(self.records) + self.most_records_per_event > len(self._arrays["records"]):
            self._allocate_records(2 * len(self._arrays["records"]))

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
        """Undo, at the end of the block, the events that are applied within it."""
        self.searchable_graph()
        self.make_room_for_an_event()
        before, records_before = self._state.copy(), len(self.records)
        self.state["first_writable_row"] = self.state["next_row"]
        self.state["first_queued"] = NONE
        try:
            yield
        finally:
            forget_trial(self.overlay)
            for name in ("records", "edges"):
                self._arrays[name][records_before : len(self.records)].view(np.uint8)[:] = 0
            self._state[:] = before

    def _allocate_records(self, count: int) -> None:
        used = int(self.state["next_row"]) - self.first_row
        features = (count, self._features_per_node)
        self._replace("records", blank_array((count,), RECORD), slice(used))
        self._replace("edges", blank_array((count, self._links), EDGE), slice(used))
        for name in ("values", "scores"):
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
        )
        self.overlay = Overlay(
            graph=graph,
            changed_rows=arrays["changed_rows"],
            records=arrays["records"],
            edges=arrays["edges"],
            state=self._state,
            values=arrays["values"],
            scores=arrays["scores"],
            stored_values=read_only(stored["feature_values"]),
            stored_scores=read_only(stored["feature_tails"]),
            baseline=self._baseline,
            saturation=read_only(saturation_of(self._potentials)),
            flag_rules=flag_rules(self._snapshot.detector.thresholds),
            buffers=new_feature_buffers(MOST_REVIEWS_OF_REVIEWER),
            listed=np.zeros(MOST_REVIEWS_OF_REVIEWER, np.int64),
        )
