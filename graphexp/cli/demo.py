"""`graphexp demo`: a short tour of the product."""

from pathlib import Path
from typing import Annotated

import typer


def demo(
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="The folder in which to leave the snapshot and the pages."
        ),
    ] = Path("graphexp-demo"),
) -> None:
    """Serve YelpChi, audit it, explain a flag, tune a remedy, and catch planted spam."""
    from graphexp.cli.demo_steps import run_demo

    run_demo(out)
