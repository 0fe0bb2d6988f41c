"""`graphexp audit`: run an audit in this process or through a service, and print its report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from graphexp.cli import flags
from graphexp.cli.output import compile_notice, progress_bar, remark, show, show_report
from graphexp.common.formatting import counted
from graphexp.common.nouns import Nouns
from graphexp.common.program import GATE_FAILED, complain
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    from graphexp.client import Client


@flags.with_groups
def audit(
    context: typer.Context,
    of: Annotated[
        str | None,
        typer.Option(
            metavar="DETECTOR",
            help="Audit this detector: one that has sent scores, a shadow, own or graph. Default: "
            "own if the reviews have a flagged column or a detector_score, else graph.",
        ),
    ] = None,
    against: Annotated[
        str | None,
        typer.Option(
            metavar="DETECTOR",
            help="Compare it with this one, on the same reviews. Default: graph.",
        ),
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="Audit only the reviews that were written at this time or later, such as "
            "2026-05-01. Without a zone it is UTC.",
        ),
    ] = None,
    until: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Audit only those that were written before this time."),
    ] = None,
    every: Annotated[
        str | None,
        typer.Option(
            metavar="day|week|month", help="Also give the rates of each, and say where they moved."
        ),
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            metavar="P",
            help="Flag the reviews whose spam belief, or score from the audited detector, is at "
            "least this. A flagged column decides whatever it is.",
        ),
    ] = None,
    top: Annotated[
        float | None,
        typer.Option(
            metavar="FRACTION",
            help="Flag this share of the reviews, those with the highest spam belief or score. "
            "Default: 0.1.",
        ),
    ] = None,
    positive: Annotated[
        str | None,
        typer.Option(
            metavar="CLASS",
            help="In a graph without reviews, the class to look for, such as fraud. By default, a "
            "node is then flagged if its belief in it is above a half.",
        ),
    ] = None,
    flagged: Annotated[
        bool, typer.Option("--flagged", help="Audit only the flagged reviews.")
    ] = False,
    ids_from: flags.IdsFrom = None,
    by: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN",
            help="Also give error rates by this column of the review or node table. You can "
            "repeat this flag.",
        ),
    ] = None,
    fail_on: Annotated[
        float | None,
        typer.Option(
            metavar="GAP",
            help="Exit with code 3 if miss rates, grouped by the reviewer's number of reviews or "
            "the node's degree, differ by more than this, such as 0.2; and with code 2 if the "
            "labels cannot tell.",
        ),
    ] = None,
    as_json: flags.Json = False,
    out: flags.Out = None,
    csv: flags.Csv = None,
    xlsx: flags.Xlsx = None,
    detach: Annotated[
        bool,
        typer.Option(
            "--detach", help="Queue the audit on --server, print its id, and do not wait for it."
        ),
    ] = False,
    snapshot: flags.SnapshotDir = None,
    *,
    service: flags.Service,
    search: flags.Search,
) -> None:
    """Explain every review, and report whom the detector gets wrong."""
    flags.check_one_source(context, snapshot, service.server)
    if fail_on is not None and not 0 <= fail_on <= 1:
        raise InputError(f"--fail-on is {fail_on}; give a gap from 0 to 1, such as 0.2.")
    if detach and (snapshot or out or csv or xlsx or fail_on is not None):
        raise InputError(
            "--detach queues the audit on a service and does not wait for it, so it cannot be "
            "used with --snapshot, --out, --csv, --xlsx or --fail-on. Leave those out, and fetch "
            "the result later with `graphexp audits get`."
        )
    options: dict[str, Any] = {
        "threshold": threshold,
        "top": top,
        "flagged_only": flagged,
        "by": by or (),
        "positive": positive,
        "of": of,
        "against": against,
        "since": since,
        "until": until,
        "every": every,
    }
    options |= vars(search)
    if ids_from is not None:
        from graphexp.inputs.tables import read_ids

        options["ids"] = read_ids(ids_from)

    outputs = {"out": out, "csv": csv, "xlsx": xlsx}
    if snapshot:
        report = _audit_in_process(snapshot, options | outputs)
    else:
        if any(outputs.values()):
            from graphexp.outputs.audit_folder import prepare_outputs

            prepare_outputs(**outputs)  # A wrong path should fail before the audit is queued.
        with service.connect() as client:
            queued = client.submit_audit(**options)
            if detach:
                from graphexp.common.answers import to_json

                show(to_json(queued) if as_json else queued.audit_id)
                return
            report = _wait_for_report(client, queued.audit_id, outputs)
    show_report(report, as_json=as_json, out=out, files=(csv, xlsx))
    if fail_on is not None:
        _check_miss_rate_gap(report, fail_on)


def report_of(
    snapshot: str | None, service: flags.Service, options: dict[str, Any]
) -> pb.AuditReport:
    """Run an audit that writes no file, in this process or through the service."""
    if snapshot:
        return _audit_in_process(snapshot, options)
    with service.connect() as client:
        return _wait_for_report(client, client.submit_audit(**options).audit_id, {})


def _audit_in_process(folder: str, options: dict[str, Any]) -> pb.AuditReport:
    from graphexp.in_process.audit import run_audit

    with progress_bar("Explaining") as progress, compile_notice():
        return run_audit(folder, progress=progress, **options)


def _wait_for_report(
    client: "Client", audit_id: str, outputs: dict[str, Path | None]
) -> pb.AuditReport:
    """Wait for a queued audit. Ctrl-C cancels it."""
    remark(f"Queued audit {audit_id}")
    try:
        with progress_bar("Explaining") as progress:
            return client.wait_for_audit(audit_id, progress=progress, **outputs)
    except KeyboardInterrupt:
        client.cancel_audit(audit_id)
        remark(f"Cancelled audit {audit_id}")
        raise


def _check_miss_rate_gap(report: pb.AuditReport, allowed_gap: float) -> None:
    """Apply `--fail-on`. A gap that cannot be measured is an error, so that it never passes."""
    if not report.HasField("miss_rate_gap"):
        raise InputError(f"--fail-on cannot be checked. {report.no_gap_reason}")
    gap = report.miss_rate_gap
    outcome = (
        f"Grouped by {Nouns.of_report(report).degree}, miss rates differ by {gap:.3f}; "
        f"--fail-on allows {allowed_gap:g}."
    )
    if report.unscored:
        outcome += f" That leaves out {counted(report.unscored, 'unscored review')}."
    if gap > allowed_gap:
        complain(outcome)
        raise typer.Exit(GATE_FAILED)
    remark(outcome)
