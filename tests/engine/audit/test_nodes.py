"""Audits of fraud graphs that are not review networks."""

import numpy as np
import polars as pl
import pytest

from graphexp import build_graph, compare_audits, explain, open_audit, run_audit
from graphexp.common.convergence import convergence_warning
from graphexp.engine.audit.targets.rows import row_messages
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb
from tests.support.audited import fraud_graph, fraud_tables
from tests.support.messages import mentions
from tests.support.scikit_learn import roc_auc


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    return fraud_graph(tmp_path_factory.mktemp("nodes"))


def test_without_a_positive_class_the_class_that_fares_worst_comes_first(graph, tmp_path):
    report = run_audit(graph, by=["chain"], out=tmp_path)
    rows = open_audit(tmp_path).rows
    wrong = rows.group_by("label").agg(pl.col("predicted").ne_missing(pl.col("label")).mean())
    assert {g.name: g.error_rate for g in report.by_class} == pytest.approx(dict(wrong.iter_rows()))
    fraud = report.by_class[0]
    assert f"misses {fraud.misclassified} of {fraud.targets} fraud nodes" in report.findings[0]
    assert [group.name for group in report.by_column[0].groups] == ["dark", "main", "side"]
    assert "flagged" not in rows.columns and not report.HasField("confusion")


@pytest.mark.parametrize("rule", [{}, {"threshold": 0.9}, {"top": 0.2}], ids=str)
def test_with_a_positive_class_the_report_agrees_with_its_rows(graph, tmp_path, rule):
    report = run_audit(graph, positive="fraud", out=tmp_path, **rule)
    rows = open_audit(tmp_path).rows.with_columns(fraud=pl.col("label") == "fraud")
    assert rows["flagged"].equals(rows["positive_belief"] >= report.threshold * (1 - 1e-12))
    if not rule:
        assert rows["flagged"].equals(rows["predicted"].eq_missing("fraud"))
    assert rows["flagged"].mean() >= rule.get("top", 0)
    for group in report.by_degree:
        members = rows.filter(pl.col("degree").is_between(group.min_degree, group.max_degree))
        assert group.false_negatives == len(members.filter(fraud=True, flagged=False))
        assert group.false_positives == len(members.filter(fraud=False, flagged=True))
    assert report.auc == pytest.approx(roc_auc(rows["fraud"], rows["positive_belief"]), abs=1e-4)
    assert all(len(point.by_degree) == 5 for point in report.by_threshold) and report.by_threshold
    assert report.findings[0].startswith("Overall, the detector misses")
    assert not any("review" in one or "spam" in one for one in (*report.findings, report.rule))


def test_a_rows_message_has_the_verdict_and_the_belief_in_the_positive_class(graph, tmp_path):
    run_audit(graph, positive="fraud", out=tmp_path)
    rows = open_audit(tmp_path).rows.head(50)
    messages = [(row.flagged, row.positive_belief) for row in row_messages(rows)]
    assert messages == rows.select("flagged", "positive_belief").rows()


def test_slices_come_from_the_node_table_and_a_blind_spot_may_lie_at_low_degrees(graph):
    report = run_audit(graph, positive="fraud")
    assert mentions(report.findings[1], "chain", "'dark'", "the detector misses")
    assert report.miss_rate_gap > 0

    number = np.arange(2000)
    is_linked = number >= 1000  # Each of these has two observed neighbours, and the rest none.
    ends = np.repeat(number[is_linked], 2)
    edges = {"source": ends, "target": 2000 + np.arange(2000)}
    nodes = {
        "node_id": np.arange(4000),
        "label": ["bad"] * 4000,
        "observed": [""] * 2000 + ["bad"] * 2000,
    }
    snapshot = build_graph(edges, nodes=nodes, classes=["bad", "ok"], out=graph.path.parent / "few")
    report = run_audit(snapshot, positive="bad")
    assert mentions(report.findings[1], "Blind spot", "node", "0-1 neighbours")
    assert report.miss_rate_gap == 1


def test_labels_on_flagged_nodes_alone_tell_no_miss_rate(graph, tmp_path):
    edges, nodes = fraud_tables()
    run_audit(graph, positive="fraud", out=tmp_path / "a")
    flagged = open_audit(tmp_path / "a").rows.filter("flagged")["node_id"].implode()
    nodes = nodes.with_columns(label=pl.when(pl.col("node_id").is_in(flagged)).then("label"))
    snapshot = build_graph(edges, nodes=nodes, out=tmp_path / "s")
    assert run_audit(snapshot, positive="fraud").findings[0].startswith("No miss rate")
    plain = run_audit(snapshot, by=["chain"], out=tmp_path / "b")
    groups = [plain.overall, *plain.by_class, *plain.by_degree, *plain.by_column[0].groups]
    assert plain.overall.misclassified and not any(each.HasField("error_rate") for each in groups)
    assert plain.label_coverage.treatment == pb.LABEL_TREATMENT_INSUFFICIENT
    assert "--random-labels" in plain.findings[0]


