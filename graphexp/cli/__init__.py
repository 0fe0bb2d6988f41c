"""`graphexp`. Only the command that is called gets imported, and each loads its libraries late."""

import atexit
import gc
import sys
from importlib import import_module

_COMMANDS = ("demo", "build", "explain", "audit", "compare", "up", "audits", "snapshots")


def main() -> None:
    # Imports make many objects and no garbage; collecting then, or at exit, is wasted time.
    gc.disable()
    atexit.register(gc.freeze)
    import typer

    from graphexp.common.program import new_app, run
    from graphexp.common.versions import RELEASE

    app = new_app("Explain and audit belief-propagation spam detectors.")

    @app.callback(invoke_without_command=True)
    def root(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
        if version:
            print(RELEASE)
            raise typer.Exit
        gc.freeze()
        gc.enable()

    for name in [name for name in _COMMANDS if [name] == sys.argv[1:2]] or _COMMANDS:
        command = getattr(import_module(f"graphexp.cli.{name}"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    run(app)
