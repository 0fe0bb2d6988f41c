"""`graphexp tune`: look for a better detector."""

from pathlib import Path
from typing import Annotated

import typer

from graphexp.cli import flags
from graphexp.cli.output import compile_notice, remark, show, stage_display, terminal_style
from graphexp.errors import InputError, quoted


def tune(
    snapshot: Annotated[
        str, typer.Option(metavar="DIR", help="A snapshot with labels: a folder or an s3:// URL.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the detector files and the report.")
    ],
    top: Annotated[
        float | None,
        typer.Option(
            metavar="FRACTION",
            help="Flag this share of the reviews. Default: as the snapshot does, which is 0.1.",
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(metavar="N", help="It settles which accounts are held out.")
    ] = 0,
    groups: Annotated[
        str,
        typer.Option(
            metavar="1,N,...",
            help="The groups of accounts whose miss rates are to be even, by the least number of "
            "reviews in each.",
        ),
    ] = "1,2",
    ignore: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Do not learn from this column. It may be repeated."),
    ] = None,
    trust: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN",
            help="Learn from this column although it seems to give the label away. It may be "
            "repeated.",
        ),
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Propose a better detector, and measure it on accounts that it has not seen."""
    try:
        group_starts = [int(start) for start in groups.split(",")]
    except ValueError:
        raise InputError(
            f"--groups is {quoted(groups)}; give numbers of reviews between commas, such as 1,2,6."
        ) from None
    from graphexp.outputs.terminal.tuning import tuning_text
    from graphexp.outputs.tuning.wording import commands, warnings
    from graphexp.outputs.tuning_folder import report_json
    from graphexp.tuning.tune import tune as run_tuning

    with stage_display() as progress, compile_notice():
        report = run_tuning(
            snapshot,
            out=out,
            top=top,
            seed=seed,
            groups=group_starts,
            ignore=ignore or (),
            trust=trust or (),
            progress=progress,
        )
    if as_json:
        show(report_json(report))
        for warning in warnings(report):
            remark(f"WARNING: {warning}")
    else:
        show(tuning_text(report, **terminal_style()))
        for title, lines in commands(report, snapshot, out):
            show("\n  ".join([f"\n{title}:", *lines]))
    beside = ", ".join(["report.json", *(f"{goal}.json" for goal in report.choices)])
    remark(f"Wrote {out / 'report.html'}, and beside it {beside}")