@pytest.mark.parametrize("positive", [None, "fraud"])
def test_a_sample_that_favours_one_prediction_gives_the_error_rates_of_all_nodes(
    graph, tmp_path, positive
):
    """Each node that is predicted as fraud has a label, and a fifth of each other kind of node."""
    truth = run_audit(graph, out=tmp_path / "a")
    in_turn = pl.int_range(pl.len()).over("predicted", "label") % 5 == 0
    drawn = open_audit(tmp_path / "a").rows.filter(
        pl.col("predicted").eq_missing("fraud") | in_turn
    )
    edges, nodes = fraud_tables()
    is_drawn = pl.col("node_id").is_in(drawn["node_id"].implode())
    nodes = nodes.with_columns(label=pl.when(is_drawn).then("label"))
    snapshot = build_graph(edges, nodes=nodes, random_labels=True, out=tmp_path / "s")
    report = run_audit(snapshot, positive=positive)

    assert report.overall.error_rate == pytest.approx(truth.overall.error_rate, abs=0.003)
    assert report.by_class[0].error_rate == pytest.approx(truth.by_class[0].error_rate, abs=0.01)
    of_labels_alone = report.by_class[0].misclassified / report.by_class[0].targets
    assert of_labels_alone < truth.by_class[0].error_rate - 0.1


def test_the_node_tables_weights_count_and_unlisted_nodes_have_no_value(tmp_path):
    nodes = {
        "node_id": ["c", "b", "a"],
        "observed": ["", "", "x"],
        "label": ["y", "x", "x"],
        "label_weight": [3, 1, None],
        "zone": ["south", "north", "north"],
    }
    edges = {"source": ["a", "a", "a"], "target": ["b", "c", "d"]}
    report = run_audit(build_graph(edges, nodes=nodes, out=tmp_path / "s"), by=["zone"])
    assert report.overall.error_rate == 0.75
    zones = {group.name: group.misclassified for group in report.by_column[0].groups}
    assert zones == {"north": 0, "south": 1, "(missing)": 0}


def test_two_audits_of_one_class_are_compared(graph, tmp_path):
    run_audit(graph, positive="fraud", threshold=0.999, out=tmp_path / "strict")
    run_audit(graph, positive="fraud", out=tmp_path / "loose")
    comparison = compare_audits(tmp_path / "strict", tmp_path / "loose")
    assert comparison.groups[0].direction == "better" and comparison.positive == "fraud"
    assert "degree" in {change.column for change in comparison.groups}
    assert all(0.5 < change.belief_after < 0.999 for change in comparison.changes)
    for options, remedy in (({}, "--positive CLASS"), ({"positive": "ok"}, "look for the same")):
        run_audit(graph, out=tmp_path / "other", **options)
        with pytest.raises(InputError, match=remedy):
            compare_audits(tmp_path / "loose", tmp_path / "other")


def test_a_wrong_class_is_refused_with_the_choices(graph, reviews):
    with pytest.raises(InputError, match=r"'Fraud'.*'fraud', 'ok'"):
        run_audit(graph, positive="Fraud")
    with pytest.raises(InputError, match="always looks for spam"):
        run_audit(reviews, positive="genuine")


def test_where_bp_does_not_converge_the_nodes_are_named(tmp_path):
    """A ring is slow to settle, and a pair beside it is not."""
    ring = [f"ring{number}" for number in range(8)]
    edges = {"source": [*ring, "a"], "target": [*ring[1:], ring[0], "b"]}
    nodes = {"node_id": ["ring0", "a"], "observed": ["x", "y"]}
    snapshot = build_graph(edges, nodes=nodes, agreement=0.999, max_sweeps=2, out=tmp_path / "s")
    assert sorted(snapshot.table("unconverged")["id"]) == ring
    warning = convergence_warning(snapshot.info())
    assert "8 of the 10 nodes (node ring" in warning and "every belief" not in warning
    assert run_audit(snapshot).findings[0] == warning
    assert [one.unconverged for one in explain(snapshot, ["ring3", "b"])] == [True, False]


def test_elliptic_converges_and_its_partial_labels_give_counts_but_no_rates(shared_data, tmp_path):
    folder = shared_data / "elliptic"
    snapshot = build_graph(
        folder / "edges.csv.gz", nodes=folder / "nodes.csv.gz", out=tmp_path / "s"
    )
    assert snapshot.info().converged
    plain, positive = (run_audit(snapshot, size=1, positive=name) for name in (None, "illicit"))
    (illicit,) = (group for group in plain.by_class if group.name == "illicit")
    assert (illicit.misclassified, illicit.targets) == (1130, 2315)
    assert (positive.overall.false_negatives, positive.overall.spam) == (1130, 2315)
    for report in (plain, positive):
        assert not report.overall.HasField("rate") and not report.overall.HasField("error_rate")
        assert "--random-labels" in report.findings[0]
