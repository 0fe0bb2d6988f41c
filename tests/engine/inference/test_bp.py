import itertools
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from graphexp import build_graph, explain
from graphexp.engine.detector.detector import homophily
from graphexp.engine.inference.bp import BPOptions
from graphexp.engine.snapshot.write import GivenMessages, write_snapshot
from graphexp.errors import InputError
from tests.support.graphs import network, random_network
from tests.support.plain import Plain, stored_messages


@pytest.mark.parametrize("damping", [None, 0.5])
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_on_a_tree_it_equals_enumeration_of_the_joint(tmp_path, seed, classes, damping):
    tree = random_network(seed, classes=classes, nodes=7, tree=True)
    snapshot = write_snapshot(tree, tmp_path / "s", bp=BPOptions(damping=damping))
    assert snapshot.beliefs() == pytest.approx(Plain(tree).marginals(), abs=1e-8)


@pytest.mark.parametrize("classes", [2, 4])
def test_with_cycles_it_reaches_a_fixed_point_of_the_equations(tmp_path, classes):
    loopy = random_network(0, classes=classes)
    snapshot, plain = write_snapshot(loopy, tmp_path / "s"), Plain(loopy)
    messages = stored_messages(snapshot)
    assert snapshot.info().converged
    for pair, updated in plain.update(messages).items():
        assert messages[pair] == pytest.approx(updated, abs=1e-8)
    for node, belief in enumerate(snapshot.beliefs()):
        assert belief == pytest.approx(plain.product(node, messages))


def test_too_few_sweeps_are_reported(tmp_path):
    info = write_snapshot(random_network(0), tmp_path / "s", bp=BPOptions(max_sweeps=2)).info()
    assert (info.converged, info.sweeps) == (False, 2)
    assert info.residual > 1e-6


@pytest.mark.parametrize("classes", [2, 3])
def test_a_few_slow_nodes_get_sweeps_of_their_own(tmp_path, classes):
    """Faint evidence circles a tight ring for thousands of sweeps. The pairs settle at once."""
    ring = [(node, (node + 1) % 8) for node in range(8)]
    pairs = [(node, node + 1) for node in range(8, 2008, 2)]
    priors = np.full((2008, classes), 1.0)
    priors[0, 0] = 1.001
    priors /= priors.sum(axis=1, keepdims=True)
    tight = [homophily(classes, 0.9995)]
    alone = write_snapshot(network(priors[:8], ring, tight), tmp_path / "alone")
    among_pairs = write_snapshot(network(priors, ring + pairs, tight), tmp_path / "among")
    patient = BPOptions(max_sweeps=100_000)
    settled = write_snapshot(network(priors[:8], ring, tight), tmp_path / "settled", bp=patient)
    assert not alone.info().converged
    assert among_pairs.info().converged and among_pairs.info().sweeps < 600
    assert among_pairs.beliefs()[:8] == pytest.approx(settled.beliefs(), abs=1e-5)


def test_a_warm_start_needs_fewer_sweeps_for_the_same_beliefs(tmp_path):
    cold = write_snapshot(random_network(0), tmp_path / "cold")
    warm = write_snapshot(random_network(0), tmp_path / "warm", start=cold)
    assert warm.info().sweeps < cold.info().sweeps / 2
    assert warm.beliefs() == pytest.approx(cold.beliefs())


@pytest.mark.parametrize("classes", [2, 3])
def test_zeros_in_a_potential_bind_and_a_contradiction_names_its_node(tmp_path, classes):
    same, unknown, chain = np.eye(classes), np.full(classes, 1 / classes), [(0, 1), (1, 2)]
    snapshot = write_snapshot(network([same[1], unknown, unknown], chain, [same]), tmp_path / "s")
    assert snapshot.beliefs() == pytest.approx(same[[1, 1, 1]])
    with pytest.raises(InputError, match=r"contradicts itself at node '[012]'"):
        write_snapshot(network([same[1], unknown, same[0]], chain, [same]), tmp_path / "s")


def given(messages):
    senders, receivers = np.array(list(messages), np.int32).T
    return GivenMessages(senders, receivers, 3 * np.array(list(messages.values())))


