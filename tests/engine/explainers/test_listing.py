"""The lists of a reviewer's or a product's reviews, against explaining each review."""

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp.engine.explainers import Explainer, LiveExplainer
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.snapshot import drafting
from graphexp.engine.snapshot.review_lists import REVIEWS_PER_PAGE, ReviewList, places_on_page
from tests.support.detectors import detector, labelled_reviews
from tests.support.live import World, explanations, logged


def all_pages(explainer, node_id, kind):
    def page_of(number):
        sent = explainer.lister().reviews_of(node_id, kind, number).to_bytes()
        return ReviewList.from_bytes(sent).completed(explainer.snapshot)

    first = page_of(1)
    pages = map(page_of, range(2, first.last_page + 2))
    return first, [review for page in (first, *pages) for review in page.reviews]


@pytest.mark.parametrize("options", [{}, {"detector": detector()}], ids=["one rule", "by group"])
def test_a_live_list_has_each_present_review_as_it_is_explained(options, tmp_path):
    world = World(1, reviews=200, reviewers=150, products=2)
    graph = LiveGraph(world.build(tmp_path, **options))
    sent = world.events(200)
    graph.apply(logged(sent))
    explained = {each.target_id: each for each in explanations(graph, list(world.reviews))}
    labels = {event.review_id: event.spam for event in sent if isinstance(event, graphexp.Label)}
    for kind in ("reviewer", "product"):
        owners = {key: getattr(review, f"{kind}_id") for key, review in world.reviews.items()}
        for owner in set(owners.values()):
            first, listed = all_pages(LiveExplainer(graph), owner, kind)
            own = sorted(key for key in owners if owners[key] == owner)
            assert sorted(review.review_id for review in listed) == own
            assert (first.total, first.flagged) == (len(own), sum(each.flagged for each in listed))
            assert listed == sorted(listed, key=lambda review: -review.log_belief)
            for review in listed:
                why, given = explained[review.review_id], world.reviews[review.review_id]
                assert review[1:7] == (
                    given.reviewer_id,
                    given.product_id,
                    why.features.reviewer_degree,
                    why.log_belief[1],
                    why.verdict.flagged,
                    {True: "spam", False: "genuine", None: ""}[labels.get(review.review_id)],
                )


def test_a_frozen_list_has_the_tables_labels_and_its_own_detectors_verdicts(tmp_path):
    table = labelled_reviews(600)
    table = table.with_columns(flagged=table["noise"] == 1)
    snapshot, product = graphexp.build_reviews(table, out=tmp_path), table["product_id"][0]
    _, listed = all_pages(Explainer(snapshot), product, "product")
    expected = table.filter(product_id=product).select("review_id", "flagged", "label")
    assert {(each.review_id, each.flagged, each.label) for each in listed} == set(expected.rows())


def test_cells_come_in_the_order_asked_from_any_row_group_with_their_gaps(tmp_path, monkeypatch):
    monkeypatch.setattr(drafting, "_ROW_GROUP", 64)
    has_cells = pl.int_range(pl.len()) % 5 > 0
    table = labelled_reviews(300).with_columns(pl.when(has_cells).then(pl.col("rating", "time")))
    snapshot = graphexp.build_reviews(table.with_columns(prior=0.1), out=tmp_path)
    rows = np.random.default_rng(0).integers(300, size=200)
    expected = snapshot.table("reviews", ["rating", "time"])[rows]
    cells = snapshot.cells("reviews", expected.columns)
    assert pl.DataFrame(cells.table(rows)).equals(expected) and expected["time"].has_nulls()
    for column in expected.with_columns(pl.col("time").dt.epoch("s")):
        np.testing.assert_array_equal(snapshot.review_numbers(column.name, rows), column)
        np.testing.assert_array_equal(snapshot.hold_review_numbers(column.name)[rows], column)


@pytest.mark.parametrize(("count", "distinct"), [(0, 1), (50, 50), (171, 3), (20_000, 900)])
def test_the_pages_are_those_of_a_stable_sort(count, distinct):
    scores = np.random.default_rng(count).integers(distinct, size=count).astype(float)
    in_order = np.argsort(-scores, kind="stable")
    for page in (1, 2, 4, 5, 400, 401):
        expected = in_order[(page - 1) * REVIEWS_PER_PAGE : page * REVIEWS_PER_PAGE]
        assert places_on_page(scores, page).tolist() == expected.tolist()
