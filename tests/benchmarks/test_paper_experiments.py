import gzip
import subprocess
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from benchmarks.paper import differences, faithfulness, methods, speed, text
from benchmarks.paper.data import Dataset
from benchmarks.paper.deepwalk import Training
from benchmarks.paper.environment import ROOT
from benchmarks.paper.plan import Plan
from graphexp.common.options import SearchOptions
from graphexp.errors import NotFoundError
from tests.support.networks import read_graph_network
from tests.support.plain import Plain, divergence


@pytest.fixture
def dataset(tmp_path):
    """40 nodes of 3 classes, half of them observed, under Cora's name."""
    rng, folder = np.random.default_rng(0), tmp_path / "cora"
    folder.mkdir()
    labels = [f"c{label}" for label in rng.integers(3, size=40)]
    observed = [label if node % 2 else None for node, label in enumerate(labels)]
    nodes = pl.DataFrame({"node_id": range(40), "observed": observed, "label": labels})
    nodes.write_csv(folder / "nodes.csv")
    edges = pl.DataFrame(rng.integers(40, size=(55, 2)), ["source", "target"], orient="row")
    edges.write_csv(folder / "edges.csv")
    return Dataset("cora", folder, tmp_path, seed=0)


@pytest.fixture
def plan(tmp_path, monkeypatch):
    vectors = np.random.default_rng(0).normal(size=(40, 4))
    monkeypatch.setattr("benchmarks.paper.deepwalk.train", lambda *_: vectors)  # Needs gensim.
    return Plan(cache=tmp_path / "cache", training=Training()).quick()


def test_the_table_holds_the_means_that_the_plain_method_gives(dataset, plan):
    rows = {row["method"]: row for row in faithfulness.table(dataset, replace(plan, size=4))}
    snapshot = dataset.snapshot
    network, _ = read_graph_network(dataset.file("edges"), nodes=dataset.file("nodes"))
    plain, expected = Plain(network).follow_tie_order(snapshot), []
    for target in snapshot.default_targets().tolist():
        goal = snapshot.log_beliefs[target]
        narrow, wide = (plain.beam_search(goal, target, 4, width) for width in (1, 3))
        union = plain.loopy({edge for _, tree in wide for edge in tree})
        comb = divergence(goal, plain.product(target, union))
        expected.append([narrow[0][0], wide[0][0], comb, min(plain.best_by_size(goal, target, 4))])
    searches = (methods.GE_G_1, methods.GE_G_3, methods.COMB, methods.EXACT)
    means = [rows[method]["mean_distance"] for method in searches]
    assert means == pytest.approx(np.mean(expected, axis=0))
    assert rows[methods.EXACT]["proven"] == 1
    assert methods.LIME not in rows


def test_each_baseline_has_the_size_of_the_method_it_imitates(dataset, plan):
    size = {row["method"]: row["mean_size"] for row in faithfulness.table(dataset, plan)}
    assert size[methods.RANDOM_L] == size[methods.GE_L] < size[methods.GE_G_1]
    assert size[methods.RANDOM_G] == size[methods.EMBEDDING] == size[methods.GE_G_1]


def test_the_table_is_printed_above_the_papers(dataset, plan):
    rows = pl.DataFrame(list(faithfulness.table(dataset, plan)))
    header, _, ours, paper = (line.split(" | ") for line in text.beside_the_paper(rows).split("\n"))
    comb, column = rows.filter(method="Comb").row(0, named=True), header.index("Comb")
    assert ours[column] == f"{comb['mean_distance']:.3g} [{comb['mean_size']:.1f}]"
    assert paper[column] == "0.084 [6.4]"
    assert (ours[header.index("LIME")], paper[header.index("LIME")]) == ("-", "1.321")


def test_a_network_that_the_paper_lacks_has_no_row_of_the_papers(dataset, plan):
    rows = pl.DataFrame(list(faithfulness.table(replace(dataset, name="ppi"), plan)))
    assert rows["paper_distance"].is_null().all()
    assert text.beside_the_paper(rows).split("\n")[-1].startswith("| **PPI** | ")


def test_yelpzip_is_read_from_its_metadata_and_is_not_embedded(tmp_path, plan):
    yelpzip = Dataset("yelpzip", tmp_path / "yelpzip", tmp_path, seed=0)
    with pytest.raises(NotFoundError, match=r"no metadata\.gz"):
        yelpzip.check()
    lines = (f"{n % 71}\t{n % 3}\t{1 + n % 5}.0\t1\t2014-12-{1 + n % 28:02}\n" for n in range(200))
    yelpzip.folder.mkdir()
    (yelpzip.folder / "metadata.gz").write_bytes(gzip.compress("".join(lines).encode()))
    yelpzip.check()
    rows = {row["method"]: row for row in faithfulness.table(yelpzip, plan)}
    assert (rows[methods.GE_G_1]["targets"], rows[methods.GE_G_1]["paper_distance"]) == (10, 0.0014)
    assert methods.EMBEDDING not in rows


def test_the_size_curve_keeps_trees_within_each_size(dataset, plan):
    rows = pl.DataFrame(list(faithfulness.by_size(dataset, plan)))
    assert rows.filter(pl.col("mean_size") > pl.col("size"))["method"].unique().to_list() == [
        "Comb"
    ]
    exact = rows.filter(method="Exact")["mean_distance"].to_list()
    assert exact[0] > exact[1] > exact[2]


def test_a_larger_observed_share_includes_every_smaller_one(dataset):
    few, many = (dataset.observing(share).arrays["observed"] for share in (0.1, 0.7))
    assert (few.sum(), many.sum(), (few & many).sum()) == (4, 28, 4)


def test_blogcatalog_takes_the_papers_fifth_of_the_unobserved_nodes(dataset):
    snapshot = dataset.snapshot
    targets = replace(dataset, name="blogcatalog").targets(snapshot, None)
    assert len(set(targets.tolist()) & set(snapshot.default_targets().tolist())) == 4


def test_the_stated_reading_repeats_the_table(dataset, plan):
    table = {row["method"]: row["mean_distance"] for row in faithfulness.table(dataset, plan)}
    readings = {row["reading"]: row for row in differences.readings(dataset, plan)}
    for method in (methods.RANDOM_L, methods.GE_L, methods.RANDOM_G, methods.GE_G_1):
        assert readings["as stated"][method] == table[method] > readings["floor 0.1"][method]


def test_the_pruning_curve_starts_from_the_lossless_search(dataset, plan):
    rows = list(speed.by_pruning_rate(dataset, plan))
    snapshot = dataset.snapshot
    union = methods.combined(snapshot, snapshot.default_targets(), SearchOptions(beam=1))
    assert [row["pruning_rate"] for row in rows] == list(plan.rates)
    assert rows[0]["mean_distance"] == pytest.approx(union.summary(snapshot)["mean_distance"])


def test_a_missing_table_is_named(dataset):
    (dataset.folder / "nodes.csv").unlink()
    with pytest.raises(NotFoundError, match=r"no nodes\.csv"):
        dataset.check()


def test_a_missing_data_folder_is_refused_before_anything_is_installed(tmp_path):
    command = [sys.executable, "-m", "benchmarks.paper", "--data", tmp_path / "nowhere"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert result.returncode == 2
    assert "is no folder" in result.stderr
