import numpy as np
import polars as pl
import pytest

from graphexp import datasets
from graphexp.errors import InputError
from graphexp.inputs.building import build_graph, build_reviews, summary_of

ROWS = pl.DataFrame({"id": ["a", "b"], "user": ["u", "v"], "item": "p", "prior": [0.1, 0.2]})


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("with_ids", [False, True])
def test_adding_reviews_equals_a_full_rebuild(raw, with_ids, tmp_path):
    tables = datasets.synthetic(
        reviews=3000, reviewers=1400, products=30, raw=raw, blind_spot=False
    )
    rows = tables.reviews.with_columns(votes=pl.int_range(3000) % 7)
    rows = rows if with_ids else rows.drop("review_id")
    settings = {"product_epsilon": 0.2, "tolerance": 1e-11}
    if not raw:
        settings |= {"reviewers": tables.reviewers, "products": tables.products}
    full = build_reviews(rows, out=tmp_path / "full", **settings)
    build_reviews(rows.head(2500), out=tmp_path / "out", **settings)
    grown = build_reviews(rows.tail(600), base=tmp_path / "out", out=tmp_path / "out")

    assert grown.table("reviews").equals(full.table("reviews"))
    for name in ("priors", "labels", "flagged"):
        np.testing.assert_array_equal(getattr(grown, name), getattr(full, name))
    np.testing.assert_allclose(grown.log_beliefs, full.log_beliefs, atol=1e-8)
    summary = summary_of(grown)
    assert (summary.counts["added reviews"], summary.rules["repeated_review_ids"]) == (500, 100)


def test_bp_starts_from_the_messages_of_the_base(reviews, tmp_path):
    assert build_reviews(base=reviews, out=tmp_path).info().sweeps < reviews.info().sweeps


def test_the_way_to_read_the_exports_carries_over(tmp_path):
    def day(name):
        return {"who": [name], "item": ["p"], "date": ["3/4/2021"]}

    base = build_reviews(day("u"), out=tmp_path, columns={"reviewer": "who"}, date_order="dmy")
    grown = build_reviews(day("v"), base=base, out=tmp_path)
    assert grown.table("reviews")["time"].dt.month().to_list() == [4, 4]
    assert "carried over: columns, date_order, potentials" in summary_of(grown).notes[0]


def test_labels_and_priors_may_arrive_later(tmp_path):
    base = build_reviews(ROWS, reviewers={"id": ["u", "v"], "prior": [0.3, 0.4]}, out=tmp_path)
    later = {
        "labels": {"review_id": ["b"], "label": [1]},
        "reviewers": {"id": ["v"], "prior": [0.9]},
    }
    grown = build_reviews(base=base, out=tmp_path, **later)
    assert grown.labels[:2].tolist() == [-1, 1]
    assert grown.priors[2:4, 1].tolist() == [0.3, 0.9]
    assert summary_of(grown).rules["replaced_priors"] == 1


def test_a_review_that_contradicts_the_base_stops_until_a_flag_chooses(tmp_path):
    base, changed = build_reviews(ROWS, out=tmp_path), ROWS.tail(1).with_columns(prior=0.7)
    with pytest.raises(InputError, match=r"'0.2'.* base .*'0.7'.* row 1"):
        build_reviews(changed, base=base, out=tmp_path)
    assert build_reviews(changed, base=base, out=tmp_path, repeats="last").priors[1, 1] == 0.7


def test_new_reviews_without_the_priors_that_the_base_has_are_refused(tmp_path):
    base = build_reviews(ROWS, out=tmp_path)
    with pytest.raises(InputError, match=r"both .* prior column"):
        build_reviews({"user": ["w"], "item": ["p"]}, base=base, out=tmp_path)


def test_only_a_review_network_can_be_a_base(tmp_path):
    graph = build_graph({"source": [1], "target": [2]}, out=tmp_path)
    with pytest.raises(InputError, match="not a review network"):
        build_reviews(ROWS, base=graph, out=tmp_path)
