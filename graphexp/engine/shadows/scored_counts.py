"""Counts the reviews that each of the team's detectors has scored, up to the ledger's end."""

import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import polars as pl

from graphexp.common.detectors import OWN
from graphexp.engine.graph.digests import id_digest, id_digests
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.score_tables import SAYS_SOMETHING, cells_of
from graphexp.engine.live.scores import cell_columns
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import SCORES_TABLE
from graphexp.engine.snapshot.memo import once_per_snapshot
from graphexp.storage import Location

_SCORED = pl.Schema({"detector": pl.String, "review": pl.UInt64})


@dataclass
class _Tally:
    """A page asks every few seconds, so each event is counted only once."""

    position: int
    counts: Counter[str]
    later: pl.DataFrame = field(default_factory=_SCORED.to_frame)
    """What events have scored since the snapshot."""


_counting = threading.Lock()


def scored_counts(root: Location, snapshot: Snapshot) -> dict[str, int]:
    """Return the counts by name, sorted."""
    ledger = Ledger(root)
    with _counting:
        tally, last = _tally_of(snapshot), ledger.last_position()
        scores = {
            (event.score.detector, id_digest(event.score.review_id), event.score.review_id)
            for events in ledger.events_between(tally.position, last)
            for event in events
            if event.HasField("score")
        }
        if scores:
            scored = pl.DataFrame(list(scores), _SCORED | {"review_id": pl.String}, orient="row")
            new = _not_in_snapshot(scored.join(tally.later, _SCORED.names(), "anti"), snapshot)
            tally.counts.update(new["detector"])
            tally.later = pl.concat([tally.later, new.select(_SCORED.names())])
        tally.position = max(tally.position, last)
        return dict(sorted((+tally.counts).items()))


@once_per_snapshot
def _tally_of(snapshot: Snapshot) -> _Tally:
    stored = snapshot.table(SCORES_TABLE, _SCORED.names())
    stored = _SCORED.to_frame() if stored is None else stored
    counts = Counter(dict(stored["detector"].value_counts().iter_rows()))
    overruled = stored.filter(detector=OWN)["review"].implode()
    for ids in _ids_with_cells(snapshot):
        counts[OWN] += len(ids)
        if len(overruled[0]):
            counts[OWN] -= int(pl.Series(id_digests(ids)).is_in(overruled).sum())
    return _Tally(snapshot.position, counts)


def _not_in_snapshot(scored: pl.DataFrame, snapshot: Snapshot) -> pl.DataFrame:
    if (stored := snapshot.table(SCORES_TABLE, _SCORED.names())) is not None:
        scored = scored.join(stored, _SCORED.names(), "anti")
    for ids in _ids_with_cells(snapshot) if OWN in scored["detector"] else ():
        has_cells = (pl.col("detector") == OWN) & pl.col("review_id").is_in(ids.implode())
        scored = scored.filter(~has_cells)
    return scored


def _ids_with_cells(snapshot: Snapshot) -> Iterator[pl.Series]:
    """Yield, part by part, those of the reviews with a `detector_score` or `flagged`."""
    names = cell_columns(snapshot)
    for _, part in snapshot.table_parts("reviews", ["review_id", *names]) if names else ():
        yield part["review_id"].filter(cells_of(part).select(SAYS_SOMETHING).to_series())
