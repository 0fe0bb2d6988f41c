"""The live graph against full rebuilds, on small seeded networks."""

from dataclasses import replace

import pytest

import graphexp
from graphexp import FreshReview, NewReview, Removal
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.overlay import apply, memory
from graphexp.engine.live.switching import flagged_ids
from tests.support.live import (
    TIPPING_REVIEW,
    World,
    after_changes,
    even_hub,
    explanations,
    flagged_in,
    ids_of,
    live_log_odds,
    log_odds,
    logged,
    settle,
)

KINDS = ("review", "reviewer", "product")
SEARCHES = (
    {},
    {"prune": 0.5, "size": 6},
    {"method": "ge-l"},
    {"method": "exact", "size": 4},
)
# With SpEagle's potentials, a small network with many cycles can have several fixed points.
WEAK = {"reviewer_epsilon": 0.35, "product_epsilon": 0.45}
LOPSIDED = {
    "potentials": {"reviewer": [[0.7, 0.3], [0.45, 0.55]], "product": [[0.5, 0.5], [0.4, 0.6]]}
}


def sparse_world(seed, **options):
    return World(seed, reviews=150, reviewers=150, products=3, **options)


@pytest.mark.parametrize("seed", range(8))
def test_every_belief_is_that_of_a_rebuild(seed, tmp_path):
    world, potentials = (World(seed), WEAK) if seed % 2 else (sparse_world(seed), {})
    if seed % 4 == 3:
        potentials = LOPSIDED
    graph = LiveGraph(world.build(tmp_path / "first", **potentials))
    for count in (1, 10, 120):
        graph.apply(logged(world.events(count)))
        settle(graph)
        rebuilt = world.build(tmp_path / "rebuilt", **potentials)
        for kind in KINDS:
            expected = log_odds(rebuilt, kind)
            assert live_log_odds(graph, list(expected), kind) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("field", ["prior", "reviewer_prior", "product_prior"])
@pytest.mark.parametrize("certainty", [0.0, 1.0])
def test_a_certain_prior_gives_the_beliefs_of_a_rebuild(field, certainty, tmp_path):
    world = World(0)
    world.reviewer_priors["new"] = world.product_priors["new"] = 0.5
    graph = LiveGraph(world.build(tmp_path / "first", **WEAK))
    if field != "prior":
        getattr(world, f"{field}s")["new"] = certainty
    for reviewer_id, product_id in (("new", "p0"), ("u0", "new"), ("new", "new")):
        review = world.new_review(reviewer_id=reviewer_id, product_id=product_id)
        if field == "prior":
            review = world.reviews[review.review_id] = replace(review, prior=certainty)
        graph.apply(logged([review]))
    rebuilt = world.build(tmp_path / "rebuilt", **WEAK)
    ids = list(world.reviews)
    for live, full in zip(explanations(graph, ids), graphexp.explain(rebuilt, ids), strict=True):
        assert live.belief == pytest.approx(full.belief, abs=1e-7)


