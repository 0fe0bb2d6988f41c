"""Rates under the labels that teams really have, and with their own detector's flags and scores."""

import numpy as np
import polars as pl
import pytest

from graphexp import build_reviews, compare_audits, datasets, explain, open_audit, run_audit
from graphexp.cli.build import build
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb
from tests.support.audited import team_reviews
from tests.support.commands import invoke
from tests.support.messages import any_mentions, mentions
from tests.support.scikit_learn import roc_auc

RANDOM = {"random_labels": True}


@pytest.fixture
def audit(tmp_path):
    def build_and_audit(table, build=None, **options):
        return run_audit(build_reviews(table, out=tmp_path / "s", **build or {}), **options)

    return build_and_audit


def rates(group):
    return group.rate, group.false_positive_rate, group.precision


def test_with_only_flagged_reviews_labelled_there_is_a_precision_and_no_error_rate(audit):
    report = audit(team_reviews(every_unflagged=None))
    assert report.label_coverage.treatment == pb.LABEL_TREATMENT_INSUFFICIENT
    assert report.overall.precision == pytest.approx(2 / 3)
    points = [point.overall for point in report.by_threshold]
    for group in (report.overall, *report.by_reviewer_degree, *points):
        assert not group.HasField("rate") and not group.HasField("false_positive_rate")
    assert not (report.HasField("auc") or report.HasField("miss_rate_gap"))
    assert not (report.regressions or report.slices or report.rankers or report.misses.by_term)
    assert report.findings[0] == report.no_gap_reason
    assert "0 of the 840" in report.findings[0] and "--random-labels" in report.findings[0]


def test_a_sample_of_the_unflagged_reviews_gives_the_rates_of_all(audit):
    whole, sampled = audit(team_reviews()), audit(team_reviews(every_unflagged=10), RANDOM)
    assert whole.label_coverage.treatment == pb.LABEL_TREATMENT_COUNTED
    assert sampled.label_coverage.treatment == pb.LABEL_TREATMENT_REWEIGHTED
    for report in (whole, sampled):
        for group in (report.overall, *report.by_reviewer_degree[:2]):
            assert rates(group) == pytest.approx((1 / 2, 1 / 6, 2 / 3))
    assert (sampled.overall.false_negatives, sampled.overall.spam) == (24, 264)
    assert sampled.overall.interval.high > whole.overall.interval.high
    assert "an estimated 50.0%" in sampled.findings[0]
    assert sampled.label_coverage.sampled == 444 and sampled.label_coverage.covered.rate == 1
    assert "random sample of 84" in sampled.label_coverage.note == sampled.findings[1]


def test_a_snapshots_labels_can_be_declared_random_in_place(tmp_path):
    build_reviews(team_reviews(every_unflagged=10), out=tmp_path / "s")
    assert not run_audit(tmp_path / "s").overall.HasField("rate")
    invoke(build, "--base", tmp_path / "s", "--random-labels", "--out", tmp_path / "s")
    assert rates(run_audit(tmp_path / "s").overall) == pytest.approx((1 / 2, 1 / 6, 2 / 3))


def test_a_group_whose_unflagged_reviews_have_no_label_gets_no_rate_and_makes_no_gap(audit):
    is_hidden = ~pl.col("flagged") & pl.col("reviewer_id").str.starts_with("one")
    report = audit(team_reviews().with_columns(label=pl.when(~is_hidden).then("label")), RANDOM)
    one, two, *_ = report.by_reviewer_degree
    assert not one.HasField("rate") and one.precision == pytest.approx(2 / 3)
    assert two.rate == report.overall.rate == pytest.approx(0.5)
    assert not report.HasField("miss_rate_gap") and not report.HasField("blind_spot")
    assert mentions(report.no_gap_reason, "degree 1", "too few labels")


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    """A labelled table, and with it each review's belief and whether that flags it."""
    table = datasets.synthetic(reviews=20_000, reviewers=10_000, products=100, seed=3).reviews
    folder = tmp_path_factory.mktemp("scored")
    report = run_audit(build_reviews(table, out=folder / "s"), out=folder / "a")
    rows = open_audit(folder / "a").rows.select("review_id", "belief", is_flagged="flagged")
    return table.join(rows, on="review_id"), report


def labelled_where(table, condition):
    return table.with_columns(label=pl.when(condition).then("label")).drop("belief", "is_flagged")


