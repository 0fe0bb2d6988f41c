"""Priors that are computed as a review arrives."""

from dataclasses import asdict

import pytest

import graphexp
from graphexp import FreshReview
from graphexp.engine.live.graph import LiveGraph
from graphexp.errors import InputError
from tests.support.live import World, explanations, logged


def prior_of(explanation):
    return explanation.trees[0].nodes[0].prior[1]


def features_of(explanation, kinds=("review", "reviewer")):
    listed = explanation.prior_features
    return {(item.kind, item.name): item.value for item in listed if item.kind in kinds}


@pytest.mark.parametrize("seed", range(6))
def test_a_new_review_and_its_reviewer_have_the_features_of_a_rebuild(seed, tmp_path):
    world = World(seed, reviews=800, reviewers=400, computed=True)
    graph = LiveGraph(world.build(tmp_path / "first"))
    for _ in range(3):
        graph.apply(logged(world.events(5)))
        review = world.new_review()
        graph.apply(logged([review]))
        (live,) = explanations(graph, [review.review_id])
        (full,) = graphexp.explain(world.build(tmp_path / "rebuilt"), review.review_id)
        assert len(features_of(full)) == 12
        assert features_of(live) == pytest.approx(features_of(full), abs=1e-6)
        # The scale is the snapshot's, which has a few reviews fewer.
        assert prior_of(live) == pytest.approx(prior_of(full), abs=0.02)


def test_an_only_review_stops_being_one_and_becomes_one_again(tmp_path):
    world = World(0, reviews=300, reviewers=300, computed=True)
    graph = LiveGraph(world.build(tmp_path / "first"))
    first, second = (world.new_review(reviewer_id="new") for _ in range(2))
    seen = []
    for event in (first, second, graphexp.Removal(review_id=second.review_id)):
        graph.apply(logged([event]))
        (explanation,) = explanations(graph, [first.review_id])
        seen.append((features_of(explanation)["review", "sole_review"], prior_of(explanation)))
    assert [is_sole for is_sole, _ in seen] == [1, 0, 1]
    assert seen[0] == seen[2] and seen[1][1] < seen[0][1]


@pytest.mark.parametrize("reviewer_id", ["u1", "new"])
def test_a_fresh_review_gets_the_answer_that_ingesting_it_would(reviewer_id, tmp_path):
    world = World(0, reviews=300, reviewers=200, computed=True)
    snapshot = world.build(tmp_path / "first")
    review, graph = world.new_review(reviewer_id=reviewer_id), LiveGraph(snapshot)
    fresh = FreshReview(**asdict(review))
    answers = [*graphexp.explain(snapshot, fresh), *explanations(graph, [fresh])]
    graph.apply(logged([review]))
    (ingested,) = explanations(graph, [review.review_id])
    assert explanations(graph, [fresh]) == [ingested]
    ingested.provisional, ingested.position = True, 0
    assert answers == [ingested, ingested]


def test_a_prior_that_cannot_be_computed_is_refused_with_what_to_give(tmp_path):
    given = World(0).build(tmp_path / "given")
    computed = World(0, computed=True).build(tmp_path / "computed")
    for snapshot, fields, message in (
        (given, {"rating": 5, "time": "2020-01-01"}, "no ratings or times.*Give a prior"),
        (computed, {"rating": 5}, "no prior and no time"),
        (computed, {"rating": 9, "time": "2020-01-01"}, "ratings run from 1 to 5"),
    ):
        with pytest.raises(InputError, match=message):
            graphexp.explain(snapshot, FreshReview(reviewer_id="u", product_id="p", **fields))
