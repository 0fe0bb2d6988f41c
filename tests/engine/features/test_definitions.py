"""Whatever is in `definitions` works in builds, events, explanations and `tune`."""

import math

import numpy as np
import pytest

import graphexp
from graphexp.engine.features.definitions import FEATURES, features_of
from graphexp.engine.features.feature import BINS, LinkedFacts, ReviewFacts
from graphexp.engine.graph.shape import REVIEW_KINDS
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.overlay.baseline import stored_behaviour
from graphexp.engine.live.stored_tables import StoredTables
from graphexp.inputs.building.reviews.review_graph import ReviewGraph
from graphexp.inputs.tables.summary import Summary
from tests.support.detectors import detector, labelled_reviews
from tests.support.live import World, explanations, logged
from tests.support.networks import read_review_network

LEARNABLE = [
    (kind, feature.name)
    for kind in REVIEW_KINDS
    for feature in features_of(kind)
    if feature.is_learnable
]


def values_in(explanation):
    listed = [*explanation.prior_features, *explanation.learned_prior.features]
    return {(each.kind, each.name): each.value for each in listed}


@pytest.mark.parametrize("kind", REVIEW_KINDS)
def test_a_build_gives_what_the_definition_gives_as_plain_python(kind, tmp_path):
    snapshot = World(0, reviews=200, computed=True).build(tmp_path)
    behaviour = stored_behaviour(snapshot, StoredTables(snapshot))
    (reviewers, products), ratings, days = (
        behaviour.linked.values(),
        behaviour.ratings,
        behaviour.days,
    )
    means = np.array([ratings[products == product].mean() for product in products])

    def facts_of(node):
        if kind == "review":
            first_day = days[products == products[node]].min()
            count = (reviewers == reviewers[node]).sum()
            return ReviewFacts(ratings[node], days[node], means[node], first_day, count)
        own = behaviour.linked[kind] == node
        bins = np.zeros(BINS, np.int64)
        return LinkedFacts(own.sum(), ratings[own], means[own], np.sort(days[own]), bins)

    built = behaviour.features(kind)
    assert list(built) == [feature.name for feature in features_of(kind)]
    for name, values in built.items():
        plain = [float(FEATURES[name].compute(facts_of(node))) for node in range(len(values))]
        assert values.tolist() == pytest.approx(plain, abs=1e-6), name


@pytest.mark.parametrize("learned", [False, True])
def test_an_event_and_a_build_explain_a_review_by_the_same_values(learned, tmp_path):
    options = {"detector": detector(LEARNABLE)} if learned else {}
    world = World(1, reviews=60, reviewers=8, products=12, computed=True)
    graph = LiveGraph(world.build(tmp_path / "first", **options))
    review = world.new_review(reviewer_id="u0", product_id="p0")
    graph.apply(logged([review]))
    (live,) = explanations(graph, [review.review_id])
    (built,) = graphexp.explain(world.build(tmp_path / "next", **options), review.review_id)
    suspicious = [
        (kind, each.name) for kind in REVIEW_KINDS for each in features_of(kind) if each.suspicious
    ]
    assert set(values_in(live)) == set(LEARNABLE if learned else suspicious)
    assert values_in(live) == pytest.approx(values_in(built), abs=1e-6)
    assert not any(map(math.isnan, values_in(live).values()))


def test_tune_may_learn_from_each_learnable_feature():
    network, _ = read_review_network(labelled_reviews(200))
    graph = ReviewGraph(network.tables, network.shape.links, None, Summary())
    learnable = graph.evidence().learnable
    assert [(kind, name) for kind in learnable for name in learnable[kind]] == LEARNABLE
