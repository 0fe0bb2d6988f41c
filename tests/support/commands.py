"""Runs `graphexp` as a process of its own, or one of its commands within the test's."""

import subprocess
import sys
from contextlib import contextmanager

import typer
from typer.testing import CliRunner


def invoke(command, *words, **options):
    """Call a command's function as Typer would. A `GraphExpError` is raised, not printed."""
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False, **options)


@contextmanager
def started(*words):
    """A running `graphexp` with pipes for its output. It is killed if it outlasts the block."""
    command = [sys.executable, "-m", "graphexp", *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(stream, text):
    """The lines up to and including the first that holds `text`."""
    lines = []
    for line in stream:
        lines.append(line)
        if text in line:
            return lines
    raise AssertionError(f"{text!r} never came; there was only {lines}")
