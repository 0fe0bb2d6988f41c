"""Builds with a detector file, and the verdicts and explanations that they give."""

import copy
import json
import math
from collections import Counter

import polars as pl
import pytest

import graphexp
from graphexp import FreshReview, build_reviews
from graphexp.errors import InputError
from graphexp.outputs.explanation.sentences import Story
from graphexp.outputs.terminal.explanation import explanation_text
from tests.support.detectors import STEADY_FEATURES, detector, labelled_reviews, plain_added
from tests.support.messages import mentions

TABLE = labelled_reviews(400).with_columns(pl.when(pl.col("links") > -1).then("links"))
FEATURES = [*STEADY_FEATURES, ("review", "column:links"), ("review", "rating_deviation")]
LEARNED = detector(FEATURES)
LEARNED["prior"]["terms"][-2]["added"][-3:] = [2.0] * 3  # Many links count heavily.


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory):
    return build_reviews(TABLE, detector=LEARNED, out=tmp_path_factory.mktemp("learned"))


@pytest.fixture(scope="module")
def explanations(snapshot):
    return graphexp.explain(snapshot, TABLE["review_id"].to_list())


def test_an_explanation_lists_what_each_feature_added_and_that_sums_to_the_prior(explanations):
    terms = {(term["kind"], term["feature"]): term for term in LEARNED["prior"]["terms"]}
    degrees = Counter(TABLE["reviewer_id"])
    for row, explanation in zip(TABLE.iter_rows(named=True), explanations, strict=True):
        listed = explanation.learned_prior.features
        values = {(f.kind, f.name): f.value if f.HasField("value") else None for f in listed}
        added = {(feature.kind, feature.name): feature.added for feature in listed}
        assert added == pytest.approx({key: plain_added(terms[key], values[key]) for key in terms})
        assert explanation.attribution[0].log_odds == pytest.approx(-0.1 + sum(added.values()))
        degree = degrees[row["reviewer_id"]]
        assert values["reviewer", "review_count"] == degree
        assert values["review", "rating"] == (row["rating"] - 1) / 4
        assert values["review", "column:links"] == pytest.approx(row["links"])
        assert (values["reviewer", "burstiness"] is None) == (degree < 2)
        assert (values["reviewer", "time_gap_entropy"] is None) == (degree < 3)
        assert not explanation.prior_features


def test_each_group_has_its_threshold_in_explanations_and_in_audits(
    snapshot, explanations, tmp_path
):
    report = graphexp.run_audit(snapshot, out=tmp_path)
    audited = dict(graphexp.open_audit(tmp_path).rows["review_id", "flagged"].iter_rows())
    seen = set()
    for explanation in explanations:
        verdict, degree = explanation.verdict, explanation.features.reviewer_degree
        expected = (1, 1, 0.6) if degree == 1 else (2, 3, 0.4) if degree < 4 else (4, 0, 0.5)
        rule = verdict.min_reviewer_degree, verdict.max_reviewer_degree, verdict.threshold
        assert rule == expected
        assert verdict.flagged == (explanation.belief[1] >= rule[2])
        assert verdict.flagged == audited[explanation.target_id]
        seen.add((rule, verdict.flagged))
    assert len(seen) == 6
    assert mentions(report.rule, 0.4, "2 to 3", 0.5, "4 or more")
    assert not report.options.WhichOneof("rule") and not report.HasField("trained_on")
    verdicts = {explanation.target_id: explanation.verdict for explanation in explanations}
    cases = [case.explanation for case in report.worst_cases]
    assert all(case.verdict == verdicts[case.target_id] for case in cases)
    assert len({case.verdict.threshold for case in cases}) == 3


def test_the_story_names_the_threshold_and_a_feature_that_sets_the_review_apart(
    snapshot, explanations
):
    sole = [each for each in explanations if each.features.reviewer_degree == 1]
    openings = [Story(each, snapshot.info()).verdict() for each in sole]
    assert any("mainly because of its links (" in opening for opening in openings)
    assert any(
        "because its learned prior" in Story(each, snapshot.info()).verdict()
        for each in explanations
    )
    assert not any("the account's number of reviews" in opening for opening in openings)
    text = " ".join(explanation_text(sole[0], snapshot.info(), color=False, width=100).split())
    assert mentions(text, "threshold of 0.6", "with 1 review")
    assert "What each feature added" in text and "other features" in text


def test_a_prior_that_only_the_review_count_raises_is_not_blamed_on_the_review(tmp_path):
    content = detector([("review", "rating"), ("reviewer", "review_count")], ((1, 0.99), (2, 0.5)))
    of_rating, of_count = content["prior"]["terms"]
    of_rating.update(edges=[], added=[0])
    of_count.update(edges=[1.5], added=[2, -1])
    table = labelled_reviews(400)
    built = graphexp.build_reviews(table, detector=content, out=tmp_path)
    sole_review = table.filter(pl.col("reviewer_id").is_unique())["review_id"][0]
    (explanation,) = graphexp.explain(built, sole_review)
    text = " ".join(explanation_text(explanation, built.info(), color=False, width=100).split())
    assert mentions(text, "not flagged", "learned prior", "0.870", "below")
    assert mentions(text, "because", "number of reviews (1)")
    findings = " ".join(graphexp.run_audit(built).findings)
    assert "It is learned" in findings


