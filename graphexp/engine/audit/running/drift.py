"""The running audit over time.

Periods go by the time of ingest. That is when the verdict was given, samples are drawn by it, and a
period that is over gets no more reviews. A caller can give any time of writing.
"""

import numpy as np

from graphexp.common.detectors import GRAPH
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.audit.periods.spans import Periods, round_length
from graphexp.engine.audit.periods.timeline import (
    DetectorChange,
    Judgements,
    detector_changes,
    timeline_of,
)
from graphexp.engine.audit.running.window import FIRST, Judged, RunningAudit, WindowJournal
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.live.served_detectors import names_by_digest
from graphexp.v1 import audit_pb2 as pb

_LEAST_REACH_FOR_DAYS = 5 * SECONDS_PER_DAY
_PERIODS_OF_SHORT_WINDOW = 12
_FULL = 0.9


def drift_period(window: WindowJournal, most_seconds: float, most_events: int) -> int:
    """Returns a day, in seconds, unless the window's limits leave room for too few.

    A longer window keeps days: the search pools them as it needs to, and finds a large change soon.
    """
    if not len(window.part_times):
        return SECONDS_PER_DAY
    span, is_full = np.ptp(window.part_times), np.ptp(window.part_positions) >= _FULL * most_events
    reach = span if is_full else max(most_seconds, span)  # An idle graph can hold older events.
    if reach >= _LEAST_REACH_FOR_DAYS:
        return SECONDS_PER_DAY
    return round_length(reach / _PERIODS_OF_SHORT_WINDOW)


def drift_timeline(
    audit: RunningAudit,
    detector: str = GRAPH,
    period_seconds: int = SECONDS_PER_DAY,
    first: Judged | None = None,
) -> pb.Timeline:
    """Returns the rates by the `first` verdicts, with their drifts. It is empty without reviews."""
    if audit.reviews.is_empty():
        return pb.Timeline()
    first = first or audit.judged(detector, FIRST)
    times, now = ingest_times(audit), audit.window.part_times.max()
    judgements = Judgements(
        times[first.is_scored], first.labelling, first.populations, first.degrees
    )
    periods = Periods.of_length(period_seconds, times.min(), now)
    return timeline_of(periods, on_arrival=judgements, changes=changes_of(audit, detector), now=now)


def ingest_times(audit: RunningAudit) -> Floats:
    return audit.window.times_of(audit.reviews["position"].to_numpy())


def changes_of(audit: RunningAudit, detector: str) -> list[DetectorChange]:
    """Only the graph's are known."""
    if detector != GRAPH:
        return []
    digests = audit.reviews["detector"].to_numpy()
    names = names_by_digest(audit.snapshot) if audit.snapshot else {}
    return detector_changes(digests[digests != 0], ingest_times(audit)[digests != 0], names)
