"""The warning that findings, terminal views and pages all give when BP did not converge."""

from graphexp.common.formatting import counted, format_number, join_with_and, shorten
from graphexp.v1 import audit_pb2 as pb

# Stored reports hold the warning as a finding, so every release must begin it with these words.
_NOT_CONVERGED = "BP did not converge"
_EQUATIONS_FAIL = "The detector's own messages do not satisfy the BP equations"


def convergence_warning(info: pb.SnapshotInfo) -> str:
    """Returns the warning about this snapshot, or an empty string if BP converged."""
    if info.converged:
        return ""
    residual = format_number(info.residual)
    messages_are_the_detectors = info.sweeps == 0
    if messages_are_the_detectors:
        return (
            f"{_EQUATIONS_FAIL} (residual {residual}), so the trees of {_affected_nodes(info)} may "
            "not reflect how it reached its beliefs. "
            "Check that the priors and potentials are the detector's, and that it converged."
        )
    return (
        f"{_NOT_CONVERGED} on this snapshot (residual {residual} after "
        f"{counted(info.sweeps, 'sweep')}), so the beliefs of {_affected_nodes(info)} may be "
        "wrong. Build it again with more damping or more sweeps."
    )


def is_convergence_warning(finding: str) -> bool:
    return finding.startswith((_NOT_CONVERGED, _EQUATIONS_FAIL))


def _affected_nodes(info: pb.SnapshotInfo) -> str:
    """Returns words such as "2 of the 90 nodes (node a and node b)"."""
    if not info.unconverged_nodes:
        return "some nodes (a new build would name them)"
    names = [f"{node.kind} {shorten(node.id)}" for node in info.unconverged_examples]
    if more := info.unconverged_nodes - len(names):
        names.append(f"{more:,} more")
    all_nodes = counted(sum(info.nodes.values()), "node")
    return f"{info.unconverged_nodes:,} of the {all_nodes} ({join_with_and(names)})"
