"""The warning that findings, terminal views and pages all give when BP did not converge."""

from graphexp.common.formatting import counted, number
from graphexp.v1 import audit_pb2 as pb


def convergence_warning(info: pb.SnapshotInfo) -> str:
    """Empty when BP converged."""
    if info.converged:
        return ""
    if info.sweeps == 0:
        return (
            "The detector's own messages do not satisfy the BP equations (residual "
            f"{number(info.residual)}), so the trees may not reflect how it reached its beliefs. "
            "Check that the priors and potentials are the detector's, and that it converged."
        )
    return (
        f"BP did not converge on this snapshot (residual {number(info.residual)} after "
        f"{counted(info.sweeps, 'sweep')}), so every belief here may be wrong. "
        "Build it again with more damping or more sweeps."
    )
