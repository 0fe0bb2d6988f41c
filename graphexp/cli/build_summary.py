"""What `graphexp build` prints once the snapshot is written."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING

import typer

from graphexp.common.convergence import affected_nodes

if TYPE_CHECKING:
    from graphexp.engine.snapshot import Snapshot
    from graphexp.inputs.building import Summary
    from graphexp.v1 import audit_pb2 as pb


def show_summary(
    snapshot: "Snapshot", summary: "Summary", *, as_json: bool, has_own_messages: bool
) -> None:
    """Print the summary of a build to stdout, and its warnings to stderr.

    Args:
        snapshot: The new snapshot.
        summary: How its tables were read.
        as_json: Whether to print one JSON object in place of text.
        has_own_messages: Whether the user gave the messages, so that BP was not run.
    """
    info = snapshot.info()
    warnings = list(summary.warnings)
    if not info.converged:
        warnings.append(_convergence_warning(info, has_own_messages))

    if as_json:
        from graphexp.common.answers import to_dict

        summary_fields = asdict(summary) | {"warnings": warnings}
        fields = {**to_dict(info), "path": snapshot.source, "summary": summary_fields}
        typer.echo(json.dumps(fields))
    else:
        typer.secho(f"Snapshot {snapshot.id} in {snapshot.source}", bold=True)
        typer.echo(", ".join(f"{count:,} {name}" for name, count in summary.counts.items()))
        for note in summary.notes:
            typer.echo(f"  {note}")
        typer.echo(_convergence_line(info, has_own_messages))
    for warning in warnings:
        typer.secho(f"WARNING: {warning}", err=True, fg="red", bold=True)


def _convergence_line(info: "pb.SnapshotInfo", has_own_messages: bool) -> str:
    if not info.converged:
        return f"Not converged ({_residual(info)})."
    if has_own_messages:
        return f"The given messages satisfy the BP equations ({_residual(info)})."
    return f"BP converged in {_sweeps(info)} ({_residual(info)})."


def _convergence_warning(info: "pb.SnapshotInfo", has_own_messages: bool) -> str:
    if has_own_messages:
        return (
            f"The given messages do NOT satisfy the BP equations ({_residual(info)}) at "
            f"{affected_nodes(info)}. Check that the priors and potentials are the detector's own, "
            "and that it ran to convergence."
        )
    return (
        f"BP has NOT converged after {_sweeps(info)} ({_residual(info)}), so the beliefs of "
        f"{affected_nodes(info)} are unreliable. Raise --max-sweeps or --damping."
    )


def _residual(info: "pb.SnapshotInfo") -> str:
    return f"residual {info.residual:.2g}"


def _sweeps(info: "pb.SnapshotInfo") -> str:
    return "1 sweep" if info.sweeps == 1 else f"{info.sweeps:,} sweeps"
