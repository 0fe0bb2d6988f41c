"""`graphexp compare`."""

from pathlib import Path
from typing import Annotated

import typer

from graphexp.cli import common
from graphexp.cli.output import show, style


def compare(
    before: Annotated[Path, typer.Argument(help="A folder that `graphexp audit --out` wrote.")],
    after: Annotated[Path, typer.Argument(help="Another.")],
    as_json: common.Json = False,
) -> None:
    """Show which groups got better or worse between two audits, and which verdicts changed."""
    from graphexp.common.answers import to_json
    from graphexp.in_process.compare import compare_audits
    from graphexp.outputs.terminal.views import comparison_text

    comparison = compare_audits(before, after)
    show(to_json(comparison) if as_json else comparison_text(comparison, **style()))
