"""Findings come in the order of their errors, and none restates another."""

import numpy as np
import polars as pl
import pytest

from graphexp import build_reviews, run_audit
from graphexp.common.slices import slices_with_findings
from tests.support.audited import flagged_at_rates, uneven_reviews
from tests.support.messages import mentions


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
    assert mentions(report.findings[0], "False flags", "same divide", "1 review")
    assert not any("the account has" in finding for finding in report.findings[1:])


def test_false_flags_by_degree_do_not_explain_a_gap_by_degree_away(tmp_path):
    report = run_audit(build_reviews(uneven_reviews(), out=tmp_path))
    assert report.blind_spot.conditions[0].value == "3+" and not report.blind_spot.folded_into
    assert slices_with_findings(report)[0].error == "false_positive"
    assert not any("remains" in finding for finding in report.findings)
    assert any(f"{100 * report.miss_rate_gap:.1f} percentage" in one for one in report.findings)


@pytest.mark.parametrize(("by_degree", "leader"), [(0, "channel"), (0.15, "")])
def test_a_blind_spot_is_folded_only_if_little_of_it_remains(tmp_path, by_degree, leader):
    misses = 0.1 + 0.6 * (pl.col("channel") == "web") + by_degree * (pl.col("degree") > 1)
    report = run_audit(build_reviews(flagged_at_rates(misses, 0.1), out=tmp_path))
    assert report.HasField("blind_spot") and column_of(report.blind_spot.folded_into) == leader


def test_a_real_value_is_not_taken_for_the_empty_cells_or_the_other_values(tmp_path):
    in_lima, is_empty = pl.col("city").eq_missing("Lima"), pl.col("city").is_null()
    table = flagged_at_rates(0.2 + 0.6 * in_lima, 0.1 + 0.3 * is_empty)
    for value in ("(missing)", "(other)", '"(missing)"'):
        renamed = table.with_columns(pl.col("city").replace("Lima", value))
        report = run_audit(build_reviews(renamed, out=tmp_path / str(len(value))), by=["city"])
        assert len({group.name for group in report.by_column[0].groups}) == 4
        assert mentions(report.findings[0], "city", repr(value), "your detector misses")
        assert mentions(report.findings[1], "city", "empty", "your detector flags")


def test_asking_for_a_breakdown_adds_that_and_changes_nothing_else(tmp_path):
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
    plain, asked = run_audit(snapshot), run_audit(snapshot, by=["product_id", "brand"])
    assert not plain.slices  # The brand is one product, and products differ anyway.
    products = asked.by_column[0].groups
    assert products[0].interval.low > asked.overall.rate
    asked.ClearField("by_column")
    asked.options.ClearField("by")
    del asked.comparison.groups[len(plain.comparison.groups) :]
    assert asked == plain
