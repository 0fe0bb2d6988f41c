"""A preview is what ingesting then does, and leaves the graph as it was."""

import random

import pytest

from graphexp.engine.detector.centring import centred, with_links
from graphexp.engine.detector.detector import SPEAGLE
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.previews import preview
from graphexp.engine.live.switching import flagged_ids
from tests.support.decisions import LINKS, WITH_LINKS, Moderated, build, decided, review
from tests.support.live import even_hub, explanations, settle


def contents(graph):
    """The overlay's bytes, and what the standings hold."""
    graph.memory.searchable_graph()
    overlay, standings = graph.memory.overlay, graph.standings
    arrays = overlay.state, graph.memory.records, overlay.edges[: len(graph.memory.records)]
    rows = overlay.changed_rows[overlay.changed_rows != 0]
    unused = overlay.records[len(graph.memory.records) :]
    assert not unused.view("u1").any()
    priors = {each: repr(standings.override_of(each)) for each in standings.affected_nodes()}
    return (
        [array.tobytes() for array in arrays],
        sorted(rows.tolist()),
        (dict(standings.decisions), priors, standings.next_expiry),
        (graph.position, list(standings.history.actions()), graph.follows_decision(graph.position)),
    )


def incriminated(graph, world):
    links = {link for each in world.ever.values() for link in each.links.items()}
    return {link for link in links if graph.standings.describe(*link).incriminated}


def some_decisions(rng, world):
    reviews = list(world.ever.values())
    targets = {("review", each.review_id) for each in reviews} | {("review", "to come")}
    targets |= {("reviewer", each.reviewer_id) for each in reviews}
    targets |= {link for each in reviews for link in each.links.items()}
    chosen = rng.sample(sorted(targets), rng.choice([1, 3, 12])) + sorted(world.decisions)[:2]
    return [
        decided(name, kind, rng.choice([True, True, False, None]), time=1e9, expires=5e9)
        for kind, name in chosen
    ]


def check_preview(graph, events):
    """Preview, then ingest, and compare. Returns the preview."""
    before, flagged = contents(graph), set(flagged_ids(graph))
    effects = preview(graph, [event.decision for event in events])
    assert contents(graph) == before
    graph.apply(events)
    settle(graph)
    now = set(flagged_ids(graph))
    for verdict, changed in ((True, now - flagged), (False, flagged - now)):
        groups = [group for group in effects.groups if group.flagged == verdict]
        listed = {ids[0] for group in groups for ids in group.reviews}
        assert listed <= changed and effects.total(flagged=verdict) == len(changed)
    assert effects.is_settled
    return effects


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("detector", "links"), [(WITH_LINKS, LINKS), (SPEAGLE, ())])
def test_a_preview_equals_what_ingesting_does(tmp_path, seed, detector, links):
    world, rng = Moderated(seed, links), random.Random(seed)
    snapshot = build(world.reviews, tmp_path, detector)
    graph, never_tried, seen = LiveGraph(snapshot), LiveGraph(snapshot), set()
    for _ in range(12):
        others, events = [world.event() for _ in range(8)], some_decisions(rng, world)
        preview(graph, [event.decision for event in some_decisions(rng, world)])  # Cancelled.
        graph.apply(others)
        settle(graph)
        before = incriminated(graph, world)
        effects = check_preview(graph, events)
        now = incriminated(graph, world)
        assert {link[:3] for link in effects.links} == {(*k, k in now) for k in before ^ now}
        targets = {(event.decision.kind, event.decision.target_id) for event in events}
        for group in effects.groups:
            seen.add(group[:2])
            for name, account, product in group.reviews:
                each = world.ever[name]
                around = {("review", name), ("reviewer", account), *each.links.items()}
                assert (account, product) == (each.reviewer_id, each.product_id)
                assert group.are_own == bool(around & targets)
        for batch in (others, events):
            never_tried.apply(batch)
            settle(never_tried)
    assert len(seen) == 4
    ids = [each.review_id for each in world.reviews]
    assert explanations(graph, ids) == explanations(never_tried, ids)


def test_a_preview_goes_on_past_one_events_steps_and_the_overlays_room(tmp_path):
    reviews = [review(f"r{n}", f"u{n}", prior=0.1 + n / 1e6, device="d") for n in range(18_000)]
    graph = LiveGraph(build(reviews, tmp_path, with_links(centred(SPEAGLE), ["device"])))
    room, before = len(graph.memory.overlay.records), contents(graph)
    preview(graph, [decided("d", "device").decision])
    assert len(graph.memory.overlay.records) > room and contents(graph) == before
    (group,) = check_preview(graph, [decided("d", "device")]).groups
    assert group.total > 2 * len(group.reviews) == 2000


def test_a_preview_says_when_the_graph_has_work_left(tmp_path):
    graph = LiveGraph(even_hub(tmp_path))
    graph.apply([decided("r0")])
    before = contents(graph)
    assert not preview(graph, [decided("r1").decision]).is_settled
    assert contents(graph) == before
