"""What the beliefs run on, against the explanations, rebuilds and the values known for Yelp."""

import re

import numpy as np
import polars as pl
import pytest

from graphexp import build_reviews, datasets, explain, run_audit

PARTS = ["prior", "reviewer_prior", "reviewer_history", "product"]


@pytest.fixture(scope="module")
def audited(tmp_path_factory):
    """A report, and a frame with each review's terms. Small products keep their messages varied."""
    table = datasets.synthetic(reviews=2000, reviewers=1000, products=500, seed=5).reviews
    snapshot = build_reviews(table, out=tmp_path_factory.mktemp("anatomy") / "s")
    rows = []
    for one in explain(snapshot, table["review_id"], size=1, beam=1):
        terms = {
            each.kind: each.log_odds for term in one.attribution for each in (term, *term.parts)
        }
        rows.append(terms | {"sum": one.log_odds, "flagged": one.verdict.flagged})
    spam = table["label"] == "spam"
    return run_audit(snapshot), pl.DataFrame(rows).with_columns(spam=spam)


def test_each_terms_share_of_the_variance_is_its_covariance_with_the_sum(audited):
    report, terms = audited
    leads = terms.select(pl.col(PARTS) - pl.col(PARTS).mean()).filter(terms["flagged"])
    leading = np.array(PARTS)[leads.to_numpy().argmax(axis=1)]
    assert len(report.terms) == 5
    for summary in report.terms:
        values = terms[summary.term]
        share = np.cov(values, terms["sum"])[0, 1] / terms["sum"].var()
        assert (summary.mean, summary.variance_share) == pytest.approx(
            (values.mean(), share), abs=1e-8
        )
        assert summary.leads_flags == np.char.startswith(leading, summary.term).sum()
    at_cap = terms["product"].abs() >= np.log(9) - 0.01
    assert 0 < report.terms[2].saturated_share == at_cap.mean() < 0.9
    assert not any("saturated" in finding or "constant" in finding for finding in report.findings)


def test_every_miss_is_assigned_to_the_term_that_falls_furthest_short(audited):
    report, terms = audited
    caught, missed = (
        terms.filter(spam=True, flagged=flag)[PARTS].to_numpy() for flag in (True, False)
    )
    expected = pl.Series(PARTS).gather((caught.mean(axis=0) - missed).argmax(axis=1))
    found = {each.term: each.misses.count for each in report.misses.by_term}
    assert found == dict(expected.value_counts().iter_rows())
    assert sum(found.values()) == report.overall.false_negatives


def test_a_saturated_term_and_a_constant_one_are_named(tmp_path):
    table = datasets.synthetic(reviews=3000, reviewers=1500, products=40).reviews
    lonely = pl.when(pl.int_range(3000) < 5).then("review_id").otherwise("product_id")
    table = table.with_columns(prior=0.2, product_id=lonely)
    findings = " ".join(run_audit(build_reviews(table, out=tmp_path / "s")).findings)
    assert "The review's prior is constant." in findings
    assert re.search(r"product's message is saturated[^.]* 99\.\d+%", findings)


def test_a_simple_rule_catches_its_share_of_the_reviews_that_tie(audited, reviews):
    report = run_audit(reviews)
    assert [ranker.name for ranker in report.rankers] == ["belief", "lowest_degree", "prior"]
    assert report.rankers[0].caught == pytest.approx(1 - report.overall.rate)
    single = report.by_reviewer_degree[0]
    expected = single.spam * report.overall.flagged / single.targets / report.overall.spam
    assert report.rankers[1].caught == pytest.approx(expected)


@pytest.mark.parametrize(
    "potential", [[[0.99999, 1e-5], [1e-5, 0.99999]], [[0.9, 0.1], [0.02, 0.98]]]
)
def test_the_flags_that_more_reviews_would_clear_are_those_that_a_rebuild_clears(
    tmp_path, potential
):
    """Every review has a product of its own, so there is no cycle for a rebuild to differ by."""
    rng = np.random.default_rng(0)
    users = np.repeat(np.arange(300), rng.integers(1, 4, 300)).astype(str)
    ids = np.arange(len(users)).astype(str)
    priors = 1 / (1 + np.exp(-rng.normal(-1, 3, len(users))))
    table = pl.DataFrame({"review_id": ids, "user": users, "item": ids, "prior": priors})
    options = {"potentials": {"reviewer": potential, "product": [[0.9, 0.1], [0.1, 0.9]]}}
    snapshot = build_reviews(table, out=tmp_path / "s", **options)
    fragility = run_audit(snapshot, threshold=0.5).fragility
    ordinary = table.filter(pl.len().over("user") > 1)["prior"].median()
    assert fragility.ordinary_prior == pytest.approx(ordinary)

    flagged = [
        one.target_id for one in explain(snapshot, ids, threshold=0.5) if one.verdict.flagged
    ]
    added = pl.DataFrame({"user": np.unique(users), "item": "trusted", "prior": ordinary})
    trusted = {"product_id": ["trusted"], "prior": [0.0]}
    for count, share in enumerate(fragility.cleared, start=1):
        more = added.with_columns(review_id=pl.format("{}+{}", "user", pl.lit(count)))
        snapshot = build_reviews(more, base=snapshot, products=trusted, out=tmp_path / f"{count}")
        still = sum(one.verdict.flagged for one in explain(snapshot, flagged, threshold=0.5))
        assert (share.count, share.total) == (len(flagged) - still, len(flagged))
    assert 0 < fragility.cleared[0].count < fragility.cleared[2].count


def test_yelpchi_with_computed_priors_gives_the_known_values(shared_data, tmp_path):
    source = shared_data / "yelpchi" / "metadata.gz"
    report = run_audit(build_reviews(source, layout="yelp-metadata", out=tmp_path / "s"))
    prior, reviewer, product, *_ = report.terms
    assert [each.mean for each in report.terms[:3]] == pytest.approx(
        [-2.01, -6.46, -2.20], abs=0.005
    )
    assert (prior.variance_share, reviewer.variance_share) == pytest.approx((0.15, 0.85), abs=0.005)
    assert (product.variance_share, product.saturated_share) == pytest.approx((0, 0.999), abs=5e-4)
    assert reviewer.leads_flags == report.fragility.cleared[0].count == report.overall.flagged
    assert (report.confusion.false_positives, report.confusion.false_negatives) == (4501, 6662)
