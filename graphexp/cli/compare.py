"""`graphexp compare`: the differences between two saved audits."""

from pathlib import Path
from typing import Annotated

import typer

from graphexp.cli import flags
from graphexp.cli.output import show, terminal_style


def compare(
    before: Annotated[
        Path, typer.Argument(help="The earlier audit: a folder that `graphexp audit --out` wrote.")
    ],
    after: Annotated[Path, typer.Argument(help="The later audit's folder.")],
    as_json: flags.Json = False,
) -> None:
    """Show which groups got better or worse between two audits, and which verdicts changed."""
    from graphexp.common.answers import to_json
    from graphexp.in_process.compare import compare_audits
    from graphexp.outputs.terminal.comparison import comparison_text

    comparison = compare_audits(before, after)
    show(to_json(comparison) if as_json else comparison_text(comparison, **terminal_style()))
