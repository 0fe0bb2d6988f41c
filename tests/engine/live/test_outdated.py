"""Features that wait for a compaction are not passed off as current."""

import pytest

import graphexp
from graphexp import FreshReview
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.overlay.arrival import MOST_REVIEWS_OF_OTHERS, MOST_REVIEWS_OF_REVIEWER
from graphexp.outputs.pages.render import explanation_page
from graphexp.outputs.terminal.explanation import explanation_text
from tests.support.detectors import STEADY_FEATURES, detector
from tests.support.live import World, explanations, logged, settle

STEADY = {name for _, name in STEADY_FEATURES}


@pytest.fixture(params=[{}, {"detector": detector(STEADY_FEATURES)}], ids=["computed", "learned"])
def options(request):
    return request.param


def world_with_hubs():
    """The account "busy" and the product "large" are over their limits. "edge" is at its limit."""
    world = World(0, reviews=0, computed=True)
    for number in range(MOST_REVIEWS_OF_REVIEWER + 1):
        world.new_review(reviewer_id="busy", product_id=f"own{number}")
    for product, count in (("large", 40), ("edge", MOST_REVIEWS_OF_OTHERS), ("small", 3)):
        for number in range(count):
            ids = {"review_id": f"{product}{number}", "reviewer_id": f"a{number}"}
            world.new_review(**ids, product_id=product)
    return world


def values_of(explanation, kind):
    features = [*explanation.prior_features, *explanation.learned_prior.features]
    return {each.name: each.value for each in features if each.kind == kind and each.name in STEADY}


def test_features_are_marked_exactly_where_they_differ_from_a_rebuilds(tmp_path, options):
    world = world_with_hubs()
    graph = LiveGraph(world.build(tmp_path / "before", **options))
    graph.apply(logged([world.new_review(reviewer_id="a0", product_id="small")]))
    assert not any(each.outdated_features for each in explanations(graph, world.reviews))

    events = [
        world.new_review(reviewer_id="busy", product_id="edge"),
        world.new_review(reviewer_id="new", product_id="large"),
        world.removal("large5"),  # So its number of reviews is the snapshot's again.
        *(world.new_review(reviewer_id=f"b{n}", product_id="young") for n in range(20)),
    ]
    graph.apply(logged(events))
    settle(graph)
    rebuilt = graphexp.explain(world.build(tmp_path / "after", **options), world.reviews)
    marked = set()
    for live, fresh in zip(explanations(graph, world.reviews), rebuilt, strict=True):
        for kind in ("reviewer", "product"):
            differs = values_of(live, kind) != pytest.approx(values_of(fresh, kind), abs=1e-6)
            assert differs == (kind in live.outdated_features)
        marked |= {term.id for term in live.attribution if term.kind in live.outdated_features}
    assert marked == {"busy", "edge", "large", "young"}
    products = explanations(graph, ["large", "small"], kind="product")
    assert [each.outdated_features for each in products] == [["product"], []]


def test_the_terminal_and_the_page_say_whose_features_are_out_of_date(tmp_path, options):
    world = world_with_hubs()
    graph = LiveGraph(world.build(tmp_path / "snapshot", **options))
    graph.apply(logged([world.new_review(reviewer_id="new", product_id="large")]))
    info = graph.snapshot.info()
    for explanation in explanations(graph, ["large0", "small0"]):
        text = explanation_text(explanation, info, color=False, width=200)
        for shown in (text, explanation_page([explanation], info).replace("&#39;", "'")):
            is_said = "The product's features are out of date" in shown
            assert is_said == (explanation.target_id == "large0")


def test_a_fresh_review_is_missing_from_the_features_that_do_not_follow_it(tmp_path):
    snapshot = world_with_hubs().build(tmp_path / "snapshot")
    fresh = [
        FreshReview(reviewer_id="a0", product_id="large", prior=0.4),
        FreshReview(reviewer_id="a0", product_id="large", rating=3, time=1.7e9),
        FreshReview(reviewer_id="new", product_id="new", prior=0.4),
    ]
    marks = [each.outdated_features for each in graphexp.explain(snapshot, fresh)]
    assert marks == [["product"], ["product"], []]
