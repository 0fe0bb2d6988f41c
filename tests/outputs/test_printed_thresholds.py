"""A threshold that is printed, typed back, flags the same reviews."""

import re

import polars as pl
import pytest

from graphexp import build_reviews, explain, run_audit
from graphexp.common.audit_options import AuditOptions
from graphexp.outputs.audit.wording import rule_option_text
from graphexp.outputs.pages.render import audit_page, explanation_page
from tests.support.audited import fraud_graph
from tests.support.detectors import detector, labelled_reviews
from tests.support.networks import read_review_network

TABLE = labelled_reviews(400)


def thresholds_in(text):
    return list(map(float, re.findall(r"(?:at least|reviews? and|threshold,?) (\S*\d)", text)))


@pytest.mark.parametrize("kind", ["beliefs", "score", "nodes"])
def test_in_an_audits_rule_and_its_table(kind, tmp_path):
    options = {"positive": "fraud"} if kind == "nodes" else {}
    table = TABLE.with_columns(detector_score=pl.col("links") / 3) if kind == "score" else TABLE
    snapshot = fraud_graph(tmp_path) if options else build_reviews(table, out=tmp_path)
    report = run_audit(snapshot, **options)
    (printed,) = thresholds_in(report.rule)
    assert run_audit(snapshot, threshold=printed, **options).overall == report.overall
    assert thresholds_in(rule_option_text(AuditOptions(threshold=printed))) == [printed]

    rows = re.search('class="by-threshold".*?</table>', audit_page(report), re.DOTALL)[0]
    in_table = list(map(float, re.findall('<th scope="row">(.*?)</th>', rows)))
    assert in_table == [point.threshold for point in report.by_threshold]
    for point in report.by_threshold[::4]:
        again = run_audit(snapshot, threshold=point.threshold, **options)
        assert again.overall.flagged == point.overall.flagged


def test_in_a_builds_summary():
    table = TABLE.with_columns(detector_score=pl.col("links") / 3)
    _, summary = read_review_network(table)
    printed = float(re.search(r"those from (\S+) up", " ".join(summary.notes))[1])
    assert (table["detector_score"] >= printed).sum() == summary.counts["flagged reviews"]


def test_for_each_group_of_accounts(tmp_path):
    content = detector(thresholds=((1, 2 / 3), (2, 1e-7 / 3)))
    report = run_audit(build_reviews(TABLE, detector=content, out=tmp_path))
    assert thresholds_in(report.rule) == [2 / 3, 1e-7 / 3]


def test_under_an_explanations_bars(show, reviews):
    page = show(explanation_page(explain(reviews, "r1"), reviews.info()))
    legend = page.locator(".belief-bar + p").inner_text()
    assert thresholds_in(legend) == [reviews.threshold]
