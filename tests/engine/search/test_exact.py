import pytest

from graphexp import explain
from graphexp.common.options import SearchOptions
from graphexp.engine.search import best_trees
from tests.support.graphs import random_network


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_equals_plain_enumeration(built, seed, classes, ties):
    size, nodes, edges = [(5, 10, 16), (4, 9, 24), (6, 9, 12)][seed % 3]
    network = random_network(seed, classes=classes, nodes=nodes, edges=edges, ties=ties)
    snapshot, plain, ids = built(network)
    for target, explanation in enumerate(explain(snapshot, ids, method="exact", size=size, beam=1)):
        best = min(plain.best_by_size(snapshot.log_beliefs[target], target, size))
        assert explanation.trees[0].proven_optimal
        assert explanation.trees[0].distance == pytest.approx(best, rel=1e-8, abs=2e-12)


def test_a_spent_budget_proves_nothing_and_loses_nothing(built):
    snapshot, _, ids = built(random_network(0, classes=3, nodes=14, edges=50))
    greedy = explain(snapshot, ids[:-1])
    for before, after in zip(
        greedy, explain(snapshot, ids[:-1], method="exact", budget=5), strict=True
    ):
        assert not any(tree.proven_optimal for tree in (*before.trees, *after.trees))
        assert after.trees[0].distance <= before.trees[0].distance


def test_a_larger_size_is_never_worse_on_the_same_budget(built):
    snapshot, _, _ = built(random_network(0, classes=3, nodes=30, edges=200))
    targets = snapshot.default_targets()
    small, medium, large = (
        best_trees(snapshot, targets, SearchOptions(method="exact", size=size, budget=3000))
        for size in (3, 5, 8)
    )
    assert not large.proven.all()
    assert (large.distances <= medium.distances).all()
    assert (medium.distances <= small.distances).all()


def test_a_tolerance_gives_the_smallest_tree_that_meets_it(built):
    snapshot, plain, ids = built(random_network(4, classes=3))
    for target, explanation in enumerate(explain(snapshot, ids, method="exact", tolerance=0.01)):
        best = plain.best_by_size(snapshot.log_beliefs[target], target, 5)
        tree = explanation.trees[0]
        if min(best) <= 0.01:
            assert len(tree.nodes) == 1 + [distance <= 0.01 for distance in best].index(True)
        assert tree.distance == pytest.approx(min(best[: len(tree.nodes)]), abs=1e-11)


def test_proves_nearly_all_of_a_yelpchi_sample(yelpchi):
    found = best_trees(yelpchi, yelpchi.default_targets()[::100], SearchOptions(method="exact"))
    assert found.proven.mean() >= 0.95
