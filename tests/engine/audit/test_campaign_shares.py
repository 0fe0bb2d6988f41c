"""An audit's shares of campaigns, against plain counts. The campaigns are planted."""

import numpy as np
import polars as pl
import pytest

from graphexp import Removal, build_reviews, find_campaigns, run_audit
from graphexp.common.audit_options import AuditOptions
from graphexp.engine.audit.targets.plan import plan_audit
from graphexp.engine.audit.targets.selections import Selection, list_selection
from tests.support.audited import with_campaigns
from tests.support.moderation import Platform

IS_SPAM, IS_MEMBER = pl.col("label") == "spam", pl.col("is_member")


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory):
    return build_reviews(with_campaigns(), out=tmp_path_factory.mktemp("campaigns") / "snapshot")


@pytest.fixture(scope="module")
def members(snapshot):
    return [review for campaign in find_campaigns(snapshot) for review in campaign.review_ids]


def plain_counts(table, members):
    table = table.with_columns(is_member=pl.col("review_id").is_in(members))
    unflagged = table.filter(~pl.col("flagged"))

    def share(rows, event):
        return len(rows.filter(event)), len(rows)

    return {
        "reviews": share(table, IS_MEMBER),
        "unflagged": share(table.filter(IS_MEMBER), ~pl.col("flagged")),
        "missed_spam": share(unflagged.filter(IS_SPAM), IS_MEMBER),
        "spam_among_unflagged": share(unflagged.filter(IS_MEMBER), IS_SPAM),
        "spam_among_other_unflagged": share(unflagged.filter(~IS_MEMBER), IS_SPAM),
    }


def assert_counts(report, expected):
    for name, (count, total) in expected.items():
        share = getattr(report.campaigns, name)
        assert (share.count, share.total, share.rate) == (count, total, count / total), name


def test_with_complete_labels_each_share_is_a_plain_count(snapshot, members):
    report, expected = run_audit(snapshot, size=2), plain_counts(with_campaigns(), members)
    assert report.campaigns.campaigns == 2 and expected["reviews"][0] >= 90
    assert_counts(report, expected)
    missed = report.campaigns.missed_spam
    assert 0 < missed.interval.low < missed.rate < missed.interval.high < 1
    plan = plan_audit(snapshot, AuditOptions())
    for outcome, name in (("false_negative", "missed_spam"), ("unflagged", "unflagged")):
        listed = list_selection(plan, Selection(outcome=outcome, in_campaigns=True), page=1)
        assert listed.total == expected[name][0]
        assert {review.review_id for review in listed.reviews} <= set(members)


def test_an_audit_of_some_reviews_counts_only_those(snapshot, members):
    some = with_campaigns().filter(~pl.col("review_id").str.starts_with("a"))[::2]
    some = some.filter(pl.col("product_id") != "p30")
    report = run_audit(snapshot, ids=some["review_id"].to_list(), size=2)
    assert report.campaigns.campaigns == 1
    assert_counts(report, plain_counts(some, members))
    assert not run_audit(snapshot, ids=list({"r1", "r2"} - set(members))).HasField("campaigns")


def test_taking_a_campaigns_spam_down_changes_no_share(members, tmp_path):
    prior = pl.when(pl.col("review_id").is_in(members)).then(0.01).otherwise(0.4)
    platform = Platform(tmp_path, with_campaigns().drop("flagged").with_columns(prior=prior))
    before = platform.audit().campaigns
    spam = with_campaigns().filter(IS_SPAM, pl.col("review_id").is_in(members))
    platform.send([Removal(review_id=each) for each in spam["review_id"].head(20)])
    after = platform.audit()
    assert after.removed == 20 and after.campaigns.reviews == before.reviews
    assert after.campaigns.missed_spam.count == before.missed_spam.count > 20


def sampled(folder, chance):
    """Every flag has a label, and each other review by its chance."""
    is_drawn = pl.lit(pl.Series(np.random.default_rng(1).random(len(with_campaigns())))) < chance
    table = with_campaigns().with_columns(
        label=pl.when(pl.col("flagged") | is_drawn).then("label"),
        label_weight=pl.when("flagged").then(1).when(is_drawn).then(1 / chance),
    )
    return run_audit(build_reviews(table, out=folder), size=2)


def test_a_sample_that_favours_the_campaigns_is_weighted_back(members, tmp_path):
    report = sampled(tmp_path, pl.when(pl.col("review_id").is_in(members)).then(0.8).otherwise(0.2))
    for name, (count, total) in plain_counts(with_campaigns(), members).items():
        assert getattr(report.campaigns, name).rate == pytest.approx(count / total, rel=0.25), name
    missed = report.campaigns.missed_spam
    assert missed.count / missed.total > 2 * missed.rate
    assert "Campaigns hold an estimated" in " ".join(report.findings)


def test_a_sample_that_misses_the_campaigns_tells_nothing_of_their_spam(members, tmp_path):
    report = sampled(
        tmp_path, pl.when(pl.col("review_id").is_in(members)).then(1e-9).otherwise(0.5)
    )
    shares = report.campaigns
    assert report.overall.HasField("rate") and shares.unflagged.count > 50
    assert not shares.missed_spam.HasField("rate")
    assert not shares.spam_among_unflagged.HasField("rate")
