"""Audits of detectors other than the graph, over a span of time, and of two side by side."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp import Label, NewReview, Removal, Score
from graphexp.common.audit_options import AuditOptions
from graphexp.common.comparison_words import paired_rate
from graphexp.engine.audit.comparing import compare_detectors
from graphexp.engine.audit.labels.label_sources import Sources
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.labels.training import training_on
from graphexp.engine.audit.report.regressions import fit_regressions
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets.plan import plan_audit
from graphexp.engine.audit.targets.selections import Selection, list_selection
from graphexp.engine.detector.detector import SPEAGLE
from graphexp.engine.detector.file_format import detector_to_json
from graphexp.errors import InputError
from graphexp.tuning.current import Current
from tests.support.commands import graphexp as command
from tests.support.detectors import detector, labelled_reviews
from tests.support.messages import mentions
from tests.support.moderation import Platform
from tests.support.shadows import add_shadow

IS_SPAM = pl.col("label") == "spam"


@pytest.fixture(scope="module")
def table():
    """The model scores four reviews of five, and the rules judge those of every second row."""
    number, reviews = pl.int_range(pl.len()), labelled_reviews(3000)
    return reviews.with_columns(
        model=pl.when(number % 5 > 0).then(pl.col("links") + number * 1e-6),
        rules=pl.when(number % 2 == 0).then(pl.col("rating") == 5),
        is_removed=(number % 7 == 0) & IS_SPAM,
    )


@pytest.fixture(scope="module")
def platform(table, tmp_path_factory):
    platform = Platform(tmp_path_factory.mktemp("live"), table.drop("model", "rules", "is_removed"))
    for name, field in (("model", "score"), ("rules", "flagged")):
        said = table.select("review_id", name).drop_nulls().rows()
        platform.send([Score(review_id=id, detector=name, **{field: value}) for id, value in said])
    platform.send([Removal(review_id=each) for each in table.filter("is_removed")["review_id"]])
    platform.compact()
    return platform


def counts(rows, flagged):
    spam, flags = rows["label"] == "spam", rows.select(flagged).to_series()
    return len(rows), flags.sum(), (spam & ~flags).sum(), (~spam & flags).sum()


def counts_in(group):
    return group.targets, group.flagged, group.false_negatives, group.false_positives


def top(table, share):
    scores = table["model"].drop_nulls()
    return pl.col("model") >= scores.top_k(round(share * len(scores))).min()


@pytest.mark.parametrize(("options", "share"), [({}, 0.1), ({"top": 0.25}, 0.25)])
def test_scores_flag_their_top_and_unscored_reviews_are_in_no_rate(platform, table, options, share):
    report = platform.audit(of="model", **options)
    scored, unscored = table.drop_nulls("model"), table.filter(pl.col("model").is_null())
    assert counts_in(report.overall) == counts(scored, top(table, share))
    assert report.removed == scored["is_removed"].sum() > 0
    assert (report.unscored, report.unscored_spam) == (600, unscored.filter(IS_SPAM).height)
    assert (report.detector, report.ranked_by) == ("model", "detector_score")


def test_the_graph_is_audited_by_default_whatever_scores_have_come(platform):
    report = platform.audit()
    assert (report.detector, report.overall.targets, report.unscored) == ("graph", 3000, 0)
    assert not report.HasField("comparison") and not report.HasField("own_detector")


def test_no_worst_case_gives_our_tree_as_their_reason(platform, table):
    flagged = dict(table.select("review_id", "rules").rows())
    cases = [case.explanation for case in platform.audit(of="rules").worst_cases]
    assert all(case.verdict.from_detector for case in cases)
    assert all(case.verdict.flagged == flagged[case.target_id] for case in cases)
    differing = [c for c in cases if c.verdict.flagged != (c.belief[1] >= c.verdict.threshold)]
    assert differing and all("not the detector's reason" in case.reason for case in differing)


def test_two_detectors_are_compared_on_the_reviews_that_both_have_scored(platform, table):
    comparison = platform.audit(of="model", against="rules", by=["noise"]).comparison
    both, model, rules = table.drop_nulls(["model", "rules"]), top(table, 0.1), pl.col("rules")
    groups = [(comparison.overall, both)]
    groups += [(g, both.filter(noise=int(g.name))) for g in comparison.groups[-2:]]
    for group, rows in groups:
        gained, lost = rows.filter(model & ~rules), rows.filter(rules & ~model)
        assert (group.targets, group.gained, group.lost) == (len(rows), len(gained), len(lost))
        assert group.gained_spam.count == gained.filter(IS_SPAM).height
        expected = (len(lost.filter(IS_SPAM)) - len(gained.filter(IS_SPAM))) / len(
            rows.filter(IS_SPAM)
        )
        assert paired_rate(group, "false_negative").difference == pytest.approx(expected)
    assert counts_in(comparison.either) == counts(both, model | rules)
    missed = both.filter(IS_SPAM & ~model)
    assert comparison.rescued.rate == pytest.approx(missed["rules"].mean())


def test_the_lists_have_the_reviews_that_were_gained_and_lost(platform, table):
    plan = plan_audit(platform.graph.snapshot, AuditOptions(of="model", against="rules"))
    present = table.drop_nulls(["model", "rules"]).filter(~pl.col("is_removed"))
    for outcome, is_flagged in (("flagged", True), ("unflagged", False)):
        listed = list_selection(plan, Selection(outcome=outcome, is_disputed=True), 1)
        wanted = present.filter(top(table, 0.1) == is_flagged, rules=not is_flagged)
        assert listed.total == len(wanted) > 0


def test_since_is_inclusive_and_until_is_not(platform, table):
    days = table["time"].unique().sort()
    since, until = days[100], days[400]
    report = platform.audit(of="rules", since=since, until=until.isoformat())
    within = table.filter(pl.col("time").is_between(since, until, closed="left"))
    assert counts_in(report.overall) == counts(within.drop_nulls("rules"), pl.col("rules"))
    assert report.unscored == within["rules"].null_count() and report.removed


def test_rows_have_the_audited_detectors_score(platform, table, tmp_path):
    platform.audit(of="model", out=tmp_path)
    rows = graphexp.open_audit(tmp_path).rows.join(table, on="review_id")
    assert rows["score"].to_list() == rows["model"].to_list()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"of": "modle"}, ["'modle'", "'graph', 'model', 'rules'"]),
        ({"against": "own"}, ["'own'", "'model'"]),
        ({"of": "model", "against": "model"}, ["'model'", "another"]),
        ({"since": "2020-02-01", "until": "2020-01-01"}, ["since", "until"]),
        ({"since": "last week"}, ["since", "ISO 8601"]),
        ({"against": "model", "flagged_only": True}, ["flagged", "against"]),
        ({"every": "year"}, ["every", "week"]),
    ],
)
def test_a_wrong_option_is_refused_with_the_choices(platform, options, words):
    with pytest.raises(InputError) as raised:
        platform.audit(**options)
    assert mentions(str(raised.value), *words)


def test_a_span_needs_times(tmp_path):
    snapshot = graphexp.build_reviews(labelled_reviews(200).drop("time"), out=tmp_path)
    with pytest.raises(InputError, match="no times"):
        graphexp.run_audit(snapshot, since=datetime(2020, 1, 1, tzinfo=UTC))


def test_a_detector_that_sends_only_flags_gets_no_miss_rate(tmp_path):
    table = labelled_reviews(1000)
    platform = Platform(tmp_path, table)
    flags = table.filter(pl.col("links") > 1)["review_id"]
    platform.send([Score(review_id=each, detector="rules", flagged=True) for each in flags])
    report = platform.audit(of="rules")
    assert report.overall.HasField("precision") and not report.overall.HasField("rate")
    assert report.unscored == 1000 - len(flags) and "only flags" in report.no_gap_reason
    for options in ({"against": "rules"}, {"of": "rules", "against": "graph"}):
        with pytest.raises(InputError, match="'rules' has sent only flags"):
            platform.audit(**options)


def test_reviews_added_to_an_export_of_flags_are_unscored_and_not_passed(tmp_path):
    table = labelled_reviews(200)
    base = graphexp.build_reviews(table[:50].with_columns(flagged=True), out=tmp_path / "base")
    snapshot = graphexp.build_reviews(table[50:], base=base, out=tmp_path / "all")
    assert graphexp.run_audit(snapshot, size=1).unscored == 150


def test_a_comparison_says_if_its_labels_trained_the_other_detector(tmp_path):
    table = labelled_reviews(300).with_columns(flagged=pl.col("links") > 1)
    training = detector_to_json(replace(SPEAGLE, training=training_on(table, 0, 1)))["training"]
    content = detector([("review", "column:links")]) | {"training": training}
    graphexp.build_reviews(table, detector=content, out=tmp_path, store=True)
    add_shadow(tmp_path, content, "twin")
    for against in ("graph", "twin"):
        report = graphexp.run_audit(tmp_path, of="own", against=against, size=1)
        assert report.comparison.against_trained_on.count == 300 and not report.trained_on.total
        assert any(mentions(each, against, "learned", 300) for each in report.findings)


def test_an_error_whose_labels_stand_for_nothing_gets_no_regression():
    flagged, labels = np.arange(40) < 20, np.arange(40, dtype=np.int16) % 2
    labelling = Labelling(flagged, labels, Sources.of_tables(labels >= 0, flagged))
    links, degrees = np.zeros(40, np.uint8), np.ones(40, np.uint32)
    of_passes = [("false_negative", "all"), ("misclassified", "all")]
    for weights, expected in ((1.0 * ~flagged, of_passes), (np.zeros(40), [])):
        labelling.weights = weights
        fits = fit_regressions(labelling, links, degrees, degrees)
        assert [(fit.outcome, fit.population) for fit in fits] == expected


def test_the_gate_is_not_passed_by_leaving_the_hard_reviews_unscored(tmp_path):
    table = labelled_reviews(4000).with_columns(degree=pl.len().over("reviewer_id"))
    for name, is_scored, code in (("all", pl.lit(True), 0), ("easy", pl.col("degree") < 6, 2)):
        verdicts = table.with_columns(flagged=pl.when(is_scored).then(IS_SPAM))
        graphexp.build_reviews(verdicts, out=tmp_path / name)
        result = command(
            "audit", "--snapshot", tmp_path / name, "--fail-on", 0.2, "--size", 2, code=code
        )
        assert ("reviewer degree" in result.stderr) == bool(code)


def test_a_sample_drawn_by_their_verdicts_gives_the_true_rates_of_both_detectors(tmp_path):
    """The team labels half of its own flags, and a twentieth of the rest."""
    rng, reviews = np.random.default_rng(0), labelled_reviews(16_000).sort("time")
    platform, later = Platform(tmp_path, reviews[:500].drop("label")), reviews[500:]
    events, truth = [], {}
    for row in later.iter_rows(named=True):
        review_id, spam = row["review_id"], row["label"] == "spam"
        flagged = bool(rng.random() < (0.6 if spam else 0.03))
        fields = {name: row[name] for name in ("review_id", "reviewer_id", "product_id", "rating")}
        events += [NewReview(**fields, time=row["time"])]
        events += [Score(review_id=review_id, detector="model", flagged=flagged)]
        if rng.random() < (0.5 if flagged else 0.05):
            events += [Label(review_id=review_id, spam=spam, sampled=True)]
        truth[review_id] = spam
    platform.send(events)
    platform.compact()
    report = platform.audit(of="model", ids=list(truth))
    assert report.overall.interval.low < 0.4 < report.overall.interval.high < 0.55
    of_graph = platform.audit(ids=list(truth), out=tmp_path / "audit").overall
    rows = graphexp.open_audit(tmp_path / "audit").rows
    spam = rows["review_id"].replace_strict(truth)
    precision = (rows["flagged"] & spam).sum() / rows["flagged"].sum()
    assert of_graph.precision_interval.low < precision < of_graph.precision_interval.high


@pytest.mark.parametrize("sampled_share", [1, 0.3])
def test_paired_intervals_cover_and_are_narrower_than_the_rates_own(sampled_share):
    """Both detectors see one signal, with a little noise each. The first sees it more clearly."""
    covered, narrower, runs, count = 0, 0, 60, 3000

    def world(rng, count):
        accounts, products = rng.integers(count // 2, size=count), rng.integers(60, size=count)
        spam = rng.random(count // 2)[accounts] < 0.2
        signal = 1.5 * spam + rng.normal(size=count // 2)[accounts]
        verdicts = [signal + rng.normal(0, noise, count) > 1.2 for noise in (0.1, 0.5)]
        return spam, verdicts, (accounts.astype(np.uint32), products.astype(np.uint32))

    spam, (first, second), _ = world(np.random.default_rng(0), 1_000_000)
    true_difference = second[spam].mean() - first[spam].mean()
    for seed in range(1, runs + 1):
        rng = np.random.default_rng(seed)
        spam, (first, second), nodes = world(rng, count)
        labelled = rng.random(count) < sampled_share
        labels = np.where(labelled, spam, -1).astype(np.int16)
        sources = Sources.of_tables(labelled, second, labelled * 1.0)
        found = compare_detectors(("a", "b"), first, second, labels, sources, Clusters(*nodes), [])
        rate = paired_rate(found.overall, "false_negative")
        covered += rate.interval.low <= true_difference <= rate.interval.high
        own = rate.audited.interval
        narrower += rate.interval.high - rate.interval.low < own.high - own.low
    assert covered >= 0.9 * runs and narrower == runs


def test_audits_and_explanations_judge_an_own_score_by_the_same_threshold(tmp_path):
    """Scores that come later are all low, which would lower the top tenth of them all."""
    table = labelled_reviews(300).with_columns(detector_score=pl.int_range(300) / 300)
    platform = Platform(tmp_path, table)
    for number, score in enumerate([0.1] * 100 + [0.88]):
        ids = {"reviewer_id": f"new{number}", "product_id": "p0", "review_id": f"new{number}"}
        said = Score(review_id=f"new{number}", detector="own", score=score)
        platform.send([NewReview(**ids, rating=3, time="2015-01-01"), said])
    assert not graphexp.explain(platform.store, "new100")[0].verdict.flagged
    assert platform.audit().overall.flagged == 30 and not platform.running("own").first.flagged


def test_tuning_keeps_the_own_verdicts_that_events_brought_beside_removed_reviews(tmp_path):
    platform = Platform(tmp_path, labelled_reviews(300).with_columns(flagged=IS_SPAM))
    for name in ("kept", "gone"):
        review = NewReview(review_id=name, reviewer_id=name, product_id="p0", prior=0.1)
        platform.send([review, Score(review_id=name, detector="own", flagged=True)])
    platform.send([Removal(review_id="gone")])
    platform.compact()
    assert Current(platform.graph.snapshot, None).flagged.sum() == platform.audit().overall.flagged
