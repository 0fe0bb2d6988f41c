"""Every sentence that a finding can make agrees with the report's own numbers."""

import ast
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from graphexp import Removal, Score, build_graph, build_reviews, run_audit, tune
from graphexp.engine.audit.report import findings
from graphexp.engine.live.switching import flagged_ids
from graphexp.v1 import audit_pb2 as pb
from tests.engine.audit.sentences import CHECKS, check_findings
from tests.support.audited import (
    flagged_at_rates,
    fraud_tables,
    scored_reviews,
    team_reviews,
    uneven_reviews,
    with_campaigns,
    with_devices,
)
from tests.support.detectors import STEADY_FEATURES, detector, labelled_reviews
from tests.support.moderation import Platform

NUMBER = pl.int_range(pl.len())


def audits_of_beliefs(build, folder):
    table = labelled_reviews().drop("time")
    speagle = build(table)
    yield "SpEagle", run_audit(speagle)
    yield "SpEagle, top 40%", run_audit(speagle, top=0.4)
    yield "SpEagle, flagged only", run_audit(speagle, flagged_only=True)
    yield "no review", run_audit(speagle, threshold=1, flagged_only=True)
    yield "no labels", run_audit(build(table.drop("label")))
    tune(speagle, out=folder)
    held_out = pl.read_parquet(folder / "held-out.parquet")["review_id"].to_list()
    for goal in ("even", "most-caught"):
        tuned = build(table, detector=folder / f"{goal}.json")
        yield goal, run_audit(tuned)
        yield f"{goal}, held out", run_audit(tuned, ids=held_out)
        yield f"{goal}, overruled", run_audit(tuned, top=0.3)
    made_up = build(labelled_reviews(2000), detector=detector(STEADY_FEATURES))
    yield "three thresholds", run_audit(made_up)

    platform = Platform(folder / "live", table)
    platform.send([Removal(review_id=each) for each in flagged_ids(platform.graph).head(300)])
    yield "some flags removed", platform.audit()

    number = np.arange(300)
    alike = pl.DataFrame({"user": number, "item": number, "prior": 0.3, "label": "spam"})
    yield "all alike", run_audit(build(alike))
    certain = alike.with_columns(prior=pl.when(NUMBER < 30).then(1).otherwise("prior"))
    yield "some certain", run_audit(build(certain))
    rng = np.random.default_rng(0)
    accounts = {"reviewer_id": number, "prior": rng.uniform(0.2, 0.8, 300)}
    products = {"product_id": number, "prior": rng.uniform(0.15, 0.85, 300)}
    spread = alike.with_columns(prior=rng.uniform(0.2, 0.8, 300))
    yield "three equal terms", run_audit(build(spread, reviewers=accounts, products=products))
    extreme = alike.with_columns(item=NUMBER % 3, prior=pl.when(NUMBER % 3 == 0).then(0.9))
    yield "products at either cap", run_audit(build(extreme.fill_null(0.1)))
    lonely = table.with_columns(product_id=pl.when(NUMBER < 5).then("review_id").otherwise(0))
    yield "one product at its cap", run_audit(build(lonely))


def audits_of_evidence(build):
    scored = scored_reviews()
    yield "a loss", run_audit(build(scored))
    rigid = detector()
    rigid["potentials"]["reviewer"] = [[1, 1e-5], [1e-5, 1]]
    yield "a loss by a detector", run_audit(build(scored, detector=rigid), top=0.1)
    trusted = pl.DataFrame({"reviewer_id": range(100), "prior": [0.001] * 100})
    yield "a centred loss", run_audit(build(scored_reviews(0.1), reviewers=trusted, centred=True))
    table = labelled_reviews(2000)
    yield (
        "decisions",
        run_audit(build(table, decisions=table[:50].select("review_id", spam="label"))),
    )


def audits_of_own_detectors(build):
    yield "flags", run_audit(build(team_reviews()))
    weight = pl.when("flagged").then(1).when(pl.col("label").is_not_null()).then(10)
    yield "sampled", run_audit(build(team_reviews(10).with_columns(label_weight=weight)))
    weighted = build(team_reviews().with_columns(label_weight=1 + NUMBER % 3))
    yield "weighted, flagged only", run_audit(weighted, flagged_only=True)
    yield "labels on the flags", run_audit(build(team_reviews(None)))
    yield "score", run_audit(build(labelled_reviews(2000).rename({"links": "detector_score"})))
    campaigns = build(with_campaigns())
    yield "campaigns", run_audit(campaigns)
    yield "campaigns, flagged only", run_audit(campaigns, flagged_only=True)
    on_flags = with_campaigns().with_columns(label=pl.when("flagged").then("label"))
    yield "campaigns, labels on the flags", run_audit(build(on_flags))
    yield "uneven by degree", run_audit(build(uneven_reviews()))
    on_web, prolific = pl.col("channel") == "web", pl.col("degree") > 1
    in_lima, no_city = pl.col("city").eq_missing("Lima"), pl.col("city").is_null()
    linked = with_devices(labelled_reviews(4000))
    in_ring, has_none = pl.col("device").eq_missing("ring"), pl.col("device").is_null()
    flagged = pl.when(pl.col("label") == "spam").then(~has_none).otherwise(in_ring)
    yield (
        "by link",
        run_audit(build(linked.with_columns(flagged=flagged), links={"device": "device"})),
    )
    for name, misses, false_flags in (
        ("the channel explains the degree", 0.2 + 0.6 * on_web, 0.1 + 0.2 * no_city),
        ("the blind spot comes second", 0.2 + 0.1 * prolific + 0.6 * in_lima, pl.lit(0.1)),
        ("new accounts are missed", 0.7 - 0.3 * prolific, 0.1 + 0.5 * (on_web & in_lima)),
    ):
        yield name, run_audit(build(flagged_at_rates(misses, false_flags)))


