"""The threshold of a detector that gives only scores, as an audit of the live graph would set it.

It flags the top tenth of all its scores, those of the reviews before the window too. The window's
own top tenth would flag a tenth whatever happened. "own" keeps the one that its build set.
"""

import math

import numpy as np
import polars as pl

from graphexp.engine.audit.blockwise import Derived, audit_space, selected, stored
from graphexp.engine.audit.targets.verdicts import Verdicts, digests_in, served_threshold
from graphexp.engine.detector.threshold import DEFAULT_TOP, top_threshold
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.digests import Digests, places_in
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.memo import once_per_snapshot


class _StoredScores:
    """What a snapshot has of its present and removed reviews, in the order of their `digests`."""

    def __init__(self, snapshot: Snapshot) -> None:
        digests = digests_in(snapshot)
        self._order = np.argsort(digests).astype(np.uint32)
        self.digests = scratch.take(digests, self._order)
        self._scores: dict[str, Floats | None] = {}

    def of(self, snapshot: Snapshot, detector: str) -> Floats:
        """Return a copy, with -inf for a review that has no score."""
        if detector not in self._scores:
            scores = Verdicts.in_snapshot(snapshot, detector).scores
            self._scores[detector] = None if scores is None else scratch.take(scores, self._order)
        kept = self._scores[detector]
        return scratch.full(len(self.digests), -math.inf) if kept is None else stored(kept)


@once_per_snapshot
def _stored_scores(snapshot: Snapshot) -> _StoredScores:
    return _StoredScores(snapshot)


def top_tenth_by_now(
    snapshot: Snapshot, detector: str, recent: pl.DataFrame, arrived: Digests
) -> float | None:
    """`recent` is the detector's table of the window, and `arrived` has the window's reviews."""
    if (served := served_threshold(snapshot, detector)) is not None:
        return served
    with audit_space(snapshot):
        kept = _stored_scores(snapshot)
        scores, digests = kept.of(snapshot, detector), recent["review"].to_numpy()
        later = recent["score"].fill_null(-math.inf).to_numpy()
        places = places_in(kept.digests, digests)
        scores[places[places >= 0]] = later[places >= 0]
        # A score that waits for its review does not count yet.
        scores = scratch.concatenate([scores, later[(places < 0) & np.isin(digests, arrived)]])
        scores = selected(scores, Derived(np.isfinite, scores))
        return top_threshold(scores, DEFAULT_TOP) if len(scores) else None
