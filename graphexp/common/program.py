"""How each of our programs starts and ends: one message for an error, and its exit code."""

import gc
import sys
from collections.abc import Callable

import typer

from graphexp.common.formatting import printable
from graphexp.errors import GraphExpError, InputError

# The exit codes, as docs/api.md lists them.
FAILED = 1
BAD_INPUT = 2
GATE_FAILED = 3  # An audit exceeded `--fail-on`.

# Loading libraries and kernels makes many objects and little garbage. Python's usual threshold
# would spend a fifth of a program's start on collecting.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_USUAL_THRESHOLDS = gc.get_threshold()


def new_app(help_text: str | None = None) -> typer.Typer:
    """Make a Typer app. With `help_text`, it prints its help when it is given no arguments."""
    return typer.Typer(
        help=help_text,
        no_args_is_help=bool(help_text),
        add_completion=False,
        # Typer's own tracebacks can show local variables, which may hold secrets.
        pretty_exceptions_enable=False,
    )


def run(app: typer.Typer) -> None:
    """Run an app. A `GraphExpError` ends it with one message and an exit code, not a traceback."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        app()
    except GraphExpError as error:
        complain(str(error))
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)


def run_command(command: Callable[..., None]) -> None:
    """Run a program that has no subcommands. The parameters of `command` are its flags."""
    app = new_app()
    app.command()(command)
    run(app)


def keep_collections_short() -> None:
    """Call this once a server has started. A long garbage collection would stall every call."""
    gc.freeze()
    gc.set_threshold(*_USUAL_THRESHOLDS)


def complain(message: str) -> None:
    """Print an error to stderr. Control characters are escaped, lest the terminal obey them."""
    print("Error:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
