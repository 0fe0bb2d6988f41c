"""`graphexp detectors`: list the detectors, and try a new one in shadow."""

from shlex import quote
from typing import TYPE_CHECKING, Annotated

import typer

from graphexp.cli import flags
from graphexp.cli.audit import report_of
from graphexp.cli.output import compile_notice, remark, show, terminal_style
from graphexp.common.answers import to_json
from graphexp.common.detectors import GRAPH, cleaned_detector_name, detector_text
from graphexp.common.formatting import printable
from graphexp.common.program import new_app
from graphexp.outputs import detectors as words
from graphexp.outputs.terminal.comparison import detector_comparison_text
from graphexp.outputs.terminal.screen import Screen
from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    from graphexp.engine.snapshot import Snapshot
    from graphexp.storage import Location

detectors = new_app("List the detectors, try one in shadow, compare two, or promote a shadow.")

Name = Annotated[str, typer.Argument(metavar="NAME", help="The shadow's name.")]
Store = Annotated[
    str | None,
    typer.Option(
        metavar="STORE",
        help="Work on this store, a folder or an s3:// URL, whether or not a service runs on it.",
    ),
]


@detectors.command("list")
@flags.with_groups
def list_detectors(
    context: typer.Context,
    snapshot: Store = None,
    as_json: flags.Json = False,
    *,
    service: flags.Service,
) -> None:
    """List the detector that serves, the shadows, and the detectors that send scores."""
    flags.check_one_source(context, snapshot, service.server)
    if snapshot:
        from graphexp.engine.shadows import listing

        listed = listing.list_detectors(*_opened(snapshot))
    else:
        with service.connect() as client:
            listed = client.list_detectors()
    if as_json:
        for entry in listed.detectors:
            show(to_json(entry))
    else:
        show(_list_text(listed, is_saved=bool(snapshot)))


@detectors.command()
@flags.with_groups
def shadow(
    context: typer.Context,
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A detector file that `graphexp tune` wrote.")
    ],
    name: Annotated[
        str | None,
        typer.Option(
            "--name",
            metavar="NAME",
            help="What audits are to call it. Default: the name in the file, with a number after "
            "it if that is taken.",
        ),
    ] = None,
    snapshot: Store = None,
    as_json: flags.Json = False,
    *,
    service: flags.Service,
) -> None:
    """Run a detector beside the serving one, with no effect on verdicts or watchers."""
    flags.check_one_source(context, snapshot, service.server)
    name = None if name is None else cleaned_detector_name(name, "--name")
    if snapshot:
        from graphexp.engine.shadows import changing, listing

        added = changing.add_shadow(*_opened(snapshot), detector_text(file), name or "")
        entry = listing.shadow_entry(added)
    else:
        with service.connect() as client:
            entry = client.add_shadow(file, name)
    if as_json:
        show(to_json(entry))
    else:
        show(f'"{printable(entry.name)}" is a shadow since position {entry.since}.')
        remark(f"To see how it differs: graphexp detectors compare {quote(printable(entry.name))}")


@detectors.command()
@flags.with_groups
def compare(
    context: typer.Context,
    detector: Annotated[
        str, typer.Argument(metavar="A", help="A shadow, a detector that sends scores, or graph.")
    ],
    other: Annotated[
        str, typer.Argument(metavar="[B]", help="The one to compare it with.")
    ] = GRAPH,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Also compare by this column. You can repeat this."),
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Only the reviews written at this time or later."),
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Only those written before this time.")
    ] = None,
    snapshot: Store = None,
    as_json: flags.Json = False,
    *,
    service: flags.Service,
) -> None:
    """Audit A against B, and print only how they differ on the same reviews."""
    flags.check_one_source(context, snapshot, service.server)
    options = {"of": detector, "against": other, "by": by or (), "since": since, "until": until}
    report = report_of(snapshot, service, options)
    if as_json:
        show(to_json(report.comparison))
    else:
        show(detector_comparison_text(report.comparison, **terminal_style()))
    if report.unscored:
        remark(words.unscored_text(detector, report.unscored))
    if report.trained_on.count:
        remark(words.training_text(detector, report.trained_on, has_since=bool(since)))


@detectors.command()
@flags.with_groups
def promote(
    context: typer.Context,
    name: Name,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only count the verdicts that would change.")
    ] = False,
    snapshot: Store = None,
    as_json: flags.Json = False,
    *,
    service: flags.Service,
) -> None:
    """Make a shadow the detector that serves. `graphexp snapshots rollback` undoes it."""
    flags.check_one_source(context, snapshot, service.server)
    if snapshot:
        from graphexp.in_process import detectors as in_process
        from graphexp.storage import location_of

        with compile_notice():
            switch = in_process.promote(location_of(snapshot), name, dry_run=dry_run)
    else:
        with service.connect() as client:
            switch = client.promote(name, dry_run=dry_run)
    if as_json:
        show(to_json(switch))
    elif dry_run:
        show(words.changes_text(switch, is_preview=True))
    else:
        show("\n".join(words.switch_sentences(switch)))


@detectors.command()
@flags.with_groups
def drop(
    context: typer.Context, name: Name, snapshot: Store = None, *, service: flags.Service
) -> None:
    """Stop a shadow, and delete what it has said."""
    flags.check_one_source(context, snapshot, service.server)
    if snapshot:
        from graphexp.engine.shadows import changing

        changing.drop_shadow(*_opened(snapshot), name)
    else:
        with service.connect() as client:
            client.drop_shadow(name)
    show(f'Dropped "{printable(name)}".')


def _opened(path: str) -> "tuple[Location, Snapshot]":
    from graphexp.engine.snapshot import open_snapshot
    from graphexp.storage import location_of

    return location_of(path), open_snapshot(path)


def _list_text(listed: pb.ListDetectorsResponse, *, is_saved: bool) -> str:
    screen = Screen(**terminal_style())
    rows = [
        (
            printable(entry.name),
            entry.role,
            words.state_text(entry, None if is_saved else listed.position),
        )
        for entry in listed.detectors
    ]
    screen.table(("detector", "role", ""), rows, "<<<")
    for entry in listed.detectors:
        if entry.problem:
            screen.warning(f"{printable(entry.name)}: {printable(entry.problem)}")
    return screen.text()
