from collections import Counter

import numpy as np
import pytest

from benchmarks.paper.baselines import most_similar, random_like
from benchmarks.paper.deepwalk import Training, embed, random_walks
from benchmarks.paper.lime import NEIGHBOURS, sample_neighbours
from benchmarks.paper.methods import search
from benchmarks.paper.scoring import Subtrees, beliefs_on, divergence
from graphexp.common.options import SearchOptions
from graphexp.engine.detector.detector import homophily
from graphexp.engine.snapshot.write import write_snapshot
from tests.support.graphs import network, random_network
from tests.support.plain import Plain


@pytest.fixture(params=[(1, 2), (2, 3), (3, 5)], ids=str)
def case(request, tmp_path):
    """A snapshot, its plain twin, and a GE-G tree for every node."""
    seed, classes = request.param
    small = random_network(seed, classes=classes, nodes=14, edges=22)
    snapshot = write_snapshot(small, tmp_path / "snapshot")
    return snapshot, Plain(small), search(snapshot, np.arange(14), SearchOptions())[0]


def linked(edges, nodes, out):
    return write_snapshot(network(np.full((nodes, 2), 0.5), edges, [homophily(2, 0.9)]), out)


def unit_vectors(count):
    vectors = np.random.default_rng(0).normal(size=(count, 4)).astype(np.float32)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def listed(trees):
    """Each tree as its target and its (parent, child) pairs."""
    for nodes, parents, size in zip(*(column.tolist() for column in trees), strict=True):
        yield nodes[0], tuple((nodes[parents[at]], nodes[at]) for at in range(1, size))


def repeated(nodes, parents, times):
    rows = np.tile(np.array(nodes, np.uint32), (times, 1))
    return Subtrees(rows, np.tile(np.uint8(parents), (times, 1)), np.full(times, len(nodes)))


@pytest.mark.parametrize("baseline", ["random", "embedding"])
def test_baselines_give_real_subtrees_whose_distances_plain_bp_confirms(case, baseline):
    snapshot, plain, models = case
    if baseline == "random":
        trees = random_like(snapshot, models, seed=0)
    else:
        trees = most_similar(snapshot, models, unit_vectors(14))
    distances = divergence(snapshot.log_beliefs, beliefs_on(snapshot, trees))
    assert set(models.sizes.tolist()) >= {1, 5}
    assert list(listed(trees)) != list(listed(models))
    for row, (target, tree) in enumerate(listed(trees)):
        assert (target, len(tree) + 1) == (row, models.sizes[row])
        assert all(edge in plain.extensions(target, tree[:at]) for at, edge in enumerate(tree))
        expected = plain.distance(snapshot.log_beliefs[target], target, tree)
        assert distances[row] == pytest.approx(expected, abs=1e-12)


def test_embedding_always_adds_the_adjacent_node_most_like_the_target(case):
    snapshot, plain, models = case
    vectors = unit_vectors(14)
    for target, tree in listed(most_similar(snapshot, models, vectors)):
        similarity = vectors @ vectors[target]
        for at, (_, child) in enumerate(tree):
            adjacent = [node for _, node in plain.extensions(target, tree[:at])]
            assert child == max(adjacent, key=similarity.__getitem__)


@pytest.mark.parametrize("method", ["ge-g", "ge-l"])
def test_random_keeps_its_models_shape_and_kinds(reviews, method):
    models, _ = search(reviews, np.arange(300), SearchOptions(method=method, beam=1))
    trees = random_like(reviews, models, seed=0)
    ends = np.cumsum(list(reviews.kinds.values()))
    kinds = [np.searchsorted(ends, it.nodes, side="right") for it in (trees, models)]
    assert (trees.nodes != models.nodes).any()
    assert np.array_equal(*kinds)
    assert np.array_equal(trees.parents, models.parents)
    assert np.isfinite(beliefs_on(reviews, trees)).all()


def test_random_trees_follow_the_seed(case):
    snapshot, _, models = case
    first, again, other = (list(listed(random_like(snapshot, models, seed))) for seed in (1, 1, 2))
    assert first == again != other


def test_random_draws_neighbours_evenly_whatever_the_model_chose(tmp_path):
    star = linked([(0, leaf) for leaf in range(1, 5)], 5, tmp_path / "star")
    counts = Counter(random_like(star, repeated([0, 1], [0, 0], 2000), seed=0).nodes[:, 1].tolist())
    assert counts == pytest.approx(dict.fromkeys(range(1, 5), 500), abs=70)


def test_random_gets_past_dead_ends(tmp_path):
    # From 0, a chain of four cannot go through the triangle 0-4-5.
    edges = [(0, 1), (1, 2), (2, 3), (0, 4), (4, 5), (0, 5)]
    chains = repeated([0, 1, 2, 3], [0, 0, 1, 2], 30)
    trees = random_like(linked(edges, 6, tmp_path / "graph"), chains, seed=0)
    assert np.array_equal(trees.nodes, chains.nodes)


def test_the_scorer_refuses_an_edge_that_the_graph_lacks(tmp_path):
    path = linked([(0, 1), (1, 2)], 3, tmp_path / "path")
    with pytest.raises(ValueError, match="lacks"):
        beliefs_on(path, repeated([0, 2], [0, 0], 1))


def test_walks_start_evenly_and_follow_edges(case):
    snapshot, plain, _ = case
    offsets, neighbors = snapshot.arrays["offsets"][:15], snapshot.arrays["neighbors"]
    walks = random_walks(offsets, neighbors, Training(walks=30, length=6))
    assert np.bincount(walks[:, 0]).tolist() == [30] * 14
    steps = set(zip(walks[:, :-1].ravel().tolist(), walks[:, 1:].ravel().tolist(), strict=True))
    assert steps == {(a, b) for a, around in enumerate(plain.neighbors) for b in around or [a]}


def test_an_embedding_is_trained_once_per_graph_and_setting(tmp_path, monkeypatch):
    trained = []

    def train(offsets, neighbors, training):
        trained.append(training.seed)
        return unit_vectors(len(offsets) - 1)

    monkeypatch.setattr("benchmarks.paper.deepwalk.train", train)
    edges, priors = [(0, 1), (0, 2), (0, 3)], np.array([[1, 1], [1, 9], [5, 5], [9, 1]]) / 10
    priors[0] = 0.5
    for name, given in (("one", priors), ("mirrored", priors[:, ::-1])):
        snapshot = write_snapshot(network(given, edges, [homophily(2, 0.9)]), tmp_path / name)
        assert np.array_equal(embed(snapshot, Training(), tmp_path / "cache"), unit_vectors(4))
    embed(snapshot, Training(seed=1), tmp_path / "cache")
    embed(linked(edges[:2], 4, tmp_path / "other"), Training(), tmp_path / "cache")
    assert trained == [0, 1, 0]


def test_lime_samples_other_nodes_by_their_similarity():
    similarity = np.repeat([0.9, 0.1, 0.0], 2000)
    sample = sample_neighbours(similarity, 0, np.random.default_rng(0))
    assert len(set(sample.tolist()) - {0}) == NEIGHBOURS
    assert np.bincount(sample // 2000).tolist() == pytest.approx([180, 20], abs=12)


def test_lime_fills_its_sample_for_a_target_without_words():
    sample = sample_neighbours(np.zeros(50), 7, np.random.default_rng(0))
    assert sorted(sample.tolist()) == [node for node in range(50) if node != 7]
