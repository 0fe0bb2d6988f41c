"""The running audit as an analyst reads it: with intervals, by degree, and over time."""

import math
from typing import NamedTuple

import numpy as np

from graphexp.common.detectors import GRAPH
from graphexp.common.nouns import Nouns
from graphexp.common.times import SECONDS_PER_DAY, SECONDS_PER_HOUR, SECONDS_PER_MINUTE
from graphexp.engine.audit.grouping.dimensions import Codes
from graphexp.engine.audit.labels.coverage_notes import label_coverage
from graphexp.engine.audit.running.window import Judged, RunningAudit
from graphexp.engine.audit.statistics.estimator import Rate
from graphexp.engine.graph.arrays import Floats
from graphexp.v1 import audit_pb2 as pb

_MOST_PERIODS = 24
_LEAST_REVIEWS_PER_PERIOD = 20  # With fewer on average, a chart would show nothing but chance.
_PERIOD_SECONDS = (
    *(1, 5, 15),
    *(SECONDS_PER_MINUTE, 5 * SECONDS_PER_MINUTE, 15 * SECONDS_PER_MINUTE),
    *(SECONDS_PER_HOUR, 3 * SECONDS_PER_HOUR, 6 * SECONDS_PER_HOUR, 12 * SECONDS_PER_HOUR),
)


class Periods(NamedTuple):
    """Equal spans of time that follow each other, into which the arrivals are sorted."""

    start: int
    """In Unix seconds."""
    seconds: int
    number: int


class Trend(NamedTuple):
    """One rate in each period."""

    periods: Periods
    first: list[pb.Share]
    """By the verdicts on arrival."""
    current: list[float | None]
    """By the verdicts as they stand."""


class RunningReport(NamedTuple):
    position: int
    """The last event that it reflects."""
    first: pb.Group
    """The window's reviews that the detector has scored, by their verdicts on arrival."""
    current: pb.Group
    by_reviewer_degree: list[pb.Group]
    """By the verdicts and the degrees on arrival."""
    label_coverage: pb.LabelCoverage | None
    """None without labels."""
    trends: dict[str, Trend]
    """By the rate's name, such as "false_negative"."""
    threshold: float | None
    """The score from which a review is flagged, if the detector leaves that to the audit."""
    has_only_flags: bool
    """Whether it has sent no verdict for any review that it passes."""


def running_report(audit: RunningAudit, detector: str = GRAPH) -> RunningReport | None:
    """Returns None if no review has arrived within the window."""
    if audit.reviews.is_empty():
        return None
    first, current = audit.judge(detector)
    times = audit.window.times_of(audit.reviews["position"].to_numpy())
    labelling = first.labelling
    has_labels = labelling.labelled.any()
    return RunningReport(
        position=audit.window.position,
        first=first.overall(),
        current=current.overall(),
        by_reviewer_degree=first.groups(),
        label_coverage=label_coverage(labelling, Nouns.of("")) if has_labels else None,
        trends={rate.name: _trend(rate, first, current, times) for rate in first.populations},
        threshold=audit.verdicts(detector).threshold,
        has_only_flags=audit.verdicts(detector).are_only_flags,
    )


def _periods_of(times: Floats, most: int) -> tuple[Periods, Codes]:
    """Returns the shortest periods of which `most` cover these times, and each time's period."""
    least_seconds = np.ptp(times) / (most - 1)  # The first and the last may be covered in part.
    whole_days = SECONDS_PER_DAY * math.ceil(least_seconds / SECONDS_PER_DAY)
    seconds = next((each for each in _PERIOD_SECONDS if each >= least_seconds), whole_days)
    start = int(times.min() // seconds) * seconds
    codes = ((times - start) // seconds).astype(np.int32)
    return Periods(start, seconds, int(codes.max()) + 1), codes


def _trend(rate: Rate, first: Judged, current: Judged, times: Floats) -> Trend:
    """A rate that rests on few labels gets longer periods."""
    at_first, now = first.populations[rate], current.populations[rate]
    filled = int(at_first.estimate(at_first.whole).counts.sum()) // _LEAST_REVIEWS_PER_PERIOD
    periods, codes = _periods_of(times, min(max(filled + 1, 2), _MOST_PERIODS))
    current_rates = now.estimate(now.quick_tally(codes[current.is_scored], periods.number)).rate
    return Trend(
        periods=periods,
        first=at_first.shares(at_first.tally(codes[first.is_scored], periods.number)),
        current=[None if math.isnan(each) else each for each in current_rates.tolist()],
    )