def test_every_figure_of_a_reweighted_audit_is_near_that_of_the_whole(audit, scored):
    table, whole = scored
    drawn = pl.Series(np.random.default_rng(0).random(len(table)) < 0.2)
    report = audit(labelled_where(table, pl.col("is_flagged") | drawn), RANDOM)
    assert report.overall.interval.low < whole.overall.rate < report.overall.interval.high
    assert report.auc == pytest.approx(whole.auc, abs=0.02)
    assert report.miss_rate_gap == pytest.approx(whole.miss_rate_gap, abs=0.06)
    for ours, theirs in zip(report.by_threshold, whole.by_threshold, strict=True):
        assert ours.overall.rate == pytest.approx(theirs.overall.rate, abs=0.04)
    for ours, theirs in zip(report.rankers, whole.rankers, strict=True):
        assert ours.caught == pytest.approx(theirs.caught, abs=0.04)
    assert report.findings[0].startswith("Blind spot")


def test_labels_that_stop_at_some_score_tell_no_miss_rate_at_a_stricter_threshold(audit, scored):
    report = audit(labelled_where(scored[0], pl.col("is_flagged")), RANDOM, top=0.03)
    assert report.label_coverage.unflagged.count > 1000
    assert not report.overall.HasField("rate") and report.overall.HasField("precision")


def test_given_weights_make_a_sample_wherever_they_stand(audit):
    weight = pl.when("flagged").then(1).when(pl.col("label").is_not_null()).then(10).otherwise(0)
    table = team_reviews(every_unflagged=10).with_columns(w=weight)
    labels = table.select("review_id", "label", weight="w")
    unlabelled = table.drop("label", "w")
    for reviews, keywords in (
        (table.rename({"w": "label_weight"}), {}),
        (table, {"columns": {"label_weight": "w"}}),
        (unlabelled, {"labels": labels}),
        (table.drop("label").rename({"w": "label_weight"}), {"labels": labels.drop("weight")}),
    ):
        report = audit(reviews, keywords, by=["label_weight"])
        assert report.label_coverage.treatment == pb.LABEL_TREATMENT_GIVEN_WEIGHTS
        assert rates(report.overall) == pytest.approx((1 / 2, 1 / 6, 2 / 3))
        assert "doubt" not in report.label_coverage.note and not report.slices
    halved = audit(unlabelled, {"labels": labels.with_columns(pl.col("weight").clip(0, 5))})
    assert halved.overall.rate == pytest.approx(1 / 2), "the verdicts' counts are known"


@pytest.mark.parametrize("scale", [1, 444 / 1200])
def test_a_table_that_holds_only_the_sample_goes_by_its_weights(audit, scale):
    weight = pl.when("flagged").then(scale).otherwise(10 * scale)
    report = audit(team_reviews(10).drop_nulls("label").with_columns(label_weight=weight))
    assert rates(report.overall) == pytest.approx((1 / 2, 1 / 6, 2 / 3))


def test_a_reviewers_label_passes_its_weight_on_and_a_later_build_keeps_it(tmp_path):
    def reviews_by(*reviewers, flagged):
        ids = [f"{name}{flagged}{place}" for place, name in enumerate(reviewers)]
        return {
            "id": ids,
            "user": reviewers,
            "item": ids,
            "prior": [0.5] * len(ids),
            "flagged": [flagged] * len(ids),
        }

    accounts = {"reviewer_id": ["a", "b"], "label": ["spam", "spam"], "weight": [1, 4]}
    first = build_reviews(reviews_by("a", "b", flagged=True), labels=accounts, out=tmp_path / "1")
    second = build_reviews(reviews_by("b", flagged=False), base=first, out=tmp_path / "2")
    assert run_audit(second).overall.rate == pytest.approx(4 / 9)


@pytest.mark.parametrize(
    ("weight", "words"), [("0", "above 0"), ("-2", "above 0"), ("x", "number")]
)
def test_a_wrong_weight_is_refused_with_its_place(audit, weight, words):
    table = {
        "user": ["a"],
        "item": ["p"],
        "prior": [0.5],
        "label": ["spam"],
        "label_weight": [weight],
    }
    with pytest.raises(InputError, match=f"row 1, column 'label_weight'.*{words}"):
        audit(table)


