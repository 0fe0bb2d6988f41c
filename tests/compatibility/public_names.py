"""Lists the public interface, one fact a line. At each release, run this to extend the record:

python -m tests.compatibility.public_names > tests/compatibility/released.txt
"""

import dataclasses
import inspect
import re
import tempfile
from unittest import mock

import graphexp
from graphexp import datasets, errors
from graphexp_service.__main__ import serve
from graphexp_worker.__main__ import work
from tests.support import commands

SUBCOMMANDS = [
    *("demo", "build", "explain", "audit", "compare", "up", "ingest", "watch"),
    *("audits list", "audits get", "audits cancel"),
    *("snapshots list", "snapshots rollback", "snapshots clean"),
]
DAEMONS = {"graphexp_service": serve, "graphexp_worker": work}
SNAPSHOT_MEMBERS = ["id", "path", "classes", "kinds", "info", "beliefs", "log_beliefs"]
SNAPSHOT_MEMBERS += ["find", "ids_of", "source"]


def facts_of_callable(name, function):
    yield f"{name}()"
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_KEYWORD:
            continue  # The tests of each function pass those that it takes.
        yield f"{name}({parameter.name})"  # It may gain a default, but not lose or change one.
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}={parameter.default!r})"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({parameter.name}) at position {position}"


def facts_of_members(name, instance, members):
    for member in members:
        value = getattr(instance, member)
        if callable(value):
            yield from facts_of_callable(f"{name}.{member}", value)
        else:
            yield f"{name}.{member}"


def python_facts(scratch):
    for name in graphexp.__all__:
        if name in ("Campaign", "Snapshot", "GraphExpError"):  # Callers never construct these.
            yield f"graphexp.{name}"
        else:
            yield from facts_of_callable(f"graphexp.{name}", getattr(graphexp, name))
    for error in errors.GraphExpError.__subclasses__():
        if error.__module__ == errors.__name__:
            for base in error.__bases__:
                yield f"graphexp.errors.{error.__name__} is a {base.__name__}, as {error.status}"
    yield from facts_of_members("graphexp.datasets", datasets, ["yelpchi", "synthetic"])
    with graphexp.Client("127.0.0.1:1") as client:  # It connects only when it is called.
        methods = [name for name in dir(client) if not name.startswith("_")]
        yield from facts_of_members("Client", client, methods)

    tables = datasets.synthetic(reviews=50, reviewers=30, products=3)
    snapshot = graphexp.build_reviews(tables.reviews, out=f"{scratch}/snapshot")
    graphexp.run_audit(snapshot, out=f"{scratch}/audit")
    summary_fields = [field.name for field in dataclasses.fields(graphexp.summary_of(snapshot))]
    yield from facts_of_members("Snapshot", snapshot, SNAPSHOT_MEMBERS)
    yield from (f"summary_of().{name}" for name in summary_fields)
    yield from (f"datasets.synthetic().{name}" for name in tables._fields)
    yield from (f"open_audit().{name}" for name in graphexp.open_audit(f"{scratch}/audit")._fields)


def help_of(command):
    """It is plain text, without rich's boxes, and too wide to be wrapped."""
    program, *words = command.split()
    with mock.patch("typer.core.HAS_RICH", False):
        if program == "graphexp":
            return commands.graphexp(*words, "--help", COLUMNS="300").stdout
        return commands.invoke(DAEMONS[program], "--help", COLUMNS="300").stdout


def command_facts():
    """The flags and the variables that each command's help shows."""
    for command in ["graphexp", *DAEMONS, *(f"graphexp {name}" for name in SUBCOMMANDS)]:
        help_text = help_of(command)
        flags = re.findall(r"(?:^  | / )(--[a-z][a-z-]+)", help_text, re.MULTILINE)
        variables = re.findall(r"GRAPHEXP_[A-Z_]+", help_text)
        yield from (f"{command} {name}" for name in (*flags, *variables))


def public_facts(scratch):
    return {*python_facts(scratch), *command_facts()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print("\n".join(sorted(public_facts(folder))))
