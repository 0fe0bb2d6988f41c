"""Kinds of link are data: the engine serves some that it has never heard of."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import graphexp
from graphexp import FreshReview, Label, engine
from graphexp.engine.detector.file_format import detector_from_json
from graphexp.engine.inference.checks import check_network
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.graph import LiveGraph
from graphexp.errors import InputError
from graphexp.inputs.building.folding import compact
from graphexp.outputs.pages.render import audit_page, explanation_page
from graphexp.v1 import audit_pb2 as pb
from tests.support.detectors import STEADY_FEATURES, detector
from tests.support.links import DETECTOR, FURTHER_KINDS, LinkedWorld
from tests.support.live import (
    SETTLE,
    archive_events,
    explanations,
    ids_of,
    live_log_odds,
    log_odds,
    settle,
)
from tests.support.plain import Plain

SEARCHES = ({}, {"prune": 0.5, "size": 6}, {"method": "ge-l"}, {"method": "exact", "size": 4})


def after_events(world, folder, *arguments):
    graph = LiveGraph(world.build(folder / "first", *arguments))
    for _ in range(4):  # Searches and fresh reviews in between must leave no trace.
        graph.apply(world.logged(world.events(30)))
        explanations(graph, [FreshReview(reviewer_id="u0", product_id="p0", prior=0.9)])
    settle(graph)
    return graph, world.build(folder / "rebuilt", *arguments)


def test_no_file_of_the_engine_names_these_kinds():
    named = re.compile("|".join(FURTHER_KINDS), re.IGNORECASE)
    files = list(Path(engine.__file__).parent.rglob("*.py"))
    assert files and [file for file in files if named.search(file.read_text())] == []


def test_a_build_has_the_beliefs_and_the_best_trees_of_the_plain_implementation(tmp_path):
    world = LinkedWorld(0, reviews=14, reviewers=8, products=3)
    snapshot, plain = world.build(tmp_path / "snapshot"), Plain(world.network())
    assert list(snapshot.kinds) == ["review", *DETECTOR.potentials]
    assert set(snapshot.degrees(snapshot.default_targets())) == {2, 3, 4}
    messages = plain.loopy(plain.psi)
    beliefs = [plain.product(node, messages) for node in range(snapshot.node_count)]
    assert snapshot.beliefs() == pytest.approx(np.array(beliefs), abs=1e-7)
    for target, answer in enumerate(graphexp.explain(snapshot, ids_of(snapshot), **SEARCHES[-1])):
        best = min(plain.best_by_size(snapshot.log_beliefs[target], target, 4))
        assert answer.trees[0].distance == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_events_give_the_beliefs_of_a_rebuild(seed, tmp_path):
    world, chosen = LinkedWorld(seed, computed=seed >= 2), DETECTOR
    if world.computed:  # Unlike SpEagle's priors, these are a rebuild's after every event.
        steady = [(kind, name) for kind, name in STEADY_FEATURES if kind != "product"]
        chosen = replace(detector_from_json(detector(steady)), potentials=DETECTOR.potentials)
    graph, rebuilt = after_events(world, tmp_path, chosen)
    for kind in rebuilt.kinds:
        expected = log_odds(rebuilt, kind)
        assert live_log_odds(graph, list(expected), kind) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("search", SEARCHES, ids=str)
def test_each_method_explains_the_live_graph_as_it_does_a_rebuild(search, tmp_path):
    graph, rebuilt = after_events(LinkedWorld(0), tmp_path)
    kinds_in_trees = set()
    for kind in rebuilt.kinds:
        ids = ids_of(rebuilt, kind)
        expected = graphexp.explain(rebuilt, ids, kind=kind, **search)
        for live, full in zip(explanations(graph, ids, kind, **search), expected, strict=True):
            assert live.trees[0].distance == pytest.approx(full.trees[0].distance, abs=1e-6)
            assert math.fsum(term.log_odds for term in live.attribution) == pytest.approx(
                full.log_odds, abs=1e-6
            )
            if kind == "review":
                kinds_in_trees |= {node.kind for node in live.trees[0].nodes}
    assert kinds_in_trees == set(rebuilt.kinds)


def test_a_review_has_a_term_for_each_link_and_its_what_ifs_keep_the_further_ones(tmp_path):
    world = LinkedWorld(0)
    snapshot = world.build(tmp_path / "snapshot")
    answers = graphexp.explain(snapshot, list(world.reviews))
    for answer in answers:
        terms, links = (
            {term.kind: term for term in answer.attribution},
            world.links[answer.target_id],
        )
        assert {kind: terms[kind].id for kind in terms.keys() & FURTHER_KINDS} == links
        without_product = answer.log_odds - terms["product"].log_odds
        assert answer.what_if.without_product.log_odds == pytest.approx(without_product)
    mean = np.mean([answer.log_odds for answer in answers])
    assert answers[0].typical_log_odds == pytest.approx(mean)
    assert "device" in explanation_page(answers, snapshot.info())


def test_a_live_store_is_audited_compacted_and_built_on_with_its_links(tmp_path):
    world, store = LinkedWorld(1, reviews=200, reviewers=120), tmp_path / "store"
    first = world.build(store, store=True)
    events = [world.new_review() for _ in range(80)]
    events += [Label(review_id=new.review_id, spam=world.is_spam(new.review_id)) for new in events]
    position = archive_events(store, world.logged(events) + [SETTLE] * 5)
    rebuilt = world.build(tmp_path / "rebuilt")

    live, full = (graphexp.run_audit(each, threshold=first.threshold) for each in (store, rebuilt))
    assert live.confusion == full.confusion and live.confusion.true_positives
    assert live.mean_distance == pytest.approx(full.mean_distance, abs=1e-6)
    shares = {term.term: term.variance_share for term in live.terms}
    assert sum(shares[term] for term in ("prior", *DETECTOR.potentials)) == pytest.approx(1)
    assert shares["device"] > 0.01 and "device" in audit_page(live)

    on_top = graphexp.build_reviews(base=store, out=tmp_path / "on top")
    for later in (compact(store, position), on_top):
        assert later.kinds == rebuilt.kinds
        assert later.beliefs() == pytest.approx(rebuilt.beliefs(), abs=1e-7)


def test_a_link_that_does_not_fit_the_graph_is_refused(tmp_path):
    world = LinkedWorld(0)
    snapshot, network = world.build(tmp_path / "snapshot"), world.network()
    for kind in ("card", "reviewer"):
        with pytest.raises(InputError, match=f"no further link '{kind}'"):
            Admission(snapshot).check_review(pb.NewReview(prior=0.5, links={kind: "x"}))
    doubled = {
        name: np.append(getattr(network, name), getattr(network, name)[-1])
        for name in ("sources", "targets", "edge_types")
    }
    with pytest.raises(InputError, match=r"2 links to a voucher.*at most one"):
        check_network(replace(network, **doubled))
