"""Actions and open flags are the same on a live graph and in the snapshot that it becomes."""

import pytest

from graphexp.engine.decisions.actions import ACTIONS_PER_PAGE
from graphexp.engine.explainers import Explainer, LiveExplainer
from graphexp.engine.explainers.histories import Histories
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.switching import flagged_ids
from graphexp.inputs.building.folding import compact
from tests.support.decisions import Moderated, build, decided
from tests.support.live import archive_events, settle


@pytest.fixture(scope="module")
def moderated(tmp_path_factory):
    """The world, a live graph with decisions in its snapshot and since, and the next snapshot."""
    store, world = tmp_path_factory.mktemp("moderated"), Moderated(3, reviews=120)
    build(world.reviews, store, store=True)
    events = [world.event() for _ in range(160)]
    first, *_, last = world.reviews
    for kind, name in (("review", last.review_id), ("reviewer", first.reviewer_id)):
        events.append(decided(name, kind))
        world.decisions[kind, name] = events[-1].decision
    for number, event in enumerate(events):
        if event.HasField("decision"):
            event.decision.time, event.decision.by = 1e9 + number // 4, "maria"
    graph = LiveGraph(compact(store, archive_events(store, events[:82])))
    graph.apply(events[82:])
    settle(graph)
    return world, events, graph, compact(store, archive_events(store, events[82:]))


def all_actions(explainer, touching=None):
    first, has_more = Histories(explainer).actions(1, touching)
    second, has_still_more = Histories(explainer).actions(2, touching)
    assert has_more == bool(second) and not has_still_more
    return first + second


def test_actions_are_listed_newest_first_with_all_their_decisions(moderated):
    _world, events, graph, compacted = moderated
    decisions = [event.decision for event in events if event.HasField("decision")]
    times = [each.time for each in decisions]
    listed = all_actions(LiveExplainer(graph))
    assert len(listed) > ACTIONS_PER_PAGE and listed == all_actions(Explainer(compacted))
    expected = [(time, times.count(time)) for time in sorted(set(times), reverse=True)]
    assert [(each.action.time, each.size) for each in listed] == expected

    targets = [(each.kind, each.target_id) for each in decisions[::9]]
    touching = {each.time for each in decisions if (each.kind, each.target_id) in targets}
    assert all_actions(LiveExplainer(graph), targets) == [
        each for each in listed if each.action.time in touching
    ]


def test_open_flags_leave_out_what_is_decided_itself_or_by_its_account(moderated):
    world, _events, graph, compacted = moderated
    flagged = set(flagged_ids(graph))
    expected = {
        name
        for name in flagged
        if world.decisions.keys().isdisjoint(
            [("review", name), ("reviewer", world.ever[name].reviewer_id)]
        )
    }
    assert set() < expected < flagged
    for explainer in (LiveExplainer(graph), Explainer(compacted)):
        ids, total = explainer.lister().open_flags(None)
        assert (set(ids), total) == (expected, len(expected))
        assert explainer.lister().open_flags(1) == (ids[:50], total)