def test_audits_without_error_rates_are_compared_by_precision_and_flag_rate(audit, tmp_path):
    audit(team_reviews(), out=tmp_path / "all")
    audit(team_reviews(every_unflagged=10), RANDOM, out=tmp_path / "sampled")
    audit(team_reviews(every_unflagged=None), out=tmp_path / "flagged")
    sampled = compare_audits(tmp_path / "all", tmp_path / "sampled").groups
    assert {change.direction for change in sampled} <= {"same", "unclear"}
    flagged = compare_audits(tmp_path / "all", tmp_path / "flagged").groups
    assert {change.error for change in flagged} == {"precision", "flagged"}


def test_one_account_makes_no_gap_and_one_degree_has_nothing_to_compare(audit):
    number = pl.int_range(300, eager=True)
    is_spam = number % 3 == 0
    table = pl.DataFrame({"user": number.cast(pl.String), "item": number, "label": is_spam})
    table = table.with_columns(prior=pl.when(is_spam).then(0.9).otherwise(0.1))
    report = audit(table, threshold=0.5)
    assert any_mentions(report.findings, "one review", "no degree")
    shared = pl.when(number < 150).then(pl.lit("busy")).otherwise("user")
    report = audit(table.with_columns(user=shared), threshold=0.5)
    assert report.by_reviewer_degree[-1].rate == 1 and not report.HasField("miss_rate_gap")
    assert "fewer than 10 accounts" in report.no_gap_reason in report.findings


def with_score(table):
    noise = np.random.default_rng(0).normal(size=len(table))
    return table.with_columns(risk=(50 + 10 * pl.Series(noise) + 15 * (pl.col("label") == "spam")))


def test_the_auc_says_whose_it_is(audit):
    table = with_score(team_reviews())
    assert audit(table).ranked_by == "belief"
    assert any_mentions(audit(table).findings, "not your detector", "AUC")
    report = audit(table, {"columns": {"detector_score": "risk"}}, by=["detector_score"])
    assert report.ranked_by == report.rankers[0].name == "detector_score"
    assert report.auc == pytest.approx(roc_auc(table["label"] == "spam", table["risk"]))
    assert report.overall.flagged == 360 and not report.own_detector.HasField("threshold")
    assert not report.slices and len(report.by_column[0].groups) == 8
    for point in report.by_threshold:
        missed = table.filter(pl.col("risk") < point.threshold, label="spam")
        assert point.overall.false_negatives == len(missed)


@pytest.mark.parametrize("rule", [{}, {"top": 0.3}, {"threshold": 61.5}], ids=str)
def test_without_flags_the_score_decides_and_the_beliefs_get_as_many(audit, scored, tmp_path, rule):
    table = with_score(scored[0]).rename({"risk": "detector_score"})
    report = audit(table.drop("belief", "is_flagged"), out=tmp_path / "a", **rule)
    rows = open_audit(tmp_path / "a").rows.join(table, on="review_id")
    threshold = report.own_detector.threshold
    assert rows["flagged"].equals(rows["detector_score"] >= threshold)
    assert threshold == rule.get("threshold") or rows["flagged"].mean() == rule.get("top", 0.1)
    ours = rows["belief"] >= report.threshold * (1 - 1e-12)
    assert ours.sum() == rows["flagged"].sum()
    assert report.own_detector.agreement.count == (ours == rows["flagged"]).sum()
    assert report.own_detector.agreement_on_flags.count == (ours & rows["flagged"]).sum()
    assert any_mentions(report.findings, "explanation", "not your detector's")
    for case in report.worst_cases[:20]:
        assert case.explanation.verdict.flagged == (case.reason == "false_positive")
    (highest,) = explain(tmp_path / "s", rows.top_k(1, by="detector_score")["review_id"])
    assert highest.verdict.flagged and highest.verdict.from_detector


def test_a_review_without_a_score_is_unscored_and_in_no_rate(audit):
    table = with_score(team_reviews()).drop("flagged")
    table = table.with_columns(detector_score=pl.when(pl.int_range(1200) < 50).then("risk"))
    report = audit(table.drop("risk"), top=0.5)
    assert (report.overall.flagged, report.overall.targets, report.unscored) == (25, 50, 1150)
    assert all(np.isfinite(point.threshold) for point in report.by_threshold)


def test_a_threshold_above_one_needs_a_score(reviews):
    with pytest.raises(InputError, match="give a probability from 0 to 1"):
        run_audit(reviews, threshold=61.5)
