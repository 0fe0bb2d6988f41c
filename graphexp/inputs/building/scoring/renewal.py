"""Sets thresholds anew at a compaction. That changes verdicts, so it takes a clear need."""

import math
from dataclasses import replace
from typing import Any

import polars as pl

from graphexp.engine.detector.detector import Detector
from graphexp.engine.detector.threshold import DEFAULT_TOP, Thresholds, cut_for_count
from graphexp.engine.live.journal import detector_digest
from graphexp.engine.snapshot import Snapshot

_SET_ON = "threshold_set_on"  # In a compaction's notes, a number of reviews. It is a stored format.
_FAR_LARGER = 3
# A share is taken from as many reviews as should give this many flags.
_LEAST_FLAGS, _MOST_FLAGS = 50, 2000
_TOLERATED_DRIFT, _TOLERATED_STANDARD_ERRORS = 0.1, 3


def renewed(
    snapshot: Snapshot, arrivals: pl.DataFrame, count: int
) -> tuple[Detector, dict[str, Any]]:
    """Return the detector for the snapshot that follows this one, and notes for that.

    That snapshot has these `arrivals`, and `count` reviews.
    """
    detector = snapshot.detector
    if detector.share and "detector" in arrivals:
        served = arrivals.filter(detector=detector_digest(snapshot))
        thresholds = _holding_share(detector.thresholds, detector.share, served)
        detector = replace(detector, thresholds=thresholds)
    if detector.is_tuned:
        return detector, {}
    set_on = renewal_notes(snapshot)[_SET_ON]
    if count >= max(_FAR_LARGER * set_on, _LEAST_FLAGS / DEFAULT_TOP):
        return detector.for_new_tables(), {_SET_ON: count}
    return detector, {_SET_ON: set_on}


def renewal_notes(snapshot: Snapshot) -> dict[str, Any]:
    """Return the notes by which another snapshot would renew its detector as this one does."""
    if snapshot.detector.is_tuned:
        return {}
    return {_SET_ON: snapshot.notes.get(_SET_ON, snapshot.kinds["review"])}


def _holding_share(thresholds: Thresholds, share: float, arrivals: pl.DataFrame) -> Thresholds:
    """Move them all alike, if they would flag clearly more or less of the last arrivals."""
    last = arrivals.top_k(math.ceil(_MOST_FLAGS / share), by="position")
    margins = thresholds.margins(last["log_belief"].to_numpy(), last["reviewer_degree"].to_numpy())
    wanted = share * last.height
    tolerated = max(_TOLERATED_DRIFT * wanted, _TOLERATED_STANDARD_ERRORS * math.sqrt(wanted))
    miss = abs((margins >= 0).sum() - wanted)
    if wanted < _LEAST_FLAGS or miss <= tolerated:
        return thresholds
    shift = cut_for_count(margins, round(wanted))
    # Where many beliefs tie, as in one large campaign, any other threshold may be further off.
    return thresholds.shifted(shift) if wanted - (margins >= shift).sum() < miss else thresholds