@pytest.mark.parametrize("search", SEARCHES, ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_every_search_and_the_attribution_see_the_live_graph(seed, search, tmp_path):
    world = World(seed)
    graph = LiveGraph(world.build(tmp_path / "first", **WEAK))
    for _ in range(4):  # Searching in between makes the lists be mended several times.
        graph.apply(logged(world.events(30)))
        explanations(graph, list(world.reviews)[:3])
    settle(graph)
    rebuilt = world.build(tmp_path / "rebuilt", **WEAK)
    for kind in KINDS:
        ids = ids_of(rebuilt, kind)
        expected = graphexp.explain(rebuilt, ids, kind=kind, threshold=0.5, **search)
        for live, full in zip(explanations(graph, ids, kind, **search), expected, strict=True):
            assert live.belief == pytest.approx(full.belief, abs=1e-6)
            assert live.trees[0].distance == pytest.approx(full.trees[0].distance, abs=1e-6)
            terms = {term.id: term.log_odds for term in live.attribution}
            full_terms = {term.id: term.log_odds for term in full.attribution}
            assert terms == pytest.approx(full_terms, abs=1e-6)
            assert live.trees[0].nodes[0].degree == full.trees[0].nodes[0].degree


@pytest.mark.parametrize("computed", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_batches_searches_and_fresh_reviews_leave_no_trace(seed, computed, tmp_path):
    world = World(seed, computed=computed)
    snapshot = world.build(tmp_path / "first")
    events = logged(world.events(200))
    at_once, one_by_one = LiveGraph(snapshot), LiveGraph(snapshot)
    all_changes, changes = at_once.apply(events).changes, []
    for event in events:
        changes += one_by_one.apply([event]).changes
        fresh = FreshReview(reviewer_id=f"u{world.rng.randrange(90)}", product_id="p1", prior=0.9)
        assert explanations(one_by_one, [fresh], size=2)[0].provisional
    assert changes == all_changes
    ids = list(world.reviews)
    assert explanations(one_by_one, ids) == explanations(at_once, ids)


@pytest.mark.parametrize("computed", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_changes_lead_from_the_first_verdicts_to_the_last(seed, computed, tmp_path):
    world = World(seed, computed=computed)
    graph = LiveGraph(world.build(tmp_path / "first"))
    changes = graph.apply(logged(world.events(300))).changes
    answers = explanations(graph, list(world.reviews), size=1)
    flagged = {answer.target_id for answer in answers if answer.verdict.flagged}
    assert after_changes(flagged_in(graph.snapshot), changes) == flagged == set(flagged_ids(graph))
    assert changes


def test_a_burst_from_a_new_account_flags_its_earlier_reviews_and_names_the_cause(tmp_path):
    graph = LiveGraph(sparse_world(0).build(tmp_path / "first"))
    account = {"reviewer_id": "new", "reviewer_prior": graph.snapshot.threshold / 100}
    burst = [
        NewReview(review_id=f"b{n}", product_id=f"q{n}", prior=0.75, **account) for n in range(30)
    ]
    changes = graph.apply(logged(burst)).changes
    (first,) = [change for change in changes if change.review_id == "b0"]
    assert first.flagged and first.position > 1
    assert (first.cause_id, first.cause) == (f"b{first.position - 1}", "review")
    assert explanations(graph, ["b29"])[0].belief[1] > 0.99999

    changes = graph.apply(logged([Removal(review_id=f"b{n}") for n in range(1, 30)])).changes
    (first,) = [change for change in changes if change.review_id == "b0"]
    assert (first.flagged, first.cause) == (False, "removal")
    assert "was removed" in explanations(graph, ["b1"])[0].error.message
    assert "no review left" in explanations(graph, ["q1"], "product")[0].error.message


def test_one_event_at_an_even_hub_is_bounded_and_answers_are_marked_until_it_is_done(tmp_path):
    graph = LiveGraph(even_hub(tmp_path / "first"))
    (outcome,) = graph.apply(logged([TIPPING_REVIEW])).outcomes
    assert outcome["steps"] == apply.STEPS_PER_EVENT < graph.snapshot.kinds["review"]
    assert explanations(graph, ["r5"])[0].unsettled

    settle(graph)
    assert not explanations(graph, ["r5"])[0].unsettled
    added = {"review_id": ["new"], "reviewer_id": ["u0"], "product_id": ["other"], "prior": [0.9]}
    expected = log_odds(graphexp.build_reviews(added, base=graph.snapshot, out=tmp_path / "next"))
    assert live_log_odds(graph, list(expected)) == pytest.approx(expected, abs=1e-5)


def test_the_overlay_grows_past_its_first_size(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_FIRST_SLOTS", 64)
    world = World(0, reviews=2000, reviewers=60_000, products=4)
    graph = LiveGraph(world.build(tmp_path / "first"))
    for _ in range(4):
        graph.apply(logged([world.new_review() for _ in range(6000)]))
        assert explanations(graph, [next(reversed(world.reviews))])[0].trees
    settle(graph)
    assert len(graph.memory.overlay.records) > memory._FIRST_RECORDS
    expected = log_odds(world.build(tmp_path / "rebuilt"))
    assert live_log_odds(graph, list(expected)) == pytest.approx(expected, abs=1e-5)
