import math

import numpy as np
import polars as pl
import pytest

from graphexp import FreshReview, build_reviews, datasets, explain, open_snapshot
from graphexp.errors import InputError
from tests.support.graphs import random_network

# No cycles, even with the fresh review, so a provisional belief must equal a rebuild's.
ROWS = [("a", "u", "p", 0.7), ("b", "u", "q", 0.2), ("c", "v", "r", 0.4), ("d", "w", "r", 0.9)]


def build(rows, out):
    table = pl.DataFrame(rows, ["review_id", "reviewer_id", "product_id", "prior"], orient="row")
    linked_tables = {
        f"{kind}s": table.select(pl.col(f"{kind}_id").unique()).with_columns(prior=prior)
        for kind, prior in (("reviewer", 0.3), ("product", 0.6))
    }
    return build_reviews(table, out=out, **linked_tables)


@pytest.mark.parametrize("method", ["ge-g", "ge-l", "exact"])
@pytest.mark.parametrize(
    ("reviewer", "product"), [("v", "p"), ("ü", "r"), ("u", "new"), ("x", "x")]
)
def test_on_a_tree_a_fresh_review_is_explained_as_after_a_rebuild(
    tmp_path, reviewer, product, method
):
    before = build(ROWS, tmp_path / "before")
    after = build([*ROWS, ("n", reviewer, product, 0.65)], tmp_path / "after")
    review = FreshReview(
        review_id="n",
        reviewer_id=reviewer,
        product_id=product,
        prior=0.65,
        reviewer_prior=0.3,
        product_prior=0.6,
    )
    (fresh,), (stored,) = explain(before, review, method=method), explain(after, "n", method=method)
    assert (fresh.provisional, stored.provisional) == (True, False)
    assert (fresh.target_id, fresh.features) == ("n", stored.features)
    assert fresh.belief == pytest.approx(stored.belief)
    assert fresh.trees[0].distance == pytest.approx(stored.trees[0].distance, abs=1e-12)
    for ours, theirs in zip(fresh.trees[0].nodes, stored.trees[0].nodes, strict=True):
        assert (ours.id, ours.kind, ours.degree) == (theirs.id, theirs.kind, theirs.degree)
    fresh_terms = [term.log_odds for term in fresh.attribution]
    assert fresh_terms == pytest.approx([term.log_odds for term in stored.attribution])
    assert open_snapshot(before.path).id == before.id


def test_yelpchi_reviews_left_out_are_close_to_a_rebuild(yelpchi, tmp_path):
    tables = datasets.yelpchi()
    left_out = tables.reviews.sample(200, seed=0)
    rest = tables.reviews.join(left_out, on="review_id", how="anti")
    snapshot = build_reviews(
        rest, reviewers=tables.reviewers, products=tables.products, out=tmp_path / "s"
    )
    reviewer_priors = dict(tables.reviewers.iter_rows())
    product_priors = dict(tables.products.iter_rows())
    fresh = [
        FreshReview(
            reviewer_id=row["reviewer_id"],
            product_id=row["product_id"],
            prior=row["prior"],
            reviewer_prior=reviewer_priors[row["reviewer_id"]],
            product_prior=product_priors[row["product_id"]],
        )
        for row in left_out.iter_rows(named=True)
    ]
    pairs = zip(explain(snapshot, fresh), explain(yelpchi, left_out["review_id"]), strict=True)
    gaps = [abs(provisional.log_odds - rebuilt.log_odds) for provisional, rebuilt in pairs]
    print(f"log-odds gap: median {np.median(gaps):.2g}, largest {max(gaps):.2g}")
    assert np.median(gaps) < 0.01


@pytest.mark.parametrize("wrong", [{"prior": math.nan}, {"prior": 1.5}, {"reviewer_id": ""}])
def test_a_wrong_field_is_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        FreshReview(**{"reviewer_id": "u", "product_id": "p", "prior": 0.5, **wrong})


def test_only_review_networks_take_a_fresh_review(built):
    snapshot, _, _ = built(random_network(0))
    with pytest.raises(InputError, match="can only be explained in a review network"):
        explain(snapshot, FreshReview(reviewer_id="u", product_id="p", prior=0.5))


def test_a_review_that_the_snapshot_has_by_now_is_not_its_own_evidence(tmp_path):
    snapshot = build(ROWS, tmp_path / "s")
    again = FreshReview(review_id="a", reviewer_id=" u", product_id="p\t", prior=0.7)
    assert explain(snapshot, again) == explain(snapshot.path, "a")
    with pytest.raises(InputError, match="another reviewer or product"):
        explain(snapshot, FreshReview(review_id="a", reviewer_id="v", product_id="p", prior=0.7))