def audits_of_scored_detectors(folder):
    table = labelled_reviews(2000)
    platform, rows = Platform(folder, table), table[:1500].select("review_id", "links").rows()
    platform.send([Score(review_id=id, detector="model", score=score) for id, score in rows])
    platform.send([Score(review_id=id, detector="rules", flagged=True) for id, _ in rows[:100]])
    platform.compact()
    unlabelled = Platform(folder / "unlabelled", table.drop("label"))
    unlabelled.send([Score(review_id=id, detector="model", score=score) for id, score in rows])
    yield "a scored detector without labels", unlabelled.audit(of="model")
    flagged = pl.col("links") > 1
    of_either = flagged | pl.col("review_id").is_in(flagged_ids(platform.graph).implode())
    moderated = table.with_columns(flagged=flagged, label=pl.when(of_either).then("label"))
    yield "labels on the flags of both", run_audit(build_reviews(moderated, out=folder / "both"))
    yield "a scored detector", platform.audit(of="model")
    yield "a detector that sends only flags", platform.audit(of="rules")


def audits_of_nodes(build):
    edges, nodes = fraud_tables()
    graph = build(edges, nodes=nodes)
    yield "nodes", run_audit(graph)
    yield "fraud", run_audit(graph, positive="fraud")
    yield "fraud, flagged only", run_audit(graph, positive="fraud", flagged_only=True)
    unlabelled = build(edges, nodes=nodes.drop("label"))
    yield "nodes without labels", run_audit(unlabelled)
    yield "fraud without labels", run_audit(unlabelled, positive="fraud")
    weighted = build(edges, nodes=nodes.with_columns(label_weight=1 + NUMBER % 2))
    yield "weighted nodes", run_audit(weighted)
    yield "weighted fraud", run_audit(weighted, positive="fraud")
    some = nodes.with_columns(label=pl.when(NUMBER % 50 > 0).then("label"))
    yield "some nodes without labels", run_audit(build(edges, nodes=some))
    edges, nodes = fraud_tables(fraud="a class's long name, " * 4 + "in full")
    rare = nodes.with_columns(label=pl.when(NUMBER < 20).then(pl.lit("rare")).otherwise("label"))
    yield "a rare class is worse", run_audit(build(edges, nodes=rare))
    edges, nodes = fraud_tables()
    has_edges = pl.col("source").cast(int) % 3 > 0
    sparse = build(edges.filter(has_edges, pl.col("target").cast(int) % 3 > 0), nodes=nodes)
    yield "fraud with few neighbours", run_audit(sparse, positive="fraud")


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    def builder(build):
        return lambda table, **options: build(table, out=tmp_path_factory.mktemp("s"), **options)

    return {
        **dict(audits_of_beliefs(builder(build_reviews), tmp_path_factory.mktemp("tuned"))),
        **dict(audits_of_evidence(builder(build_reviews))),
        **dict(audits_of_own_detectors(builder(build_reviews))),
        **dict(audits_of_scored_detectors(tmp_path_factory.mktemp("scored"))),
        **dict(audits_of_nodes(builder(build_graph))),
    }


def test_each_sentence_is_true_and_each_kind_is_made(reports):
    used = set()
    for name, report in reports.items():
        print(name, *report.findings, sep="\n  ")  # A failure shows this.
        used |= check_findings(report)
    assert used == {check.__name__ for check in CHECKS}


def test_the_audits_make_every_phrase_in_the_source_of_the_findings(reports):
    """So a new sentence needs an audit that makes it, and then a check."""
    said = " ".join(finding for report in reports.values() for finding in report.findings).lower()
    phrases = set()
    for path in Path(findings.__file__).parent.glob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
        constants = [node for node in nodes if isinstance(node, ast.Constant)]
        phrases |= {str(node.value).lower() for node in constants if node not in docstrings}
    assert {phrase for phrase in phrases if " " in phrase and phrase not in said} == set()


def test_an_unknown_sentence_and_a_wrong_figure_fail(reports):
    report = pb.AuditReport()
    report.CopyFrom(reports["SpEagle"])
    report.overall.precision += 0.001
    with pytest.raises(AssertionError, match="Of what it flags"):
        check_findings(report)
    report.findings[0] += " All is well."
    with pytest.raises(AssertionError, match="0 checks"):
        check_findings(report)
