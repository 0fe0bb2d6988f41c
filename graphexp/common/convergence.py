"""The warning that findings, terminal views and pages all give when BP did not converge."""

from graphexp.common.formatting import counted, format_number
from graphexp.v1 import audit_pb2 as pb


def convergence_warning(info: pb.SnapshotInfo) -> str:
    """Returns the warning about this snapshot, or an empty string if BP converged.

    Stored reports hold this text as a finding, and the terminal compares the two in order to print
    it only once. After a change of wording, it would print both for an older report.
    """
    if info.converged:
        return ""
    residual = format_number(info.residual)
    messages_are_the_detectors = info.sweeps == 0
    if messages_are_the_detectors:
        return (
            f"The detector's own messages do not satisfy the BP equations (residual {residual}), "
            "so the trees may not reflect how it reached its beliefs. "
            "Check that the priors and potentials are the detector's, and that it converged."
        )
    return (
        f"BP did not converge on this snapshot (residual {residual} after "
        f"{counted(info.sweeps, 'sweep')}), so every belief here may be wrong. "
        "Build it again with more damping or more sweeps."
    )
