import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from graphexp import explain
from graphexp.common.options import SearchOptions
from graphexp.engine.detector.detector import homophily
from graphexp.engine.explainers import Explainer
from graphexp.engine.snapshot.write import write_snapshot
from graphexp.errors import InputError, NotFoundError
from graphexp.v1 import audit_pb2 as pb
from tests.support.graphs import network, random_network
from tests.support.plain import divergence, edges_of

METHODS = ["ge-g", "ge-l", "exact"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("classes", [2, 5])
def test_every_tree_is_a_subtree_that_plain_bp_confirms(built, classes, method):
    snapshot, plain, ids = built(random_network(7, classes=classes))
    matrices = list(snapshot.detector.potentials.values())
    for target, explanation in enumerate(explain(snapshot, ids, method=method)):
        assert (explanation.target_id, explanation.snapshot_id) == (ids[target], snapshot.id)
        assert list(explanation.log_belief) == snapshot.log_beliefs[target].tolist()
        for tree in (*explanation.trees, *explanation.by_size):
            edges = edges_of(tree)
            belief, messages = plain.on_tree(target, edges)
            assert (tree.nodes[0].id, tree.nodes[0].parent) == (ids[target], -1)
            assert len({node.id for node in tree.nodes}) == len(tree.nodes) <= 5
            assert tree.belief == pytest.approx(belief)
            assert tree.distance == pytest.approx(divergence(snapshot.log_beliefs[target], belief))
            for node, (parent, child) in zip(tree.nodes[1:], edges, strict=True):
                assert (node.kind, node.degree) == ("node", len(plain.neighbors[child]))
                assert node.prior == pytest.approx(plain.priors[child])
                assert node.belief == pytest.approx(snapshot.beliefs()[child])
                assert node.message == pytest.approx(messages[child, parent])
                ends = (parent, child) if node.parent_is_source else (child, parent)
                assert (matrices[node.edge_type] == plain.psi[ends]).all()


@pytest.mark.parametrize("classes", [2, 3])
def test_the_union_has_the_beams_edges_and_the_belief_of_loopy_bp(built, classes):
    snapshot, plain, ids = built(random_network(5, classes=classes, nodes=8, edges=14))
    explanations = explain(snapshot, ids, beam=4)
    for target, explanation in enumerate(explanations):
        union = explanation.combined
        nodes = [int(node.id) for node in union.nodes]
        edges = [(nodes[edge.source], nodes[edge.target]) for edge in union.edges]
        beam = {frozenset(edge) for tree in explanation.trees for edge in edges_of(tree)}
        assert sorted(map(sorted, edges)) == sorted(map(sorted, beam))
        assert union.converged
        assert union.acyclic == (len(edges) == len(union.nodes) - 1)
        messages = plain.loopy(edges)
        belief = plain.product(target, messages)
        assert union.belief == pytest.approx(belief)
        assert union.distance == pytest.approx(divergence(snapshot.log_beliefs[target], belief))
        for node, (parent, child) in zip(union.nodes[1:], edges_of(union), strict=True):
            assert node.message == pytest.approx(messages[child, parent])
    assert not all(explanation.combined.acyclic for explanation in explanations)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_hub_of_degree_100000_gets_finite_and_right_results(tmp_path, classes):
    leaf, potential = homophily(classes, 0.7)[1], homophily(classes, 0.9)
    edges = [(0, node) for node in range(1, 100_001)]
    snapshot = write_snapshot(network([leaf] * 100_001, edges, [potential]), tmp_path / "s")
    message = leaf @ potential
    log_odds = math.log(leaf[1] / leaf[0]) + 100_000 * math.log(message[1] / message[0])
    for method in METHODS:
        hub, spoke = explain(snapshot, ["0", "5"], method=method)
        assert hub.log_odds == pytest.approx(log_odds, rel=1e-10)
        assert sum(term.log_odds for term in hub.attribution) == pytest.approx(log_odds, abs=1e-6)
        assert (hub.attribution[-1].kind, hub.attribution[-1].count) == ("remainder", 100_000 - 8)
        for explanation in (hub, spoke):
            tree = explanation.trees[0]
            expected = divergence(np.array(explanation.log_belief), np.array(tree.belief))
            assert tree.distance == pytest.approx(expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("classes", [2, 3])
def test_certain_priors_give_finite_numbers(built, classes, method):
    soft = random_network(1, classes=classes, nodes=6, tree=True)
    priors = soft.priors.copy()
    priors[:2] = np.eye(classes)[:2]
    snapshot, plain, ids = built(replace(soft, priors=priors))
    for explanation, marginal in zip(
        explain(snapshot, ids, method=method), plain.marginals(), strict=True
    ):
        assert explanation.belief == pytest.approx(marginal)
        assert sum(term.log_odds for term in explanation.attribution) == pytest.approx(
            explanation.log_odds
        )
        assert 0 <= explanation.trees[0].distance < 10
        assert 0 <= explanation.combined.distance < 10
        assert "inf" not in str(explanation) and "nan" not in str(explanation)


def test_the_largest_request_with_the_longest_ids_is_written_whole(built):
    plain = random_network(0, classes=256, nodes=24, edges=60)
    ids = [f"{node:02}" + "é" * 511 for node in range(24)]
    snapshot, _, _ = built(replace(plain, ids=pl.Series(ids)))
    for explanation, expected in zip(
        explain(snapshot, ids[:3], size=16, beam=32), ids, strict=False
    ):
        assert explanation.target_id == expected
        assert [len(tree.nodes) for tree in explanation.trees] == [16] * 32
        assert {node.id for node in explanation.combined.nodes} <= set(ids)


def test_the_bytes_hold_no_field_that_the_proto_lacks(reviews):
    (encoded,) = Explainer(reviews).answer([reviews.index.id_of(0)], SearchOptions())
    parsed, cleaned = pb.Explanation.FromString(encoded), pb.Explanation.FromString(encoded)
    cleaned.DiscardUnknownFields()
    assert parsed.ByteSize() == cleaned.ByteSize() > 1000


def test_an_unknown_id_fails_alone(reviews):
    known = reviews.index.id_of(0)
    first, error, last = Explainer(reviews).answer([known, "no\nsuch", known], SearchOptions())
    assert first == last
    assert isinstance(error, NotFoundError)
    assert r"no review with the id 'no\nsuch'" in str(error)


def test_a_product_is_explained_by_its_kind(yelpchi):
    with pytest.raises(NotFoundError, match="ask for the kind product"):
        explain(yelpchi, "0")
    (product,) = explain(yelpchi, "0", kind="product")
    assert product.trees[0].nodes[0].kind == "product"
    assert not product.HasField("features")


@pytest.mark.parametrize(
    "wrong",
    [
        {"size": 0},
        {"size": 17},
        {"size": 2.5},
        {"beam": 33},
        {"prune": 1.0},
        {"prune": math.nan},
        {"method": "lime"},
        {"tolerance": -1},
        {"budget": 0},
        {"threshold": 2},
        {"kind": "shop"},
        {"variant": "star"},
    ],
)
def test_a_wrong_option_is_named(reviews, wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        explain(reviews, [], **wrong)
