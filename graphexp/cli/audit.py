"""`graphexp audit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from graphexp.cli import common
from graphexp.cli.output import compile_notice, progress_bar, remark, show, show_report
from graphexp.common.program import GATE_FAILED, complain
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    from graphexp.client import Client


def audit(
    context: typer.Context,
    threshold: Annotated[
        float | None, typer.Option(metavar="P", help="Flag reviews from this spam belief on.")
    ] = None,
    top: Annotated[
        float | None, typer.Option(metavar="FRACTION", help="Flag this share of the reviews; 0.1.")
    ] = None,
    flagged: Annotated[
        bool, typer.Option("--flagged", help="Audit the flagged reviews only.")
    ] = False,
    ids_from: common.IdsFrom = None,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Give rates by this column too. Repeatable."),
    ] = None,
    fail_on: Annotated[
        float | None,
        typer.Option(
            metavar="GAP",
            help="Exit with 3 if miss rates by reviewer degree differ by more, as in 0.2.",
        ),
    ] = None,
    as_json: common.Json = False,
    out: common.Out = None,
    csv: common.Csv = None,
    detach: Annotated[
        bool, typer.Option("--detach", help="With --server: print the audit's id and return.")
    ] = False,
    snapshot: common.SnapshotDir = None,
    server: common.Server = None,
    token: common.Token = None,
    tls: common.Tls = False,
    ca: common.Ca = None,
    cert: common.Cert = None,
    key: common.Key = None,
    method: common.Method = "ge-g",
    size: common.Size = 5,
    beam: common.Beam = 3,
    prune: common.Prune = 0.0,
    variant: common.Variant = "auto",
    tolerance: common.Tolerance = None,
    budget: common.Budget = 1_000_000,
) -> None:
    """Explain every review, and report whom the detector gets wrong."""
    common.check_one_source(context, snapshot, server)
    if fail_on is not None and not 0 <= fail_on <= 1:
        raise InputError(f"--fail-on is {fail_on}; give a gap from 0 to 1, such as 0.2.")
    if detach and (snapshot or out or csv or fail_on is not None):
        raise InputError(
            "--detach needs --server, and no --out, --csv or --fail-on; "
            "fetch the result with `graphexp audits get`."
        )
    options: dict[str, Any] = {
        "threshold": threshold,
        "top": top,
        "flagged_only": flagged,
        "by": by or (),
    }
    options |= common.search_keywords(context)
    if ids_from is not None:
        from graphexp.inputs.tables import read_ids

        options["ids"] = read_ids(ids_from)

    if snapshot:
        from graphexp.engine.snapshot import open_snapshot
        from graphexp.in_process.audit import run_audit

        with progress_bar("Explaining") as progress, compile_notice():
            report = run_audit(
                open_snapshot(snapshot), out=out, csv=csv, progress=progress, **options
            )
    else:
        if out or csv:
            from graphexp.outputs.audit_folder import prepare_outputs

            prepare_outputs(out, csv)
        with common.connect(server, token, tls, ca, cert, key) as client:
            queued = client.submit_audit(**options)
            if detach:
                from graphexp.common.answers import to_json

                show(to_json(queued) if as_json else queued.audit_id)
                return
            report = _wait(client, queued.audit_id, out, csv)
    present(report, as_json=as_json, out=out, csv=csv)
    if fail_on is not None:
        _gate(report, fail_on)


def _wait(client: "Client", audit_id: str, out: Path | None, csv: Path | None) -> pb.AuditReport:
    remark(f"Queued audit {audit_id}")
    try:
        with progress_bar("Explaining") as progress:
            return client.wait_for_audit(audit_id, out=out, csv=csv, progress=progress)
    except KeyboardInterrupt:
        client.cancel_audit(audit_id)
        remark(f"Cancelled audit {audit_id}")
        raise


def present(report: pb.AuditReport, *, as_json: bool, out: Path | None, csv: Path | None) -> None:
    show_report(report, as_json=as_json)
    if out:
        remark(f"Wrote {out / 'report.html'}, with report.json and reviews.parquet beside it")
    if csv:
        remark(f"Wrote {csv}")


def _gate(report: pb.AuditReport, most: float) -> None:
    if not report.HasField("miss_rate_gap"):  # A gate that cannot be checked must not pass.
        raise InputError(
            "--fail-on needs two groups by reviewer degree with 30 labelled spam reviews each, "
            "flagged or not. Add labels, or audit more reviews."
        )
    gap = report.miss_rate_gap
    verdict = f"Miss rates by reviewer degree differ by {gap:.3f}; --fail-on allows {most:g}."
    if gap > most:
        complain(verdict)
        raise typer.Exit(GATE_FAILED)
    remark(verdict)
