import json

import pytest

from graphexp.cli.build import build
from graphexp.engine.snapshot import open_snapshot
from graphexp.errors import InputError
from tests.support.commands import invoke
from tests.support.messages import mentions

FILES = {
    "reviews.csv": "user,thing,stars,label\nu,p,5,-1\nu,p,4,1\nv,q,1,1\n",
    "more.csv": "user,thing,stars,label\nw,q,2,-1\n",
    "edges.csv": "source,target\na,b\nb,c\nc,a\n",
    "nodes.csv": "node_id,observed\na,x\nb,y\nc,\n",
    "messages.csv": "sender,receiver,y\na,b,.5\nb,a,.5\nb,c,.5\nc,b,.5\nc,a,.5\na,c,.5\n",
}
REVIEWS = "--reviews reviews.csv --column product=thing --spam-label -1"
GRAPH = "--edges edges.csv --nodes nodes.csv"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in FILES.items():
        (tmp_path / name).write_text(content)
    return lambda flags, **options: invoke(build, *flags.split(), "--out", "out", **options)


def test_the_summary_gives_counts_rules_and_convergence(run):
    result = run(REVIEWS)
    assert f"Snapshot {open_snapshot('out').id}" in result.stdout
    assert "3 reviews, 2 reviewers, 2 products" in result.stdout
    assert "each kept as a review: 1." in result.stdout
    assert "BP converged" in result.stdout
    assert "Reading the tables" in result.stderr


def test_with_json_stdout_holds_one_object(run):
    report = json.loads(run(f"{REVIEWS} --json").stdout)
    assert (report["snapshot_id"], report["converged"]) == (open_snapshot("out").id, True)
    assert report["summary"]["rules"]["second_reviews"] == 1


def test_a_table_may_come_on_standard_input(run):
    assert "3 nodes, 3 edges" in run("--edges - --nodes nodes.csv", stdin=FILES["edges.csv"]).stdout


def test_a_store_grows_from_its_current_snapshot(run):
    run(f"{REVIEWS} --store")
    first = open_snapshot("out")
    run("--reviews more.csv --base out")
    assert open_snapshot("out").kinds["review"] == 4
    assert open_snapshot(first.path).kinds["review"] == 3


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--max-sweeps 1", ["WARNING", "1 sweep"]),
        ("--messages messages.csv --json", ["WARNING", "own messages"]),
    ],
)
def test_unreliable_beliefs_are_announced_loudly(run, flags, warning):
    assert mentions(run(f"{GRAPH} {flags}").stderr, *warning)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Give --reviews"),
        (f"{REVIEWS} --nodes nodes.csv", "--reviews .* --nodes"),
        (f"{GRAPH} --column source", "write ROLE=NAME"),
        (f"{GRAPH} --damping 1", "damping is 1"),
        (f"{GRAPH} --classes x", "2 to 256"),
        (f"{REVIEWS} --rating-scale 5 1", "lowest rating first"),
    ],
)
def test_flags_that_do_not_fit_are_refused(run, flags, message):
    with pytest.raises(InputError, match=message):
        run(flags)
