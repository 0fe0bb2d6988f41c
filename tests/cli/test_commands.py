"""The whole program, with its output and its exit codes."""

import json
import re
import signal
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from graphexp import build_reviews, datasets, explain, open_audit, open_snapshot, run_audit
from graphexp.common.answers import to_dict
from tests.support.audited import fraud_graph, team_reviews
from tests.support.commands import graphexp, read_until, started
from tests.support.messages import mentions
from tests.support.servers import running
from tests.support.tools import eventually


def with_modules_loaded(*words):
    """Run the program in a new interpreter. Returns what it printed, and what it imported."""
    command = [sys.executable, "-X", "importtime", "-m", "graphexp", *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return done.stdout, {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def json_lines(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


@pytest.fixture(scope="module")
def server(stack):
    return stack.address


@pytest.fixture(params=["--snapshot", "--server"])
def source(request, reviews, server):
    """The flag and the value that say where a command runs."""
    return request.param, reviews.path if request.param == "--snapshot" else server


def test_explain_prints_json_with_zero_values_and_an_unknown_id_fails_alone(
    source, reviews, tmp_path
):
    flags = "--ids-from", "-", "--json", "--method", "exact", "--html", tmp_path / "page.html"
    done = graphexp("explain", *source, *flags, stdin="r1\nnobody\nr2\n", code=1)
    printed = json_lines(done)
    assert printed == list(map(to_dict, explain(reviews, ["r1", "r2"], method="exact")))
    assert printed[0]["provisional"] is False
    assert printed[0]["trees"][0]["nodes"][1]["parent"] == 0
    assert mentions(done.stderr, "no review", "'nobody'")
    assert "r2" in (tmp_path / "page.html").read_text()


def test_explain_all_covers_every_review(tmp_path):
    """They are more than go into two batches."""
    table = datasets.synthetic(reviews=600, reviewers=300, products=5).reviews
    snapshot = build_reviews(table, out=tmp_path / "snapshot")
    with running(snapshot, tmp_path, worker_count=1) as stack:
        for source in (("--snapshot", snapshot.path), ("--server", stack.address)):
            lines = json_lines(graphexp("explain", *source, "--all", "--json", "--size=1"))
            assert [line["target_id"] for line in lines] == [f"r{n}" for n in range(600)]


def test_audit_writes_its_files_and_the_gate_sets_the_exit_code(source, reviews, tmp_path):
    done = graphexp(
        "audit", *source, "--top=0.2", "--json", "--out", tmp_path, "--fail-on=0.01", code=3
    )
    assert (
        json_lines(done)
        == [to_dict(run_audit(reviews, top=0.2))]
        == [json.loads((tmp_path / "report.json").read_text())]
    )
    assert {path.name for path in tmp_path.iterdir()} == {
        "report.json",
        "report.html",
        "reviews.parquet",
    }
    assert "--fail-on allows 0.01" in done.stderr


def test_the_gate_exits_with_2_where_the_labels_cannot_tell(tmp_path):
    table = team_reviews(every_unflagged=None)
    snapshot = build_reviews(table, out=tmp_path / "s")
    done = graphexp("audit", "--snapshot", snapshot.path, "--fail-on=0.2", code=2)
    assert mentions(" ".join(done.stderr.split()), "No miss rate", "false-flag rate")
    assert "precision" in done.stdout and "spam missed" not in done.stdout


def test_a_fraud_graph_is_gated_through_a_service_as_in_process(tmp_path):
    graph, words = fraud_graph(tmp_path), ["--positive=fraud", "--by=chain", "--top=0.2"]
    expected = run_audit(graph, positive="fraud", by=["chain"], top=0.2, out=tmp_path / "here")
    with running(graph, tmp_path, worker_count=1) as stack:
        served = (
            "audit",
            "--server",
            stack.address,
            *words,
            "--json",
            "--out",
            tmp_path / "served",
        )
        done = graphexp(*served, "--fail-on=0.001", code=3)
    assert json_lines(done) == [to_dict(expected)]
    assert mentions(done.stderr, "Grouped", "neighbours")
    assert open_audit(tmp_path / "served").rows.equals(open_audit(tmp_path / "here").rows)
    compared = graphexp("compare", tmp_path / "here", tmp_path / "served").stdout
    assert "0 nodes changed verdict" in compared and "Fraud missed" in compared


def test_a_detached_audit_is_listed_fetched_and_compared(server, tmp_path):
    served = partial(graphexp, GRAPHEXP_SERVER=server)
    audit = served("audit", "--detach", "--top=0.3").stdout.strip()
    assert "Findings" in served("audits", "get", audit, "--out", tmp_path / "a").stdout
    assert served("audits", "list").stdout.startswith(audit)
    assert "succeeded" in served("audits", "cancel", audit).stdout
    served("audit", "--out", tmp_path / "b", "--fail-on=1")
    assert "worse" in graphexp("compare", tmp_path / "a", tmp_path / "b").stdout
    served("audit", "--flagged", "--fail-on=1", code=2)


def test_calling_a_server_draws_the_tree_and_loads_nothing_heavy(server):
    printed, loaded = with_modules_loaded(
        "explain", "--server", server, "--fresh", "u1", "new", 0.9
    )
    assert "└─" in printed and "rovisional" in printed
    assert "grpc" in loaded and not loaded & {"numba", "numpy", "polars", "rich", "redis"}


def test_explaining_in_process_loads_neither_polars_nor_scipys_linear_algebra(reviews):
    _, loaded = with_modules_loaded("explain", "--snapshot", reviews.path, "r1")
    assert "numba" in loaded and loaded.isdisjoint({"polars", "scipy.linalg"})


def test_bad_input_gives_one_message(reviews, server, tmp_path, capfd):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nowhere, here = f"127.0.0.1:{closed.getsockname()[1]}", ("--snapshot", reviews.path)
        for words, code, message in (
            (["explain", "r1"], 2, "either --snapshot"),
            (["explain", *here], 2, "what to explain in exactly one way"),
            (["explain", *here, "r1", "--size=17"], 2, "from 1 to 16"),
            (["explain", "--server", server, "\x1b[2J"], 1, r"'\x1b[2J'"),
            (["explain", "--server", nowhere, "r1"], 1, "Cannot reach the service"),
            (["up", "--snapshot", tmp_path], 1, "holds no snapshot"),
            (["up", *here, "--redis", f"redis://{nowhere}"], 1, "unreachable"),
            (["compare", tmp_path, tmp_path], 2, "audit --out"),
            (["snapshots", "list", reviews.path], 1, "is not a snapshot store"),
        ):
            done = graphexp(*words, code=code)
            assert (done.stdout, done.stderr.count("\n")) == ("", 1)
            assert message in done.stderr
    graphexp("up", *here, "--port", server.rpartition(":")[2], code=1)
    assert "in use" in capfd.readouterr().err  # The service says so itself.


def children(pid):
    return Path(f"/proc/{pid}/task/{pid}/children").read_text().split()


def is_running(pid):
    try:
        status = Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False
    _, _, after_name = status.rpartition(") ")
    return not after_name.startswith("Z")  # A zombie has ended, though it is still listed.


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_up_leaves_no_process_behind(reviews, number):
    with started("up", "--snapshot", reviews.path, "--port=0", "--workers=1") as process:
        read_until(process.stdout, "Ready on")
        parts = children(process.pid)
        assert len(parts) == 3
        process.send_signal(number)
        assert process.wait() == (-number if number == signal.SIGKILL else 0)
        assert number == signal.SIGKILL or not any(map(is_running, parts))
        eventually(lambda: not any(map(is_running, parts)))


def test_snapshots_are_listed_rolled_back_and_cleaned(tmp_path):
    data_sets = (
        datasets.synthetic(reviews=40, reviewers=20, products=3, seed=seed) for seed in (0, 1)
    )
    first, second = (build_reviews(data.reviews, out=tmp_path, store=True).id for data in data_sets)
    assert first in graphexp("snapshots", "rollback", tmp_path).stdout
    listed = json_lines(graphexp("snapshots", "list", tmp_path, "--json"))
    assert [(entry["id"], entry["current"]) for entry in listed] == [(first, True), (second, False)]
    assert (
        graphexp("snapshots", "clean", tmp_path, "--keep=0", "--hours=0").stdout
        == f"Deleted {second}\n"
    )


def test_the_demo_fits_two_screens_and_ends_with_what_to_open(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    output = graphexp("demo").stdout
    lines = output.splitlines()
    assert len(lines) <= 60 and max(map(len, lines)) <= 100
    assert "Blind spot" in output and "└─" in output and "Who pays" in output
    assert output.index("is flagged") < output.index("is not flagged")
    ring, _, campaign = " ".join(output.partition("planted ring")[2].split()).partition(" 7. A")
    before, after = map(int, re.findall(r"flags (\d+)", ring))
    assert before < 10 and after >= 38
    assert "─ device phone" in ring and "┄ account ring0 was decided as spam" in ring
    assert "14 accounts" in campaign and re.findall(r"flags (\d+)", campaign) == ["0", "28"]
    *pages, to_confirm, console = lines[-6:]
    assert "28 reviews" in graphexp("campaigns", "--snapshot", to_confirm.split()[-1]).stdout
    for line in pages:
        assert (tmp_path / line.partition(":")[0].strip()).stat().st_size > 10_000
    assert open_snapshot(console.split()[-1]).kinds["review"] > 50_000
