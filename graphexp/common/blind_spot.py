"""The false flags that belong to an audit's blind spot, for the findings and the views alike."""

from graphexp.v1 import audit_pb2 as pb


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
