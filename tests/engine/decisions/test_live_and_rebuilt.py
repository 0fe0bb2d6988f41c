"""With links, decisions, withdrawals and expiries, a live graph is what a rebuild would make."""

import gc
import weakref

import numpy as np
import pytest

from graphexp.engine.detector.detector import SPEAGLE, Detector, epsilon_potential
from graphexp.engine.live.graph import LiveGraph
from graphexp.inputs.building.folding import compact
from graphexp.inputs.building.history.earlier_build import Base
from graphexp.inputs.building.review_network import review_network
from graphexp.inputs.tables.summary import Summary
from tests.support.decisions import (
    LINKS,
    WITH_LINKS,
    Moderated,
    arrived,
    build,
    decided,
    reinstated,
    removed,
    review,
)
from tests.support.live import (
    after_changes,
    archive_events,
    explanations,
    flagged_in,
    ids_of,
    live_log_odds,
    log_odds,
    settle,
)
from tests.support.plain import Plain, stored_messages

# On so small a graph, SpEagle's own potentials have several fixed points.
PLAIN = Detector(
    potentials={"reviewer": epsilon_potential(0.2), "product": epsilon_potential(0.45)}
)


def priors_in(snapshot):
    return {
        (kind, node_id): snapshot.priors[node, 1]
        for kind in snapshot.kinds
        for node_id, node in zip(ids_of(snapshot, kind), snapshot.nodes_of(kind), strict=True)
    }


def live_priors(graph, targets):
    searchable, rows = graph.rows_of([graph.find(node_id, kind) for kind, node_id in targets])
    return dict(zip(targets, searchable.priors[rows, 1], strict=True))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("detector", "links"), [(WITH_LINKS, LINKS), (PLAIN, ())])
def test_a_live_graph_equals_its_rebuild_and_a_plain_model(tmp_path, seed, detector, links):
    world = Moderated(seed, links)
    snapshot = build(world.reviews, tmp_path, detector, store=True)
    for _ in range(3):
        graph, flagged, events = LiveGraph(snapshot), flagged_in(snapshot), []
        for _ in range(50):
            events.append(world.event())
            flagged = after_changes(flagged, graph.apply(events[-1:]).changes)
            expected = world.priors(snapshot.detector)
            assert live_priors(graph, expected) == pytest.approx(expected, rel=1e-9)
        position = archive_events(tmp_path, events)
        flagged = after_changes(flagged, settle(graph))
        threshold, detector_before = snapshot.threshold, snapshot.detector
        snapshot = compact(tmp_path, position)
        assert priors_in(snapshot) == pytest.approx(world.priors(detector_before), rel=1e-9)
        for kind in snapshot.kinds:
            rebuilt = log_odds(snapshot, kind)
            assert live_log_odds(graph, list(rebuilt), kind) == pytest.approx(rebuilt, abs=1e-5)
        assert flagged == flagged_in(snapshot, threshold)
        assert snapshot.info().decisions == len(world.decisions)


def test_a_build_from_the_final_tables_has_the_live_graphs_beliefs(tmp_path):
    world = Moderated(5, reviews=100)
    graph = LiveGraph(build(world.reviews, tmp_path / "first"))
    events = [world.event() for _ in range(120)]
    graph.apply(events + [reinstated(world.ever[name]) for name in sorted(world.gone)])
    settle(graph)
    decisions = [decided(each.target_id, each.kind, each.spam) for each in world.decisions.values()]
    rebuilt = log_odds(build(list(world.ever.values()), tmp_path / "anew", decisions=decisions))
    assert live_log_odds(graph, list(rebuilt)) == pytest.approx(rebuilt, abs=1e-5)


