"""All the reviews of one node, from which a service picks, sorts and counts."""

import io
import json
from typing import NamedTuple, Self

import numpy as np

from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.graph.arrays import Flags, Floats, Indices, Ints
from graphexp.engine.snapshot.review_lists import (
    BY_BELIEF,
    Choice,
    Chosen,
    RatingCount,
    RatingsOverTime,
    if_known,
    places_on_page,
    stored_ratings,
    time_scores,
)
from graphexp.engine.snapshot.snapshot import Snapshot


class EveryReview(NamedTuple):
    """They are in columns, which are quick to send however long they are."""

    snapshot_id: str
    nodes: Indices
    """Those that the snapshot has come first."""
    log_beliefs: Floats
    flagged: Flags
    later_ids: list[str]
    """This and the next two are of the others."""
    later_ratings: Floats
    later_times: Floats

    def choose(self, snapshot: Snapshot, choice: Choice, page: int | None = None) -> Chosen:
        ratings, times = self._cells(snapshot)
        days = times // SECONDS_PER_DAY
        is_chosen = self.flagged.copy() if choice.only_flagged else np.ones(len(days), bool)
        for meets, values, bound in (
            (np.greater_equal, ratings, choice.least),
            (np.less_equal, ratings, choice.most),
            (np.greater_equal, days, choice.since),
            (np.less, days, choice.until),
        ):
            if bound is not None:
                is_chosen &= meets(values, bound)
        chosen = np.flatnonzero(is_chosen)
        is_by_belief = choice.order == BY_BELIEF
        scores = (self.log_beliefs if is_by_belief else time_scores(times, choice.order))[chosen]
        places = places_on_page(scores, page)
        flagged_count = int(np.count_nonzero(self.flagged[chosen]))
        return Chosen(self._ids_at(snapshot, chosen[places]), len(chosen), flagged_count)

    def _ids_at(self, snapshot: Snapshot, places: Ints) -> list[str]:
        stored = self._stored_nodes
        stored_ids = iter(snapshot.ids_of(stored[places[places < len(stored)]]).to_list())
        return [
            next(stored_ids) if place < len(stored) else self.later_ids[place - len(stored)]
            for place in places.tolist()
        ]

    def ratings_over_time(self, snapshot: Snapshot) -> RatingsOverTime:
        ratings, times = self._cells(snapshot)
        is_dated = ~np.isnan(times)
        values, codes = np.unique(ratings[is_dated], return_inverse=True)
        keys = (times[is_dated] // SECONDS_PER_DAY).astype(np.int64) * len(values) + codes
        distinct_keys, sizes = np.unique(keys, return_counts=True)
        days, codes = np.divmod(distinct_keys, max(len(values), 1))
        named = map(if_known, values[codes].tolist())
        counts = list(map(RatingCount, days.tolist(), named, sizes.tolist()))
        return RatingsOverTime(counts, snapshot.rating_scale)

    @property
    def _stored_nodes(self) -> Indices:
        return self.nodes[: len(self.nodes) - len(self.later_ids)]

    def _cells(self, snapshot: Snapshot) -> tuple[Floats, Floats]:
        ratings, times = stored_ratings(snapshot, self._stored_nodes)
        return np.append(ratings, self.later_ratings), np.append(times, self.later_times)

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        ids = np.frombuffer(json.dumps([self.snapshot_id, *self.later_ids]).encode(), np.uint8)
        later = self.later_ratings, self.later_times
        np.savez(buffer, ids, self.nodes, self.log_beliefs, self.flagged, *later)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, serialised: bytes) -> Self:
        ids, nodes, log_beliefs, flagged, ratings, times = np.load(io.BytesIO(serialised)).values()
        snapshot_id, *later_ids = json.loads(ids.tobytes())
        return cls(snapshot_id, nodes, log_beliefs, flagged, later_ids, ratings, times)
