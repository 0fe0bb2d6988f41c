import sys

import numpy as np
import polars as pl
import pytest

from graphexp import datasets
from graphexp.errors import GraphExpError, InputError
from graphexp.inputs.building import build_reviews

SIZE = {"reviews": 40_000, "reviewers": 17_000, "products": 300}


@pytest.mark.skipif(not datasets.has_yelpchi(), reason="the demo extra is not installed")
def test_yelpchi_equals_the_public_tables_and_runs_no_code_of_its_package(shared_data):
    for name, table in datasets.yelpchi()._asdict().items():
        assert table.equals(pl.read_csv(shared_data / f"yelpchi/{name}.csv", schema=table.schema))
    assert "UGFraud" not in sys.modules


def test_without_the_extra_yelpchi_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "UGFraud", None)
    assert not datasets.has_yelpchi()
    with pytest.raises(GraphExpError, match=r"'\.\[demo\]"):
        datasets.yelpchi()


@pytest.mark.parametrize("counts", [(1, 1, 1), (50, 2, 3), (30, 30, 30), (5000, 2000, 40)])
def test_the_counts_are_exact(counts):
    tables = datasets.synthetic(**dict(zip(SIZE, counts, strict=True)))
    assert tuple(tables.reviews[:, column].n_unique() for column in range(3)) == counts
    assert tuple(map(len, tables)) == counts


def test_counts_that_cannot_be_met_are_refused():
    with pytest.raises(InputError, match="cannot cover"):
        datasets.synthetic(reviews=5, reviewers=6, products=1)


def test_the_seed_decides_the_tables():
    first, again, other = (datasets.synthetic(**SIZE, seed=seed).reviews for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_degrees_are_heavy_tailed():
    reviews = datasets.synthetic(**SIZE).reviews
    reviewers, products = (
        reviews[f"{kind}_id"].unique_counts() for kind in ("reviewer", "product")
    )
    assert (reviewers == 1).mean() > 0.55
    assert reviewers.max() > 30 * reviewers.mean()
    assert products.max() > 10 * products.median()


def test_raw_tables_have_behaviour_in_place_of_priors():
    tables = datasets.synthetic(**SIZE, raw=True)
    assert {"rating", "date"} < set(tables.reviews.columns)
    assert not any("prior" in table for table in tables)


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("blind_spot", [True, False])
def test_prolific_spam_is_missed_only_with_the_blind_spot(blind_spot, raw, tmp_path):
    tables = datasets.synthetic(**SIZE, blind_spot=blind_spot, raw=raw)
    snapshot = build_reviews(**tables._asdict(), out=tmp_path / "out")
    count = SIZE["reviews"]
    flagged = (
        snapshot.beliefs()[:count, 1] >= snapshot.threshold if blind_spot else snapshot.flagged
    )
    degree = snapshot.table("reviews").select(pl.len().over("reviewer_id")).to_numpy()[:, 0]
    spam = snapshot.labels[:count] == 1
    assert (spam & (degree > 5)).sum() > 200
    rise = np.mean(~flagged[spam & (degree > 5)]) - np.mean(~flagged[spam & (degree == 1)])
    assert rise > 0.3 if blind_spot else abs(rise) < 0.05


def test_a_planted_ring_adds_ordinary_reviews_that_share_devices():
    reviews = datasets.synthetic(reviews=200, reviewers=100, products=5, raw=True).reviews
    table = datasets.with_planted_ring(reviews, accounts=4, devices=2)
    ring = table[200:]
    assert table[:200].drop("device").equals(reviews) and table["review_id"].is_unique().all()
    assert (len(ring), ring["reviewer_id"].n_unique(), ring["device"].n_unique()) == (12, 4, 2)
    copied = ["product_id", "rating", "date"]
    assert ring.join(reviews.filter(label="genuine"), copied, how="anti").is_empty()
