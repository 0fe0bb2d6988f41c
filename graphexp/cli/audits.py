"""`graphexp audits`: the audits that a service holds."""

from datetime import UTC, datetime
from typing import Annotated

import typer

from graphexp.cli import common
from graphexp.cli.audit import present
from graphexp.cli.output import progress_bar, show
from graphexp.common.answers import to_json
from graphexp.common.program import new_app
from graphexp.v1 import audit_pb2 as pb

audits = new_app("List, fetch or cancel the audits that a service holds.")

AuditId = Annotated[str, typer.Argument(help="As `graphexp audit --detach` printed it.")]


@audits.command("list")
def list_(
    as_json: common.Json = False,
    server: common.Server = None,
    token: common.Token = None,
    tls: common.Tls = False,
    ca: common.Ca = None,
    cert: common.Cert = None,
    key: common.Key = None,
) -> None:
    """List the audits, newest first."""
    with common.connect(server, token, tls, ca, cert, key) as client:
        for audit in client.list_audits():
            show(to_json(audit) if as_json else _line(audit))


@audits.command()
def get(
    audit_id: AuditId,
    as_json: common.Json = False,
    out: common.Out = None,
    csv: common.Csv = None,
    server: common.Server = None,
    token: common.Token = None,
    tls: common.Tls = False,
    ca: common.Ca = None,
    cert: common.Cert = None,
    key: common.Key = None,
) -> None:
    """Wait for an audit, and print its report."""
    with (
        common.connect(server, token, tls, ca, cert, key) as client,
        progress_bar("Explaining") as progress,
    ):
        report = client.wait_for_audit(audit_id, out=out, csv=csv, progress=progress)
    present(report, as_json=as_json, out=out, csv=csv)


@audits.command()
def cancel(
    audit_id: AuditId,
    server: common.Server = None,
    token: common.Token = None,
    tls: common.Tls = False,
    ca: common.Ca = None,
    cert: common.Cert = None,
    key: common.Key = None,
) -> None:
    """Stop an audit."""
    with common.connect(server, token, tls, ca, cert, key) as client:
        show(_line(client.cancel_audit(audit_id)))


def _line(audit: pb.Audit) -> str:
    state = pb.AuditState.Name(audit.state).removeprefix("AUDIT_STATE_").lower()
    when = datetime.fromtimestamp(audit.submitted_at, UTC).strftime("%Y-%m-%d %H:%M:%SZ")
    done = f"{audit.completed:,} of {audit.targets:,}"
    return f"{audit.audit_id}  {when}  {audit.snapshot_id}  {state:9}  {done}"
