"""The files under deploy/, parsed."""

import subprocess
import sys
from pathlib import Path

import typer
import yaml

from graphexp_service.__main__ import serve
from graphexp_worker.__main__ import work

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
ALERTS = DEPLOY / "prometheus/alerts.yml"


def load(path):
    return yaml.safe_load((DEPLOY / path).read_text())


def rules():
    return [rule for group in load(ALERTS)["groups"] for rule in group["rules"]]


def alerts():
    """The rules, without those that only record a series."""
    return [rule for rule in rules() if "alert" in rule]


def flags():
    """The options of graphexp-service and graphexp-worker."""
    for function in (serve, work):
        app = typer.Typer(add_completion=False)
        app.command()(function)
        yield from typer.main.get_command(app).params


def installed(name):
    """A program of the dev extra."""
    return Path(sys.executable).with_name(name)


def check(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
