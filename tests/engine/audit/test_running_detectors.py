"""The running audit of other detectors, against a plain count and against a queued audit."""

import numpy as np
import polars as pl
import pytest

from graphexp import Label, NewReview, Removal, Score
from graphexp.common.shares import share_of
from graphexp.engine.audit.running.selections import Arrivals, select_arrivals
from graphexp.engine.graph.digests import id_digests
from tests.support.moderation import RATES, Platform, detector, invented_reviews

BUILT, NEW = 300, 700


@pytest.fixture(scope="module")
def reviews():
    """The scores are made up. Those of the built reviews are higher, and others are missing."""
    rng = np.random.default_rng(0)
    table = invented_reviews(rng, BUILT + NEW, products=30)
    is_built, spam = np.arange(len(table)) < BUILT, table["spam"].to_numpy()
    first = 1.5 * spam + rng.normal(size=len(table)) + is_built
    return table.with_columns(
        first_score=first,
        score=np.where(rng.random(len(table)) < 0.2, first + 1, first),
        rule=rng.random(len(table)) < np.where(spam, 0.5, 0.1),
        is_scored=rng.random(len(table)) < 0.8,
        review=id_digests(table["review_id"]),
    )


@pytest.fixture(scope="module")
def platform(reviews, tmp_path_factory):
    columns, built = ("review_id", "reviewer_id", "product_id", "prior"), reviews.head(BUILT)
    folder = tmp_path_factory.mktemp("running")
    tables = built.select(*columns, detector_score="score")
    platform = Platform(folder, tables, detector=detector("first", 0.72))
    scored = reviews[BUILT:].filter("is_scored").to_dicts()

    def scores(name, **columns):
        return [
            Score(
                review_id=row["review_id"], detector=name, **{k: row[c] for k, c in columns.items()}
            )
            for row in scored
        ]

    platform.send(scores("own", score="first_score"))  # They come before their reviews.
    platform.send([NewReview(**row) for row in reviews[BUILT:].select(columns).to_dicts()])
    platform.send(scores("rules", flagged="rule"))
    platform.send(
        [
            Score(review_id=row["review_id"], detector="flags", flagged=True)
            for row in scored
            if row["rule"]
        ]
    )
    platform.compact()
    platform.send(scores("own", score="score"))
    platform.send([Score(review_id="never sent", detector="own", score=99)])
    platform.send(
        [Label(review_id=i, spam=s) for i, s in reviews[BUILT:]["review_id", "spam"].rows()]
    )
    platform.send([Removal(review_id=i) for i in reviews[BUILT::3].filter("spam")["review_id"]])
    return platform


def counts(group):
    return group.targets, group.unscored, group.flagged, group.spam, group.false_negatives


def test_the_counts_are_those_of_the_events(platform, reviews):
    scored = reviews[BUILT:].filter("is_scored")
    every_score = pl.concat([reviews["score"][:BUILT], scored["score"]]).sort(descending=True)
    threshold = every_score[-(-len(every_score) // 10) - 1]
    own, rules = platform.running("own"), platform.running("rules")
    assert own.threshold == threshold and rules.threshold is None
    for group, flagged in (
        (own.first, scored["first_score"] >= threshold),
        (own.current, scored["score"] >= threshold),
        (rules.first, scored["rule"]),
    ):
        spam = scored["spam"]
        expected = (
            len(scored),
            NEW - len(scored),
            flagged.sum(),
            spam.sum(),
            (spam & ~flagged).sum(),
        )
        assert counts(group) == expected
    assert own.first.flagged < own.current.flagged < len(scored) / 10


@pytest.mark.parametrize(("name", "against"), [("own", "graph"), ("rules", "own")])
def test_a_queued_audit_of_the_same_reviews_gives_the_same(platform, reviews, name, against):
    queued = platform.audit(of=name, against=against, ids=reviews["review_id"][BUILT:].to_list())
    audit = platform.running_audit()
    _first, current = audit.judge(name)
    ours, theirs = (
        [current.overall(), *current.groups()],
        [queued.overall, *queued.by_reviewer_degree],
    )
    for one, other in zip(ours, theirs, strict=True):
        assert counts(one) == counts(other)
        for rate in RATES:
            assert share_of(one, rate).rate == pytest.approx(share_of(other, rate).rate)

    def cells(comparison):
        return [
            (each.name, each.flagged_by_both, each.gained, each.lost, each.gained_spam.count)
            for each in (comparison.overall, *comparison.groups)
        ]

    assert cells(audit.compare((name, against), "current")) == cells(queued.comparison)


def test_each_count_has_its_list(platform, reviews):
    audit, report = platform.running_audit(), platform.running("rules")
    unscored = select_arrivals(audit, Arrivals("unscored", detector="rules"))
    assert set(unscored["review"]) == set(reviews[BUILT:].filter(~pl.col("is_scored"))["review"])
    missed = select_arrivals(audit, Arrivals("false_negative", "1", detector="rules"))
    assert len(missed) == report.by_reviewer_degree[0].false_negatives
    overall = audit.compare(("rules", "graph"), "current").overall
    for outcome, count in (("flagged", overall.gained), ("unflagged", overall.lost)):
        wanted = Arrivals(outcome, detector="rules", against="graph", verdict="current")
        assert len(select_arrivals(audit, wanted)) == count > 0


def test_a_detector_that_has_said_nothing_passes_no_review(platform):
    report = platform.running("silent")
    assert counts(report.first) == counts(report.current) == (0, NEW, 0, 0, 0)
    assert not report.first.HasField("flag_rate")
    assert not platform.running_audit().compare(("silent", "graph"), "first").overall.targets


def test_a_detector_that_sends_only_flags_has_a_precision_and_no_miss_rate(platform):
    audit, report = platform.running_audit(), platform.running("flags")
    assert report.first.precision == platform.running("rules").first.precision
    rates = audit.rates("flags")["current"]
    assert not any(group.HasField("rate") for group in (report.first, rates.overall))
    assert rates.gap is None and audit.compare(("graph", "flags"), "current") is None
