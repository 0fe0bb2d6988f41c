"""The running audit as an analyst reads it: with intervals, by degree, and over time."""

from typing import NamedTuple

import numpy as np

from graphexp.common.detectors import GRAPH
from graphexp.common.nouns import Nouns
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.audit.labels.coverage_notes import label_coverage
from graphexp.engine.audit.periods.spans import Periods, round_length
from graphexp.engine.audit.periods.timeline import Judgements, timeline_of
from graphexp.engine.audit.running.drift import changes_of, drift_timeline, ingest_times
from graphexp.engine.audit.running.window import Judged, RunningAudit
from graphexp.v1 import audit_pb2 as pb

_MOST_PERIODS = 24
_LEAST_REVIEWS_PER_PERIOD = 20  # With fewer on average, a chart would show nothing but chance.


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
    trends: dict[str, pb.Timeline]
    """By the rate's name, such as "false_negative". Each has only that rate."""
    drift: pb.Timeline
    """What the drift gauges go by."""
    threshold: float | None
    """The score from which a review is flagged, if the detector leaves that to the audit."""
    has_only_flags: bool
    """Whether it has sent no verdict for any review that it passes."""


def running_report(
    audit: RunningAudit, detector: str = GRAPH, drift_seconds: int = SECONDS_PER_DAY
) -> RunningReport | None:
    """Returns None if no review has arrived within the window."""
    if audit.reviews.is_empty():
        return None
    first, current = audit.judge(detector)
    labelling = first.labelling
    has_labels = labelling.labelled.any()
    return RunningReport(
        position=audit.window.position,
        first=first.overall(),
        current=current.overall(),
        by_reviewer_degree=first.groups(),
        label_coverage=label_coverage(labelling, Nouns.of("")) if has_labels else None,
        trends=_trends(audit, detector, first, current),
        drift=drift_timeline(audit, detector, drift_seconds, first),
        threshold=audit.verdicts(detector).threshold,
        has_only_flags=audit.verdicts(detector).are_only_flags,
    )


def _trends(
    audit: RunningAudit, detector: str, first: Judged, current: Judged
) -> dict[str, pb.Timeline]:
    """A rate that rests on few labels gets longer periods."""
    times, changes, trends = ingest_times(audit), changes_of(audit, detector), {}
    for rate, population in first.populations.items():
        labels = int(population.estimate(population.whole).counts.sum())
        most = min(max(labels // _LEAST_REVIEWS_PER_PERIOD + 1, 2), _MOST_PERIODS)
        # The first and the last period may be covered in part.
        seconds = round_length(np.ptp(times) / (most - 1))
        on_arrival, by_now = (
            Judgements(times[each.is_scored], each.labelling, {rate: each.populations[rate]})
            for each in (first, current)
        )
        trends[rate.name] = timeline_of(
            Periods.of_length(seconds, times.min(), times.max()),
            on_arrival=on_arrival,
            current=by_now,
            changes=changes,
            now=audit.window.part_times.max(),
        )
    return trends
