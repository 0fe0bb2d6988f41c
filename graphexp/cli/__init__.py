"""The `graphexp` program. Each command is in the module of its name.

To start quickly, the program imports only the command that is called, and a command imports heavy
libraries inside its functions, when it knows that it needs them.
"""

import atexit
import gc
import sys
from importlib import import_module

_COMMANDS = (
    "demo",
    "build",
    "explain",
    "audit",
    "campaigns",
    "appeal",
    "tune",
    "compare",
    "detectors",
    "up",
    "ingest",
    "watch",
    "erase",
    "audits",
    "snapshots",
)


def main() -> None:
    """Run the command that the command line names."""
    # Imports make many objects and no garbage, so collecting during them, or at exit, is wasted
    # time. The collector starts again just before the command runs.
    gc.disable()
    atexit.register(gc.freeze)
    import typer

    from graphexp.common.program import new_app, run
    from graphexp.common.versions import RELEASE

    app = new_app("Explain and audit belief-propagation spam detectors.")

    @app.callback(invoke_without_command=True)
    def before_command(
        version: bool = typer.Option(False, "--version", help="Print the version."),
    ) -> None:
        if version:
            print(RELEASE)
            raise typer.Exit
        gc.freeze()
        gc.enable()

    for name in _commands_to_load():
        command = getattr(import_module(f"graphexp.cli.{name}"), name)
        if isinstance(command, typer.Typer):  # It has subcommands.
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    run(app)


def _commands_to_load() -> tuple[str, ...]:
    """The command that is called. If none is, all of them, so that the help can list them."""
    if len(sys.argv) > 1 and sys.argv[1] in _COMMANDS:
        return (sys.argv[1],)
    return _COMMANDS
