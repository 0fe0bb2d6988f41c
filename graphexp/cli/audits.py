"""`graphexp audits`: the audits that a service holds."""

from pathlib import Path
from typing import Annotated

import typer

from graphexp.cli import flags
from graphexp.cli.output import progress_bar, remark, show, show_report, utc_time
from graphexp.common.answers import to_json
from graphexp.common.program import new_app
from graphexp.v1 import audit_pb2 as pb

audits = new_app("List, fetch, cancel or delete the audits that a service holds.")

AuditId = Annotated[
    str, typer.Argument(help="The audit's id, as `graphexp audit --detach` printed it.")
]


@audits.command("list")
@flags.with_groups
def list_audits(service: flags.Service, as_json: flags.Json = False) -> None:
    """List the audits, newest first."""
    with service.connect() as client:
        for audit in client.list_audits():
            show(to_json(audit) if as_json else _status_line(audit))


@audits.command()
@flags.with_groups
def get(
    audit_id: AuditId,
    as_json: flags.Json = False,
    out: flags.Out = None,
    csv: flags.Csv = None,
    xlsx: flags.Xlsx = None,
    *,
    service: flags.Service,
) -> None:
    """Wait for an audit, and print its report."""
    with (
        service.connect() as client,
        progress_bar("Explaining") as progress,
    ):
        report = client.wait_for_audit(audit_id, out=out, csv=csv, xlsx=xlsx, progress=progress)
    show_report(report, as_json=as_json, out=out, files=(csv, xlsx))


@audits.command()
@flags.with_groups
def download(
    audit_id: AuditId,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Write audit-ID.html and audit-ID.json here.")
    ] = Path(),
    *,
    service: flags.Service,
) -> None:
    """Save an audit's report as a page and as JSON, even if its rows have expired."""
    with service.connect() as client:
        for path in client.download_report(audit_id, out):
            remark(f"Wrote {path}")


@audits.command()
@flags.with_groups
def cancel(audit_id: AuditId, service: flags.Service) -> None:
    """Stop an audit."""
    with service.connect() as client:
        show(_status_line(client.cancel_audit(audit_id)))


@audits.command()
@flags.with_groups
def delete(audit_id: AuditId, service: flags.Service) -> None:
    """Delete an audit that has ended, with its report. It cannot be undone."""
    with service.connect() as client:
        client.delete_audit(audit_id)
    show(f"Deleted audit {audit_id}")


def _status_line(audit: pb.Audit) -> str:
    state = pb.AuditState.Name(audit.state).removeprefix("AUDIT_STATE_").lower()
    submitted = utc_time(audit.submitted_at)
    progress = f"{audit.completed:,} of {audit.targets:,}"
    if audit.position:
        progress += f"  at position {audit.position}"
    if audit.rows_expired:
        progress += "  rows expired"
    return f"{audit.audit_id}  {submitted}  {audit.snapshot_id:16}  {state:9}  {progress}"
