"""graphexp-client, installed alone in a new virtual environment."""

import json
import subprocess
import sys
import tomllib
import venv
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

from graphexp import explain, run_audit
from tests.support.servers import running

ROOT = Path(__file__).parents[2]
PROGRAM = """
import importlib, json, pkgutil, sys
import graphexp

for module in pkgutil.walk_packages(graphexp.__path__, "graphexp."):
    importlib.import_module(module.name)
with graphexp.Client(sys.argv[1]) as client:
    fresh = graphexp.FreshReview(reviewer_id="u", product_id="p1", prior=0.5)
    found = [list(client.explain("r1").belief), client.run_audit().findings[0]]
    assert client.explain(fresh).trees and graphexp.NewReview
    (audit,) = client.list_audits()
    found.append(sum(1 for _ in client.audit_rows(audit.audit_id)))
    for too_much in (
        lambda: graphexp.build_reviews,
        lambda: client.run_audit(out="folder"),
        lambda: client.audit_tables(audit.audit_id),
    ):
        try:
            too_much()
        except ImportError as error:
            found.append(str(error))
    assert len(list(client.list_audits())) == 1
print(json.dumps(found))
"""


def project(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text())["project"]


def bytes_in(distributions):
    """Without bytecode, which only some installs write."""
    files = (file.locate() for each in distributions for file in each.files)
    return sum(path.stat().st_size for path in files if path.suffix != ".pyc" and path.exists())


def installed_for(requirements):
    """The distributions of this environment that the requirements bring in."""
    found, wanted = {}, [Requirement(text) for text in requirements]
    while wanted:
        requirement = wanted.pop()
        applies = requirement.marker is None or requirement.marker.evaluate({"extra": ""})
        if applies and requirement.name not in found:
            found[requirement.name] = metadata.distribution(requirement.name)
            wanted += map(Requirement, found[requirement.name].requires or [])
    return found.values()


def test_the_client_alone_is_small_and_explains_and_audits(reviews, tmp_path):
    venv.create(tmp_path / "venv")
    python = tmp_path / "venv" / "bin" / "python"
    install = "install", "--quiet", "--no-compile", "--constraint", ROOT / "constraints.txt"
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, *install, ROOT / "client"], check=True
    )
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    alone = list(metadata.distributions(path=[str(packages)]))
    assert {each.name for each in alone} == {
        "graphexp-client",
        "grpcio",
        "protobuf",
        "typing_extensions",
    }
    assert 5 * bytes_in(alone) < bytes_in(installed_for(project(ROOT)["dependencies"]))

    with running(reviews, tmp_path, worker_count=1) as stack:
        command = [python, "-I", "-c", PROGRAM, stack.address]
        printed = subprocess.run(command, stdout=subprocess.PIPE, cwd=tmp_path, check=True).stdout
    belief, finding, rows, *refusals = json.loads(printed)
    assert belief == list(explain(reviews, "r1")[0].belief)
    assert (finding, rows) == (run_audit(reviews).findings[0], 6000)
    assert ["install graphexp-audit" in text for text in refusals] == [True, True, False]
    assert "graphexp-client[tables]" in refusals[2]


def test_the_two_distributions_agree_on_their_version_and_dependencies():
    client, whole = project(ROOT / "client"), project(ROOT)
    assert (client["version"], client["requires-python"]) == (
        whole["version"],
        whole["requires-python"],
    )
    needed = client["dependencies"] + client["optional-dependencies"]["tables"]
    assert set(needed) <= set(whole["dependencies"])
