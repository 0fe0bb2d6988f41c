"""`graphexp appeal`: a review's history for the team, and a statement for its author."""

from pathlib import Path
from typing import Annotated

import typer

from graphexp.cli import flags
from graphexp.cli.output import compile_notice, remark, show, terminal_style, write_text
from graphexp.common.answers import to_json
from graphexp.errors import InputError
from graphexp.runtime.daemon.flags import AppealTemplateFlag


@flags.with_groups
def appeal(
    context: typer.Context,
    review_id: Annotated[
        str, typer.Argument(metavar="ID", help="The review, which may have been removed.")
    ],
    on: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="The time whose state the appeal is about, in ISO 8601. A bare date is the end of "
            "that day, in UTC. By default, now.",
        ),
    ] = None,
    appeal_template: AppealTemplateFlag = None,
    statement: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the author's statement alone to this text file."),
    ] = None,
    html: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write both parts to this web page, for the team."),
    ] = None,
    as_json: flags.Json = False,
    snapshot: flags.SnapshotDir = None,
    *,
    service: flags.Service,
) -> None:
    """Give a review's history, and draft a statement of reasons for its author.

    The draft is for your team to check, and is no legal advice.
    """
    flags.check_one_source(context, snapshot, service.server)
    files = [path.resolve() for path in (appeal_template, statement, html) if path]
    if len(set(files)) < len(files):
        raise InputError("Give --statement, --html and --appeal-template a file each.")
    if snapshot:
        with compile_notice():
            from graphexp.in_process.appeal import appeal as appeal_in_process

            answer = appeal_in_process(snapshot, review_id, on=on, template=appeal_template)
    else:
        with service.connect() as client:
            answer = client.appeal(review_id, on=on, template=appeal_template)

    # The files come first, because printing ends the program if its reader closes the pipe.
    if statement:
        write_text(statement, answer.for_author.text)
        remark(f"Wrote {statement}: the draft for the author")
    if html:
        from graphexp.outputs.pages.appeal import appeal_page

        write_text(html, appeal_page(answer))
        remark(f"Wrote {html}: for the team only")
    if as_json:
        show(to_json(answer))
    else:
        from graphexp.outputs.terminal.appeal import appeal_text

        show(appeal_text(answer, **terminal_style()))
