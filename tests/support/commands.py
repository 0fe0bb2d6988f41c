"""Runs `graphexp` within the test's process, or as a process of its own where that is the point."""

import gc
import io
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import cache
from typing import NamedTuple
from unittest import mock

import pytest
import typer

from graphexp import cli
from graphexp.runtime.launcher.child import Child


class Result(NamedTuple):
    exit_code: int
    stdout: str
    stderr: str


def graphexp(*words, code=0, stdin="", **variables):
    """Run the whole program, with these environment variables. It must exit with `code`."""
    thresholds = gc.get_threshold()
    try:
        result = _run(cli.main, words, stdin, variables)
    finally:  # The program tunes the collector for itself.
        gc.enable()
        gc.set_threshold(*thresholds)
    assert result.exit_code == code, result.stderr
    return result


def invoke(command, *words, stdin="", **variables):
    """Call a command's function as Typer would. A `GraphExpError` is raised, not printed."""
    return _run(_parser_of(command).main, words, stdin, variables)


@cache
def _parser_of(command):
    """Making it takes about as long as a small build."""
    app = typer.Typer(add_completion=False)
    app.command()(command)
    return typer.main.get_command(app)


def _run(main, words, stdin, variables):
    stdout, stderr = _stream(), _stream()
    with (
        mock.patch.multiple(sys, argv=["graphexp", *map(str, words)], stdin=_stream(stdin)),
        mock.patch.dict(os.environ, {"COLUMNS": "100", **variables}),
        redirect_stdout(stdout),
        redirect_stderr(stderr),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    return Result(stop.value.code or 0, _text(stdout), _text(stderr))


def _stream(text=""):
    return io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", write_through=True)


def _text(stream):
    return stream.buffer.getvalue().decode()


def run_daemon(role, *flags):
    """Run a service or a worker that ends by itself, as it does when it refuses to start."""
    command = [sys.executable, "-P", "-m", f"graphexp_{role}", *flags]
    with tempfile.TemporaryFile("w+") as log:
        child = Child(role, command, log=log)
        try:
            stdout = child.process.stdout.read().decode()
        finally:
            code = child.wait_or_kill()
        log.seek(0)
        return subprocess.CompletedProcess(command, code, stdout, log.read())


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
