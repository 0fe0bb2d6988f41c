import numpy as np
import pytest

from graphexp import explain
from graphexp.common.options import SearchOptions
from graphexp.engine.detector.detector import homophily
from graphexp.engine.search import best_trees
from tests.support.graphs import network, random_network
from tests.support.plain import edges_of


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("seed", range(6))
def test_finds_the_distances_of_a_bp_run_per_candidate(built, seed, classes, ties):
    snapshot, plain, ids = built(
        random_network(seed, classes=classes, nodes=12, edges=26, ties=ties)
    )
    size, beam = [(5, 1), (5, 3), (7, 2), (3, 32), (4, 5), (6, 1)][seed]
    for target, explanation in enumerate(explain(snapshot, ids, size=size, beam=beam)):
        expected = plain.beam_search(snapshot.log_beliefs[target], target, size, beam)
        found = [tree.distance for tree in explanation.trees]
        assert found == pytest.approx([distance for distance, _ in expected], rel=1e-7, abs=1e-13)
        assert len({frozenset(edges_of(tree)) for tree in explanation.trees}) == len(found)
        assert found == sorted(found)


@pytest.mark.parametrize("prune", [0.01, 0.5, 0.95])
@pytest.mark.parametrize("classes", [2, 4])
def test_prune_drops_the_worst_candidates_from_later_steps(built, classes, prune):
    snapshot, plain, ids = built(random_network(3, classes=classes, nodes=14, edges=50))
    for target, explanation in enumerate(explain(snapshot, ids, size=6, beam=2, prune=prune)):
        expected = plain.beam_search(snapshot.log_beliefs[target], target, 6, 2, prune)
        assert [edges_of(tree) for tree in explanation.trees] == [tree for _, tree in expected]


def test_the_papers_counterexample_is_neither_monotone_nor_submodular(built):
    priors = [[0.5, 0.5], [0.8, 0.2], [0.1, 0.9]]
    snapshot, _, _ = built(network(priors, [(0, 1), (0, 2)], [homophily(2, 0.99)]))
    (pairs,) = explain(snapshot, "0", size=2, beam=2)
    with_z, with_y = (tree.distance for tree in pairs.trees)
    assert [tree.nodes[1].id for tree in pairs.trees] == ["2", "1"]
    alone, whole = pairs.by_size[0].distance, explain(snapshot, "0", size=3)[0].trees[0].distance
    assert whole == pytest.approx(0, abs=1e-12)
    assert with_y > alone
    assert alone - with_y < with_z - whole


def test_a_small_component_gives_its_largest_tree(built):
    snapshot, _, ids = built(network([[0.3, 0.7]] * 4, [(0, 1), (1, 2)], [homophily(2, 0.9)]))
    explanations = explain(snapshot, ids, size=16, beam=32)
    assert [len(explanation.trees[0].nodes) for explanation in explanations] == [3, 3, 3, 1]
    assert [len(explanation.by_size) for explanation in explanations] == [3, 3, 3, 1]


def test_a_tie_goes_to_the_neighbour_with_more_to_tell(built):
    priors = [[0.5, 0.5]] * 3 + [[0.1, 0.9]]
    snapshot, _, _ = built(network(priors, [(0, 1), (0, 2), (2, 3)], [homophily(2, 0.9)]))
    assert edges_of(explain(snapshot, "0", size=3, beam=1)[0].trees[0]) == ((0, 2), (2, 3))


@pytest.mark.parametrize("method", ["ge-g", "ge-l", "exact"])
def test_an_answer_does_not_depend_on_its_batch(reviews, method):
    targets = np.arange(0, 600, 3, dtype=np.uint32)
    ids = reviews.ids_of(targets).to_list()
    together = explain(reviews, ids, method=method)
    assert together == explain(reviews, ids[::-1], method=method)[::-1]
    assert together[17] == explain(reviews, ids[17], method=method)[0]
    bulk = best_trees(reviews, targets, SearchOptions(method=method))
    assert bulk.distances.tolist() == [explanation.trees[0].distance for explanation in together]


def test_a_tolerance_stops_at_the_first_tree_that_meets_it(built):
    snapshot, _, ids = built(random_network(1))
    full, short = explain(snapshot, ids, size=8), explain(snapshot, ids, size=8, tolerance=0.01)
    for whole, stopped in zip(full, short, strict=True):
        enough = [tree for tree in whole.by_size if tree.distance <= 0.01]
        assert stopped.trees[0] == (enough[0] if enough else whole.trees[0])
    assert any(1 < len(explanation.trees[0].nodes) < 8 for explanation in short)


def test_yelpchi_is_explained_as_faithfully_as_the_reference(yelpchi):
    narrow, wide = (
        best_trees(yelpchi, yelpchi.default_targets(), SearchOptions(beam=beam)).distances.mean()
        for beam in (1, 3)
    )
    assert wide <= narrow <= 0.00195