def test_bp_and_the_three_searches_agree_with_the_plain_implementation(tmp_path):
    world = Moderated(2, reviews=12)
    graph = LiveGraph(build(world.reviews, tmp_path, store=True))
    events = [world.event() for _ in range(25)]
    graph.apply(events)
    settle(graph)
    rebuilt = compact(tmp_path, archive_events(tmp_path, events))
    assert {0, 1} <= set(rebuilt.priors[rebuilt.nodes_of("device").start :, 1])
    network = review_network(Base.of(rebuilt).tables, rebuilt.detector, None, Summary())
    plain, ids = Plain(network).follow_tie_order(rebuilt), ids_of(rebuilt)
    messages = stored_messages(rebuilt)
    for pair, updated in plain.update(messages).items():
        assert updated == pytest.approx(messages[pair], abs=1e-8)
    undecided = [node for node in range(len(ids)) if 0 < rebuilt.priors[node, 1] < 1]
    assert len(undecided) > 10
    for node in undecided:
        goal = rebuilt.log_beliefs[node]
        local_tree = plain.local_search(goal, messages, node, 4, 1, "chain")[0]
        for method, beam, expected in (
            ("ge-g", 3, plain.best_without_idle_leaves(goal, node, 4, 3)),
            ("ge-l", 1, plain.distance(goal, node, local_tree)),
            ("exact", 1, min(plain.best_by_size(goal, node, 4))),
        ):
            (answer,) = explanations(graph, [ids[node]], method=method, size=4, beam=beam)
            assert answer.trees[0].distance == pytest.approx(expected, abs=1e-6)


def test_batches_and_fresh_reviews_change_nothing(tmp_path):
    world = Moderated(7)
    snapshot = build(world.reviews, tmp_path / "snapshot")
    events = [world.event() for _ in range(150)]
    whole, tried = LiveGraph(snapshot), LiveGraph(snapshot)
    changes, one_by_one = whole.apply(events).changes, []
    for number, event in enumerate(events):
        with tried.trying(review("fresh", f"u{number % 50}", device=f"device{number % 11}")):
            pass
        one_by_one += tried.apply([event]).changes
    assert one_by_one == changes
    ids = [each.review_id for each in world.reviews]
    assert explanations(tried, ids) == explanations(whole, ids)


def test_removing_decided_spam_leaves_its_account_as_suspicious(tmp_path):
    reviews = [review(f"r{n}", f"u{n // 2}", f"p{n}") for n in range(20)]
    graph = LiveGraph(build(reviews, tmp_path, SPEAGLE, store=True))
    events = [decided("r0"), removed("r0")]
    beliefs = [live_log_odds(graph, ["r1"])["r1"]]
    for event in events:
        graph.apply([event])
        beliefs.append(live_log_odds(graph, ["r1"])["r1"])
    beliefs.append(log_odds(compact(tmp_path, archive_events(tmp_path, events)))["r1"])
    assert beliefs[0] < 0 < beliefs[1]
    assert np.ptp(beliefs[1:]) < 1e-6


def test_under_speagle_no_number_of_other_reviews_outvotes_a_decision_for_spam(tmp_path):
    graph = LiveGraph(build([review("r0", "u")], tmp_path, SPEAGLE))
    graph.apply([decided("r0")])
    for number in range(1, 12):
        graph.apply([arrived(review(f"r{number}", "u", f"p{number}"))])
        (answer,) = explanations(graph, [f"r{number}"])
        assert answer.belief[1] > 0.5
        if number < 3:  # BP is enough, so the tree can show the decided review itself.
            assert "r0" in [node.id for node in answer.trees[0].nodes]
    graph.apply([decided("r0", spam=None)])
    assert explanations(graph, ["r1"])[0].belief[1] < 0.01


def test_a_graph_that_has_served_is_freed_without_the_garbage_collector(tmp_path):
    world = Moderated(0)
    graph = LiveGraph(build(world.reviews, tmp_path / "snapshot"))
    graph.apply([world.event() for _ in range(30)])
    explanations(graph, [world.reviews[0].review_id])
    parts = [weakref.ref(each) for each in (graph, graph.standings, graph.registry)]
    gc.disable()
    try:
        del graph
        assert [part() for part in parts] == [None] * 3
    finally:
        gc.enable()
