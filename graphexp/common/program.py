"""How each of our programs starts and ends: one message for an error, and its exit code."""

import sys
from collections.abc import Callable

import typer

from graphexp.errors import GraphExpError, InputError

FAILED, BAD_INPUT, GATE_FAILED = 1, 2, 3


def new_app(text: str | None = None) -> typer.Typer:
    # Typer's own tracebacks can show local variables, which may hold secrets.
    return typer.Typer(
        help=text, no_args_is_help=bool(text), add_completion=False, pretty_exceptions_enable=False
    )


def run(app: typer.Typer) -> None:
    try:
        app()
    except GraphExpError as error:
        complain(str(error))
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)


def run_command(command: Callable[..., None]) -> None:
    app = new_app()
    app.command()(command)
    run(app)


def complain(message: str) -> None:
    printable = (c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in message)
    print("Error:", "".join(printable), file=sys.stderr)