@pytest.mark.parametrize("classes", [2, 3])
def test_a_detectors_messages_are_kept_and_their_residual_measured(tmp_path, classes):
    graph = random_network(2, classes=classes)
    plain = Plain(graph)
    early = plain.update(dict.fromkeys(plain.psi, np.ones(classes)))
    snapshot = write_snapshot(graph, tmp_path / "s", messages=given(early))
    change = max(
        np.abs(np.log(new / early[pair])).max() for pair, new in plain.update(early).items()
    )
    assert not snapshot.info().converged
    assert change * 0.999 <= snapshot.info().residual <= 2 * change
    assert snapshot.beliefs()[3] == pytest.approx(plain.product(3, early))
    settled = given(plain.loopy(list(plain.psi)))
    assert write_snapshot(graph, tmp_path / "s", messages=settled).info().converged


@pytest.mark.parametrize(
    ("messages", "complaint"),
    [
        ({(0, 1): [1, 1]}, "0 messages from node '1' to node '0'"),
        ({(0, 1): [1, 1], (2, 0): [1, 1]}, "from node '2' to node '0' has no edge"),
        ({(0, 1): [1, 1], (1, 0): [0, 0]}, "from node '1' to node '0' has unusable values"),
    ],
)
def test_wrong_messages_are_named(tmp_path, messages, complaint):
    graph = network([[0.5, 0.5]] * 3, [(0, 1)], [np.eye(2) + 1])
    with pytest.raises(InputError, match=complaint):
        write_snapshot(graph, tmp_path / "s", messages=given(messages))


def test_a_prior_that_is_nan_names_its_node(tmp_path):
    graph = random_network(0)
    priors = graph.priors.copy()
    priors[4] = np.nan
    with pytest.raises(InputError, match="prior of node '4'"):
        write_snapshot(replace(graph, priors=priors), tmp_path / "s")


def test_yelpchi_beliefs_are_speagles(yelpchi, shared_data):
    expected = pl.read_csv(shared_data / "yelpchi" / "expected_beliefs.csv.gz")
    beliefs = yelpchi.beliefs()[yelpchi.find_all(expected["review_id"].to_list()), 1]
    assert len(beliefs) == 67_395
    assert np.abs(beliefs / expected["spam_belief"].to_numpy() - 1).max() < 1e-6


@pytest.mark.parametrize("name", ["cora", "citeseer", "pubmed", "blogcatalog"])
def test_the_public_graphs_converge_by_default(shared_data, tmp_path, name):
    (edges,) = (shared_data / name).glob("edges.*")
    snapshot = build_graph(edges, nodes=shared_data / name / "nodes.csv", out=tmp_path / "s")
    assert snapshot.info().converged
    assert np.isfinite(snapshot.log_beliefs).all()


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("seed", range(6))
def test_the_tiniest_potentials_give_the_exact_beliefs_of_a_tree(tmp_path, seed, classes):
    chance, edges = np.random.default_rng(seed), [(0, 1), (1, 2), (1, 3), (3, 4)]
    priors = 10.0 ** -chance.choice([0, 1, 150], (5, classes))
    priors[4, 1:] = 0
    priors /= priors.sum(axis=1, keepdims=True)
    potential = 10.0 ** -chance.choice([1, 120, 200], (classes, classes))
    potential[0, 0], potential[0, 1] = 1, 1e-200
    snapshot = write_snapshot(network(priors, edges, [potential]), tmp_path / "s")

    states = np.array(list(itertools.product(range(classes), repeat=5)))
    with np.errstate(divide="ignore"):
        log_joint = np.log(priors)[np.arange(5), states].sum(axis=1)
    for source, target in edges:
        log_joint += np.log(potential)[states[:, source], states[:, target]]
    log_joint -= np.logaddexp.reduce(log_joint)
    for node, x in itertools.product(range(4), range(classes)):
        expected = np.logaddexp.reduce(log_joint[states[:, node] == x])
        assert snapshot.log_beliefs[node, x] == pytest.approx(expected, abs=1e-6)
    assert snapshot.info().converged
    for explanation in explain(snapshot, snapshot.ids_of(np.arange(5)).to_list()):
        assert "nan" not in str(explanation)
