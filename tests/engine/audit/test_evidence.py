"""Audits of graphs with decisions and links, and of a team's own score as the prior."""

import numpy as np
import polars as pl
import pytest

from graphexp import Decision, Removal, build_reviews, open_audit, run_audit
from graphexp.common.audit_options import AuditOptions
from graphexp.engine.audit.targets.own_columns import groupable_columns
from graphexp.engine.audit.targets.plan import plan_audit
from graphexp.engine.audit.targets.selections import Selection, list_selection
from graphexp.outputs.pages.render import audit_page
from graphexp.outputs.terminal.audit import report_text
from tests.support.audited import scored_reviews, with_devices
from tests.support.detectors import labelled_reviews
from tests.support.messages import any_mentions, mentions
from tests.support.moderation import Platform

TABLE = labelled_reviews(1500)
RATES = ("overall", "by_reviewer_degree", "by_threshold", "rankers", "slices", "threshold")


@pytest.fixture
def build(tmp_path):
    def build(table=None, **options):
        return build_reviews(table, out=tmp_path / str(len(list(tmp_path.iterdir()))), **options)

    return build


def audit(snapshot, **options):
    return run_audit(snapshot, size=2, threads=1, **options)


@pytest.mark.parametrize("rule", [{}, {"top": 0.3}, {"flagged_only": True}])
def test_all_labels_as_late_decisions_give_the_very_rates_of_none(build, tmp_path, rule):
    late = TABLE.select("review_id", spam="label", time=pl.lit("2026-01-01"))
    plain = audit(build(TABLE), out=tmp_path / "plain", **rule)
    decided = audit(build(TABLE.drop("label"), decisions=late), out=tmp_path / "decided", **rule)
    for name in RATES:
        assert getattr(decided, name) == getattr(plain, name), name
    before, after = (open_audit(tmp_path / name).rows for name in ("plain", "decided"))
    assert after["flagged"].equals(before["flagged"])
    assert after["belief"].to_numpy() == pytest.approx(before["belief"].to_numpy())
    assert decided.moved_by_decisions == decided.targets and "own decision" in decided.rule
    assert not (decided.terms or decided.regressions or decided.misses.by_term)
    assert {case.reason for case in decided.worst_cases} <= {"unfaithful"}
    assert "own decision" in audit_page(decided)


def test_an_earlier_decision_on_an_accounts_other_review_counts(build, tmp_path):
    spam = TABLE.filter(label="spam").sort("time").with_columns(pl.col("time").cast(pl.Date))
    first_day = pl.col("time").min().over("reviewer_id")
    firsts = spam.filter(pl.col("time") == first_day).select("review_id", spam="label")
    later = spam.filter(pl.col("time") > first_day + pl.duration(days=2))["review_id"]
    plain, decided = build(TABLE), build(TABLE, decisions=firsts)

    def caught(snapshot, ids):
        return audit(snapshot, ids=ids.to_list(), threshold=plain.threshold).overall.flagged

    assert caught(plain, later) == 0 and caught(decided, later) > len(later) / 2 > 10
    assert caught(decided, firsts["review_id"]) == caught(plain, firsts["review_id"])
    report = audit(decided)
    assert report.rankers[-1].auc == audit(plain).rankers[-1].auc
    assert report.terms and np.isfinite([term.variance_share for term in report.terms]).all()
    for case in report.worst_cases:
        if case.reason != "unfaithful":
            assert case.explanation.verdict.flagged == (case.reason == "false_positive")


def test_deciding_and_removing_spam_flatters_no_figure(tmp_path):
    platform = Platform(tmp_path, TABLE.with_columns(prior=pl.col("links").rank() / 2000))
    before, spam = platform.audit(), TABLE.filter(label="spam")["review_id"]
    platform.send([Decision(target_id=each) for each in spam])
    platform.send([Removal(review_id=each) for each in spam])
    after = platform.audit()
    assert after.overall.false_negatives == before.overall.false_negatives
    assert after.rankers[-1].name == "prior" and after.rankers[-1].auc == before.rankers[-1].auc


def test_rates_by_the_accounts_on_a_link(tmp_path):
    table = with_devices(TABLE)
    platform = Platform(tmp_path, table, links={"device": "device"})
    report, snapshot = platform.audit(), platform.graph.snapshot
    accounts = pl.col("reviewer_id").n_unique().over("device") * pl.col("device").is_not_null()
    names = ["none", "1", "2-5", "6-20", "21-100", "101+"]
    steps = pl.sum_horizontal(accounts > most for most in (0, 1, 5, 20, 100))
    groups = table.group_by(steps.replace_strict(dict(enumerate(names))))
    expected = groups.agg(pl.len(), (pl.col("label") == "spam").sum()).rows()
    (by_link,) = report.by_link
    assert {(each.name, each.targets, each.spam) for each in by_link.groups} == set(expected)
    (term,) = (term for term in report.terms if term.term == "device")
    assert by_link.column == "device" and not term.HasField("saturated_share")

    plan = plan_audit(snapshot, AuditOptions())
    for group in by_link.groups:
        selection = Selection([("accounts on the device", group.name)])
        assert list_selection(plan, selection, 1).total == group.targets
    for text in (report_text(report, color=False, width=100), audit_page(report)):
        assert "By accounts on the device" in text
    assert "device_id" not in groupable_columns(snapshot)
    assert audit(snapshot, by=["device_id"]).by_column[0].groups

    ring = table.filter(device="ring")["review_id"]
    platform.send([Removal(review_id=each) for each in ring])
    platform.compact()
    assert [each.targets for each in platform.audit().by_link[0].groups] == [
        each.targets for each in by_link.groups
    ]


def test_a_small_or_an_uncertain_loss_gets_no_finding(build):
    table = scored_reviews()
    assert audit(build(table)).rankers[-1].beats_beliefs
    number = pl.int_range(pl.len())
    few_labels = table.with_columns(label=pl.when(number.hash() % 8 == 0).then("label"))
    few = audit(build(few_labels, random_labels=True))
    assert few.rankers[-1].caught > few.rankers[0].caught + 0.1
    for report in (few, audit(build(table, centred=True)), audit(build(TABLE))):
        assert not any_mentions(report.findings, "worse than the prior")


def test_on_auction_data_the_first_finding_is_the_loss_and_its_remedy_works(build, shared_data):
    """The files have no score, so one is made up from the labels and noise."""
    raw = shared_data / "raw"
    options = {"layout": "bitcoin", "labels": raw / "bitcoin_otc_gt.csv"}
    labelled = build(raw / "bitcoin_otc_network.csv", unlabelled_genuine=True, **options)
    table = labelled.table("reviews")
    is_fraud = labelled.labels[: table.height] == 1
    log_odds = np.random.default_rng(0).normal(2.8 * is_fraud - 3.5)
    snapshot = build(table.with_columns(prior=1 / (1 + np.exp(-log_odds)), label=is_fraud))
    report = audit(snapshot)
    beliefs, _, prior = report.rankers
    assert prior.caught > 0.9 and beliefs.caught < 0.7
    figures = (f"{100 * each.caught:.1f}%" for each in (prior, beliefs))
    assert mentions(report.findings[0], *figures, "--base", "--centred")
    centred = audit(build(base=snapshot, centred=True))
    print(*(f"{each.caught:.1%}" for each in (prior, beliefs, centred.rankers[0])))
    assert centred.rankers[0].caught >= prior.caught and "--centred" not in centred.findings[0]
