"""What `graphexp build` prints once the snapshot is written."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING

import typer

from graphexp.common.answers import to_dict
from graphexp.common.convergence import convergence_warning
from graphexp.common.formatting import counted
from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    from graphexp.engine.snapshot import Snapshot
    from graphexp.inputs.building import Summary


def show_summary(snapshot: "Snapshot", summary: "Summary", *, as_json: bool) -> None:
    """Print the summary of a build to stdout, and its warnings to stderr."""
    info = snapshot.info()
    warnings = list(summary.warnings)
    if not info.converged:
        remedy = " The flags are --damping and --max-sweeps." if info.sweeps else ""
        warnings.append(convergence_warning(info) + remedy)

    if as_json:
        summary_fields = asdict(summary) | {"warnings": warnings}
        fields = {**to_dict(info), "path": snapshot.source, "summary": summary_fields}
        typer.echo(json.dumps(fields))
    else:
        typer.secho(f"Snapshot {snapshot.id} in {snapshot.source}", bold=True)
        typer.echo(
            ", ".join(
                counted(count, name.removesuffix("s")) for name, count in summary.counts.items()
            )
        )
        for note in summary.notes:
            typer.echo(f"  {note}")
        typer.echo(_convergence_line(info))
    for warning in warnings:
        typer.secho(f"WARNING: {warning}", err=True, fg="red", bold=True)


def _convergence_line(info: pb.SnapshotInfo) -> str:
    residual = f"residual {info.residual:.2g}"
    if not info.converged:
        return f"Not converged ({residual})."
    if not info.sweeps:
        return f"The given messages satisfy the BP equations ({residual})."
    return f"BP converged in {counted(info.sweeps, 'sweep')} ({residual})."
