"""Which of a report's slices matter, and which belong to its blind spot."""

from graphexp.v1 import audit_pb2 as pb

_MOST_FINDINGS = 4
_LEAST_SHARE_OF_LEADER = 0.05  # A slice that accounts for fewer errors is left to the table.


def may_be_other_side(blind_spot: pb.Slice, found: pb.Slice) -> bool:
    """Whether a slice is one of false flags, by the same degree as the blind spot and no more."""
    columns = [condition.column for condition in found.conditions]
    return found.error != blind_spot.error and columns == [blind_spot.conditions[0].column]


def false_flags_of_blind_spot(report: pb.AuditReport) -> pb.Slice | None:
    """Returns the slice whose errors the blind spot counts beside its misses, if there is one."""
    if not report.HasField("blind_spot"):
        return None
    blind_spot = report.blind_spot
    following = [
        found
        for found in report.slices
        if found.folded_into == blind_spot.conditions and may_be_other_side(blind_spot, found)
    ]
    return max(following, key=lambda found: found.excess_errors, default=None)


def distinct_slices(report: pb.AuditReport) -> list[pb.Slice]:
    """Returns the blind spot and the slices that are not folded away, the most errors first."""
    # In a stored report that does not count these errors, the slices repeat the blind spot.
    found = (
        [report.blind_spot, *report.slices] if report.blind_spot.excess_errors else report.slices
    )
    distinct = [each for each in found if not each.folded_into]
    return sorted(distinct, key=lambda each: each.excess_errors, reverse=True)


def slices_with_findings(report: pb.AuditReport) -> list[pb.Slice]:
    """Returns the distinct slices that matter enough for a finding, in the findings' order."""
    distinct = [each for each in distinct_slices(report) if not _repeats_a_drift(report, each)]
    chosen = []
    for place, found in enumerate(distinct):
        is_minor = found.excess_errors < _LEAST_SHARE_OF_LEADER * distinct[0].excess_errors
        # The gate rests on the blind spot, so that is never left out.
        if found == report.blind_spot or not (is_minor or place >= _MOST_FINDINGS):
            chosen.append(found)
    return chosen


def _repeats_a_drift(report: pb.AuditReport, found: pb.Slice) -> bool:
    is_by_time = [condition.column for condition in found.conditions] == ["time"]
    return is_by_time and any(drift.rate == found.error for drift in report.timeline.drifts)
