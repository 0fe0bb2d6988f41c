import json
import subprocess
import sys
from importlib import import_module

import pytest
import typer.main
from typer.testing import CliRunner

from graphexp import cli
from graphexp.common.program import new_app
from graphexp_service.__main__ import serve
from graphexp_worker.__main__ import work
from tests.support.exports import FIRST, SECOND, write


def app_of(function):
    app = new_app()
    app.command()(function)
    return app


def all_commands():
    functions = [getattr(import_module(f"graphexp.cli.{name}"), name) for name in cli._COMMANDS]
    for each in (*functions, serve, work):
        command = typer.main.get_command(each if isinstance(each, typer.Typer) else app_of(each))
        yield from getattr(command, "commands", {"": command}).values()


def run(command, words):
    function = getattr(import_module(f"graphexp.cli.{command}"), command)
    return CliRunner().invoke(app_of(function), words.split(), catch_exceptions=False)


@pytest.fixture
def exports(tmp_path, monkeypatch):
    files = {"a": FIRST, "b": SECOND, "one": "r0\n", "two": "r5\n"}
    monkeypatch.chdir(write(tmp_path, files))


def test_every_flag_of_every_command_keeps_all_its_values_or_warns(capsys):
    warned = 0
    for command in all_commands():
        for option in command.params:
            if option.param_type_name != "option":
                continue
            words = [option.opts[0], *["123456"] * (0 if option.is_flag else option.nargs)] * 2
            context = command.make_context("graphexp", words, resilient_parsing=True)
            warning = capsys.readouterr().err
            if option.multiple:
                assert len(context.params[option.name]) == 2 and not warning
            else:
                assert f"{option.opts[0]} is given 2 times" in warning and "123456" not in warning
                warned += 1
    assert warned > 150


def test_tables_and_lists_of_ids_add_up_and_the_last_of_any_other_flag_wins(exports):
    built = run("build", "--reviews a --reviews b --out x --out y --json")
    assert json.loads(built.stdout)["summary"]["counts"]["reviews"] == 6
    assert "WARNING: --out is given 2 times" in built.stderr
    lines = run("explain", "--snapshot y --ids-from one --ids-from two --json").stdout.splitlines()
    assert [json.loads(line)["target_id"] for line in lines] == ["r0", "r5"]


def test_a_role_that_is_given_two_columns_is_announced(exports):
    built = run("build", "--reviews a --out x --column time=x --column Date=date")
    assert "--column 'time' is given 2 times" in built.stderr and built.exit_code == 0


def test_a_glob_that_the_shell_has_expanded_is_refused_with_remedies_that_work(exports):
    refused = run("build", "--reviews a b --out x")
    assert refused.exit_code == 2 and "quotes" in refused.stderr and "Repeat" in refused.stderr
    for flags in ("--reviews ?", "--reviews a --reviews b"):
        assert "6 reviews" in run("build", f"{flags} --out y{len(flags)}").stdout


def test_a_daemon_gives_the_warning_as_a_line_of_its_log():
    words = ["--lease", "1", "--lease", "2", "--help"]
    done = subprocess.run([sys.executable, "-m", "graphexp_worker", *words], capture_output=True)
    entry = json.loads(done.stderr)
    assert (entry["event"], entry["reason"][:7]) == ("flag repeated", "--lease")
