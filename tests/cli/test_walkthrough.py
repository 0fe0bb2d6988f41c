"""Runs the commands of docs/walkthrough.md, and compares their output with the page's."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from graphexp.runtime.launcher.child import Child
from tests.support.commands import graphexp
from tests.support.servers import is_serving
from tests.support.tools import eventually, free_port

PAGE = Path(__file__).parents[2] / "docs" / "walkthrough.md"


def steps(page):
    """Each command, with the output that the page shows for it."""
    for block in re.findall(r"```console\n(.*?)```", page, re.DOTALL):
        for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, _, shown = step.partition("\n")
            yield command, shown


def assert_shows(shown, output):
    """A line of three dots stands for any number of lines."""
    parts = re.split(r"^\.\.\.\n", shown, flags=re.MULTILINE)
    pattern = r"(?:.*\n)*".join(map(re.escape, parts))
    assert re.fullmatch(pattern, output), f"The page shows\n{shown}\nbut the output is\n{output}"


def output_of(command):
    """Only a command that needs a shell gets a process of its own."""
    program, *words = shlex.split(command)
    if program == "graphexp" and not re.search(r"[|<>$*]", command):
        result = graphexp(*words)
        return result.stderr + result.stdout
    return subprocess.check_output(command, shell=True, stderr=subprocess.STDOUT, encoding="utf-8")


def test_every_command_prints_what_the_page_shows(tmp_path, monkeypatch):
    port, http_port = free_port(), free_port()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("COLUMNS", "100")
    page = PAGE.read_text("utf-8").replace("8051", "HTTP_PORT").replace("50051", str(port))
    commands = list(steps(page.replace("HTTP_PORT", str(http_port))))
    assert len(commands) >= 10
    with ExitStack() as undo:
        for command, shown in commands:
            if command.startswith("graphexp up"):
                stack = Child("up", [sys.executable, "-m", *command.split()])
                undo.callback(stack.wait_or_kill)
                undo.callback(stack.send_signal)
                assert_shows(shown, f"{stack.read_announcement()}\n{stack.read_announcement()}\n")
                eventually(lambda: is_serving(f"127.0.0.1:{port}"))
                continue
            assert_shows(shown, output_of(command))