def test_a_threshold_or_a_top_share_overrules_the_detectors(snapshot):
    (explanation,) = graphexp.explain(snapshot, "r0", threshold=0.01)
    assert (explanation.verdict.threshold, explanation.verdict.min_reviewer_degree) == (0.01, 0)
    report = graphexp.run_audit(snapshot, top=0.1)
    assert report.overall.flagged == 40
    assert mentions(report.rule, "own thresholds", "aside")


def test_a_fresh_review_gets_the_threshold_of_the_account_that_it_joins(tmp_path):
    snapshot = build_reviews(TABLE, detector=detector(), out=tmp_path)
    sole = TABLE.filter(pl.col("reviewer_id").is_unique())["reviewer_id"][0]
    fresh = [FreshReview(reviewer_id=each, product_id="p", prior=0.5) for each in ("new", sole)]
    assert [each.verdict.threshold for each in graphexp.explain(snapshot, fresh)] == [0.6, 0.4]


def test_a_given_prior_stands_unless_it_is_a_feature(tmp_path):
    table = TABLE.with_columns(prior=pl.when(pl.col("review_id") == "r0").then(0.95))
    priors = []
    for features in (FEATURES, [("review", "given_prior")]):
        content = detector(features)
        snapshot = build_reviews(table, detector=content, out=tmp_path)
        (explanation,) = graphexp.explain(snapshot, "r0")
        priors.append((explanation.attribution[0].log_odds, explanation.HasField("learned_prior")))
    as_feature = -0.1 + plain_added(content["prior"]["terms"][0], 0.95)
    assert priors == [(pytest.approx(math.log(19)), False), (pytest.approx(as_feature), True)]


def test_a_detector_carries_over_from_the_base_until_it_is_left_out(snapshot, tmp_path):
    half = build_reviews(TABLE[:200], detector=LEARNED, out=tmp_path / "half")
    whole = build_reviews(TABLE[200:], base=half, out=tmp_path / "whole")
    assert whole.info().detector == snapshot.info().detector
    assert whole.log_beliefs == pytest.approx(snapshot.log_beliefs, abs=1e-7)
    plain = build_reviews(TABLE, out=tmp_path / "plain")
    assert build_reviews(base=snapshot, detector=False, out=tmp_path / "back").id == plain.id
    assert build_reviews(base=plain, detector=LEARNED, out=tmp_path / "again").id == snapshot.id
    assert snapshot.info().HasField("detector") and not plain.info().HasField("detector")


def test_its_verdicts_replace_the_tables_own(snapshot, tmp_path):
    table = TABLE.with_columns(flagged=True, detector_score=pl.col("noise"))
    report = graphexp.run_audit(build_reviews(table, detector=LEARNED, out=tmp_path))
    assert report.overall == graphexp.run_audit(snapshot).overall
    assert report.ranked_by == "belief" and not report.HasField("own_detector")


def test_fragility_follows_the_priors_that_a_further_review_would_change(tmp_path):
    """With links that pass nothing on, the audit's estimate must equal a rebuild's."""
    content = detector([each for each in STEADY_FEATURES if each[0] != "product"], seed=3)
    content["potentials"] = {name: [[1, 1], [1, 1]] for name in ("reviewer", "product")}

    def flagged_ids(table):
        snapshot = build_reviews(table, detector=content, out=tmp_path / "snapshot")
        report = graphexp.run_audit(snapshot, out=tmp_path / "audit")
        return report, set(
            graphexp.open_audit(tmp_path / "audit").rows.filter("flagged")["review_id"]
        )

    report, before = flagged_ids(TABLE)
    ordinary = TABLE.group_by("reviewer_id").agg(pl.col("time").max().dt.offset_by("30d"))
    ordinary = ordinary.with_columns(
        review_id="added" + pl.col("reviewer_id"),
        product_id=pl.lit("new"),
        rating=int(TABLE["rating"].quantile(0.5, "lower")),
    )
    _, after = flagged_ids(pl.concat([TABLE, ordinary], how="diagonal_relaxed"))
    cleared = report.fragility.cleared[0]
    assert 0 < cleared.count < cleared.total
    assert (cleared.count, cleared.total) == (len(before - after), len(before))


def paths_in(content, path=()):
    yield path
    if isinstance(content, dict | list):
        keys = content if isinstance(content, dict) else range(min(len(content), 2))
        for key in keys:
            yield from paths_in(content[key], (*path, key))


@pytest.mark.parametrize(
    "wrong",
    [math.nan, 1e400, True, "\ud800", {"x": 1}, [[None]], -(10**400)],
    ids=lambda wrong: ascii(wrong)[:9],
)
def test_any_wrong_value_anywhere_in_a_file_is_refused(wrong, tmp_path):
    good = detector(FEATURES[:2]) | {"training": {"seed": 0, "share": 0.6, "digests": ["0" * 16]}}
    for *path, last in list(paths_in(good))[1:]:
        content = holder = copy.deepcopy(good)
        for key in path:
            holder = holder[key]
        holder[last] = wrong
        (tmp_path / "wrong.json").write_text(json.dumps(content))
        with pytest.raises(InputError, match=r"wrong\.json is (damaged|not)"):
            build_reviews(TABLE, detector=tmp_path / "wrong.json", out=tmp_path / "out")
