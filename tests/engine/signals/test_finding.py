"""What each test finds, and what it tells apart from a campaign."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from scipy import stats

from graphexp import find_campaigns
from graphexp.datasets import planted_campaign
from graphexp.engine.features.surprise import binomial_surprise
from graphexp.engine.graph import scratch
from graphexp.engine.signals import history
from graphexp.errors import InputError
from tests.support.platforms import OPENING, USUAL_RATINGS, batch, built, platform

DEVICES = {"device": "device"}


def found(tmp_path, *batches, **options):
    return find_campaigns(built(tmp_path, *batches, **options))


def test_a_surprise_is_just_below_that_of_the_exact_tail():
    rng = np.random.default_rng(0)
    inside, outside = rng.integers(3, 60, 500), rng.integers(0, 300, 500)
    odds = 10 ** rng.uniform(-3, 0, 500)
    exact = -stats.binom.logsf(inside - 1, inside + outside, odds / (1 + odds)) / np.log(10)
    ours = binomial_surprise(inside, outside, odds)
    assert (ours <= exact + 1e-6).all()
    assert ours[exact > 4] == pytest.approx(exact[exact > 4], abs=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_chance_gives_no_campaign(seed, tmp_path):
    assert found(tmp_path, base=platform(seed)) == []


@pytest.mark.parametrize(
    ("rating", "scale", "words"),
    [(5, (1, 5), "five-star"), (1, (1, 5), "one-star"), (10, (1, 10), "top-rated")],
)
def test_a_burst_has_its_reviews_and_its_figures(rating, scale, words, tmp_path):
    past = batch("past", 52, ["new"], day=135, days=364, ratings=[rating])
    opening = batch("opening", 1, ["new"], day=0, ratings=[3])
    burst = batch("b", 14, ["new"], ratings=[rating])
    (campaign,) = found(tmp_path, past, opening, burst, rating_scale=scale)
    assert (
        campaign.reason == f"14 {words} first reviews in 3 days, where this product gets 1 a week."
    )
    assert (campaign.kind, campaign.product_ids, campaign.state) == ("burst", ["new"], "open")
    assert campaign.review_ids == campaign.open_review_ids == burst["review_id"].to_list()
    assert campaign.reviewer_ids == burst["reviewer_id"].to_list()
    seconds = burst["time"].dt.epoch("us").to_numpy() / 1e6
    assert (campaign.start, campaign.end) == (seconds.min(), seconds.max())


def test_accounts_with_a_past_make_a_burst_too(tmp_path):
    burst = batch("b", 14)
    pasts = [batch("b", 1, [f"p{each}"], day=10 * each, first=each) for each in range(14)]
    (campaign,) = found(tmp_path, burst, *pasts)
    assert set(campaign.review_ids) == set(burst["review_id"]) and "first" not in campaign.reason
    assert campaign.reason.endswith("got 5 such reviews in the year before.")


def test_the_score_allows_for_the_number_of_tests(tmp_path):
    elsewhere = platform(1, reviews=100_000, products=2000).with_columns(
        pl.col("review_id", "reviewer_id", "product_id") + "x"
    )
    (small,) = found(tmp_path, batch("b", 14, days=0))
    large, *by_chance = found(tmp_path, batch("b", 14, days=0), elsewhere)
    assert all(each.score < 1 for each in by_chance)
    assert small.score > large.score + 0.5


HOLIDAY = [batch(f"h{each}-", 8, [f"p{each}"]) for each in range(200)]
INNOCENT = {
    "an opening week": [
        batch("o", 60, ["new"], days=7),
        batch("later", 30, ["new"], day=510, days=180),
    ],
    "a holiday": HOLIDAY,
    "going viral": [batch("v", 400, ratings=USUAL_RATINGS, days=5)],
    "one day of a crowd's week": [
        batch("v", 60, ratings=USUAL_RATINGS, days=7),
        batch("w", 4, day=503, days=0),
    ],
    "slow growth": [batch("g", 15, days=150)],
}


@pytest.mark.parametrize("cause", INNOCENT)
def test_an_innocent_rise_is_no_campaign(cause, tmp_path):
    assert found(tmp_path, *INNOCENT[cause]) == []


def test_a_burst_stands_out_even_on_a_holiday(tmp_path):
    (campaign,) = found(tmp_path, *HOLIDAY, batch("b", 100))
    assert campaign.product_ids == ["p30"]


@pytest.mark.parametrize("ordinary", [0, 5])
@pytest.mark.parametrize("days", [3, 90])
def test_a_planted_campaign_is_one_campaign(days, ordinary, tmp_path):
    base = platform(reviews=20_000, products=2000)
    planted = planted_campaign(base, accounts=20, days=days, ordinary=ordinary)
    (campaign,) = found(tmp_path, planted, base=base)
    bought = {each for each in planted["review_id"] if "-bought" in each}
    assert len(bought) == 60 and len(bought & set(campaign.review_ids)) >= 57
    assert len(set(campaign.review_ids) - bought) <= 3
    assert "lockstep" in {signal.kind for signal in campaign.signals}


def test_a_campaign_needs_products_with_a_past():
    with pytest.raises(InputError, match="longer table"):
        planted_campaign(platform(days=50))


def test_lockstep_needs_no_extreme_rating_and_no_burst(tmp_path):
    ring = batch("l", 12, ["p50", "p60", "p70"], days=60, ratings=[4])
    (campaign,) = found(tmp_path, ring)
    assert (campaign.kind, set(campaign.review_ids)) == ("lockstep", set(ring["review_id"]))
    assert campaign.reason.startswith("12 accounts rated the same 3 products alike in 56 days")


def test_products_that_always_share_their_accounts_are_no_lockstep(tmp_path):
    tourists = batch("t", 300, ["left", "right"], day=0, days=700, ratings=USUAL_RATINGS)
    assert found(tmp_path, tourists) == []


def test_one_account_that_repeats_itself_is_no_lockstep(tmp_path):
    repeats = batch("l", 6, ["p50", "p60"], ratings=[4]).with_columns(reviewer_id=pl.lit("one"))
    assert found(tmp_path, repeats) == []


def with_devices(sizes):
    """The first accounts share devices in groups of these sizes. Each other has its own."""
    shared = np.repeat(np.arange(len(sizes)), sizes)
    devices = {f"u{account}": f"shared{device}" for account, device in enumerate(shared)}
    return platform().with_columns(device=pl.col("reviewer_id").replace(devices))


def test_a_crowded_device_is_found_and_households_and_a_carrier_are_not(tmp_path):
    table = with_devices([20, *[2, 3, 4, 5] * 15, 900])
    for columns in (table.columns, ["review_id", "reviewer_id", "product_id", "device"]):
        (campaign,) = found(tmp_path, base=table.select(columns), links=DEVICES)
        on_it = table.filter(device="shared0")
        assert [(link.kind, link.id) for link in campaign.links] == [("device", "shared0")]
        assert set(campaign.review_ids) == set(on_it["review_id"])
        assert campaign.reason.startswith(f"{on_it['reviewer_id'].n_unique()} accounts share one")
        assert campaign.HasField("start") == ("time" in columns)


def test_a_kind_whose_links_thin_out_slowly_has_no_crowded_one(tmp_path):
    sizes = [size for size in range(2, 14) for _ in range(150 // size**2)]
    assert found(tmp_path, base=with_devices(sizes), links=DEVICES) == []


def test_where_crowded_links_are_usual_only_agreement_tells(tmp_path):
    offices = with_devices([25] * 60)
    ring = batch("l", 10, ["p150"], day=100, days=500).with_columns(device=pl.lit("theirs"))
    (campaign,) = found(tmp_path, ring, base=offices, links=DEVICES)
    assert campaign.kind == "shared_link" and set(campaign.review_ids) == set(ring["review_id"])


def test_signals_of_all_kinds_merge_and_strangers_do_not(tmp_path):
    ring = batch("l", 20, ["p50", "p60"]).with_columns(
        device=pl.format("d{}", pl.col("product_id"))
    )
    stranger = batch("s", 6, ["p50"], day=200, ratings=[1])
    first, second = found(tmp_path, ring, stranger, base=with_devices([1]), links=DEVICES)
    assert {signal.kind for signal in first.signals} == {"burst", "lockstep", "shared_link"}
    assert set(first.review_ids) == set(ring["review_id"]) and len(first.links) == 2
    assert set(second.review_ids) == set(stranger["review_id"]) and first.score > second.score
    assert all("this product" not in signal.reason for signal in first.signals)


def test_one_review_in_common_joins_no_strangers(tmp_path):
    ring = batch("l", 12, ["p3"], day=0, days=600, ratings=[3]).with_columns(device=pl.lit("ring"))
    burst = batch("b", 14).with_columns(device=pl.col("reviewer_id").replace("b0", "ring"))
    first, second = found(tmp_path, ring, burst, base=with_devices([1]), links=DEVICES)
    assert first.review_ids == burst["review_id"].to_list()
    assert second.review_ids == ring["review_id"].to_list()


def test_neither_blocks_nor_the_order_of_rows_change_what_is_found(tmp_path, monkeypatch):
    batches = batch("l", 12, ["p50", "p60", "p70"], days=60), batch("b", 14)
    whole = found(tmp_path, *batches)
    monkeypatch.setattr(scratch, "BLOCK", 500)
    assert found(tmp_path, *batches, base=platform().reverse()) == whole and len(whole) == 2


def test_of_a_hub_the_newest_reviews_are_searched(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "_MOST_SEARCHED", 60)
    late = batch("b", 14, ["p0"], day=701)
    (campaign,) = found(tmp_path, late, batch("old", 14, ["p0"], day=100))
    assert set(late["review_id"]) <= set(campaign.review_ids)


def test_a_far_date_and_gaps_do_no_harm(tmp_path):
    odd = batch("odd", 3).with_columns(
        time=pl.Series([None, OPENING - timedelta(days=40_000), OPENING]),
        rating=pl.Series([5.0, 5.0, None]),
    )
    (campaign,) = found(tmp_path, odd, batch("b", 14))
    assert len(campaign.review_ids) == 14
