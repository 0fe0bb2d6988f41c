"""Findings come in the order of their errors, and none restates another."""

import numpy as np
import polars as pl
import pytest

from graphexp import build_reviews, run_audit


def audit_with_misses(tmp_path, miss_rates, **options):
    """Audits spam reviews whose columns are drawn at random. `miss_rates` is an expression."""
    rng = np.random.default_rng(0)
    number = np.arange(12_000)
    is_web = rng.random(12_000) < 0.3
    table = pl.DataFrame(
        {
            "user": np.where(number < 6000, number, number // 3 + 6000),
            "item": number % 400,
            "prior": 0.3,
            "label": "spam",
            "channel": np.where(is_web, "web", "app"),
            "source": np.where(is_web, "browser", "phone"),
            "plan": np.where(rng.random(12_000) < np.where(is_web, 0.7, 0.2), "free", "paid"),
            "city": rng.choice(["Oslo", "Rome", "Lima", "Pune", "Kyiv"], 12_000),
            "prolific": number >= 6000,
        }
    )
    table = table.with_columns(flagged=pl.Series(rng.random(12_000)) > miss_rates)
    return run_audit(build_reviews(table.drop("prolific"), out=tmp_path / "s"), **options)


def column_of(conditions):
    return " and ".join(condition.column for condition in conditions)


def test_a_copy_of_a_column_and_a_column_that_only_goes_with_it_are_folded_away(tmp_path):
    on_web, in_lima = pl.col("channel") == "web", pl.col("city") == "Lima"
    report = audit_with_misses(tmp_path, 0.2 + 0.4 * on_web + 0.15 * in_lima)
    folded = {column_of(one.conditions): column_of(one.folded_into) for one in report.slices}
    assert {name for name, leader in folded.items() if not leader} == {"channel", "city"}
    assert folded["source"] == folded["plan"] == "channel"
    first, second, third = report.findings[:3]
    assert first.startswith("Where channel is 'web'") and second.startswith("Where city is 'Lima'")
    assert third.startswith("Overall")
    errors = {column_of(one.conditions): one.excess_errors for one in report.slices}
    assert (errors["channel"], errors["city"]) == pytest.approx((3600 * 0.4, 2400 * 0.15), rel=0.15)


@pytest.mark.parametrize(("extra", "place"), [(0.1, 1), (0.4, 0)])
def test_the_blind_spot_comes_first_only_if_it_accounts_for_the_most(tmp_path, extra, place):
    rates = 0.1 + 0.4 * (pl.col("channel") == "web") + extra * pl.col("prolific")
    report = audit_with_misses(tmp_path, rates)
    assert report.findings[place].startswith("Blind spot")
    assert report.findings[1 - place].startswith("Where channel is 'web'")
    assert sum("account" in finding and "misses" in finding for finding in report.findings[2:]) == 0


def test_the_finding_gives_the_gap_that_the_gate_checks_whichever_way_it_runs(tmp_path):
    report = audit_with_misses(tmp_path, 0.6 - 0.3 * pl.col("prolific"))
    assert not report.HasField("blind_spot") and report.miss_rate_gap > 0.25
    assert any(
        f"by up to {100 * report.miss_rate_gap:.1f} percentage" in one for one in report.findings
    )


def test_the_false_flags_of_new_accounts_are_told_with_the_blind_spot(reviews):
    report = run_audit(reviews)
    assert (
        "False flags follow the same divide: where the account has 1 review" in report.findings[0]
    )
    assert not any("the account has" in finding for finding in report.findings[1:])


def test_a_product_stands_out_only_if_the_analyst_asks_about_products(tmp_path):
    rng = np.random.default_rng(0)
    products = rng.integers(12, size=6000)
    table = {
        "user": np.arange(6000),
        "item": products,
        "prior": np.full(6000, 0.3),
        "label": np.full(6000, "spam"),
        "brand": np.where(products == 0, "acme", "other"),
        "flagged": rng.random(6000) > np.linspace(0.7, 0.2, 12)[products],
    }
    snapshot = build_reviews(table, out=tmp_path / "s")
    assert not run_audit(snapshot).slices  # The brand is one product, and products differ anyway.
    assert column_of(run_audit(snapshot, by=["product_id"]).slices[0].conditions) == "product_id"
