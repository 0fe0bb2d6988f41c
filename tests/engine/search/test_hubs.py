"""GE-L and pruning skip most of a hub's list, and must find the trees that reading it all would."""

from dataclasses import replace

import numpy as np
import pytest

from graphexp.common.options import SearchOptions
from graphexp.engine.detector.detector import Detector, homophily
from graphexp.engine.graph.arrays import read_only
from graphexp.engine.graph.view import EMPTY_BUCKET, NODE_SHIFT, ROW_MASK
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.search.methods import graph_for, search
from graphexp.engine.search.trees.settings import settings_for
from graphexp.v1 import audit_pb2 as pb
from tests.support.graphs import network, random_network
from tests.support.live import World, logged
from tests.support.plain import Plain

NODES = 60
SEARCHES = (
    SearchOptions(prune=0.5, beam=1, size=6),
    SearchOptions(prune=0.9, beam=3),
    SearchOptions(prune=0.1, beam=2, size=4),
    SearchOptions(method="ge-l", variant="chain", beam=3),
    SearchOptions(method="ge-l", variant="star", beam=2),
    SearchOptions(method="ge-l", variant="tree", beam=1, size=6),
)


class PlainOnLists(Plain):
    """The plain method on the lists that the kernels read, which a live graph has too."""

    def __init__(self, graph):
        rows = {node: node for node in range(len(graph.ends))}
        for entry in graph.changed_rows.tolist():
            if entry != EMPTY_BUCKET:
                rows[entry >> NODE_SHIFT] = entry & ROW_MASK
        self.priors = {node: graph.priors[row] for node, row in rows.items()}
        self.log_beliefs = {node: graph.log_beliefs[row] for node, row in rows.items()}
        self.neighbors, self.psi, self.messages = {}, {}, {}
        for node, row in rows.items():
            slots = range(graph.offsets[row], graph.ends[row])
            self.neighbors[node] = graph.neighbors[slots].tolist()
            for slot, sender in zip(slots, self.neighbors[node], strict=True):
                self.psi[sender, node] = graph.potentials.matrices[graph.types[slot]].T
                self.messages[sender, node] = graph.messages[slot]

    def trees(self, target, options):
        goal, size, width = self.log_beliefs[target], options.size, options.beam
        if options.method == "ge-l":
            return self.local_search(goal, self.messages, target, size, width, options.variant)
        return [tree for _, tree in self.beam_search(goal, target, size, width, options.prune)]


def assert_plain_trees(snapshot, graph, targets, searches=SEARCHES):
    plain = PlainOnLists(graph)
    for options in searches:
        settings = settings_for(snapshot, options, whole_beam=True)
        found, _ = search(graph, read_only(np.array(targets, np.uint32)), options.method, settings)
        for index, target in enumerate(targets):
            first_row, trees = index * settings.rows_per_target, []
            for row in range(first_row, first_row + options.beam):
                nodes = found.nodes[row, : found.sizes[row]].tolist()
                parents = found.nodes[row, found.parents[row, 1 : len(nodes)]].tolist()
                if nodes:
                    trees.append(tuple(zip(parents, nodes[1:], strict=True)))
            assert trees == plain.trees(target, options), (target, options)


def hub_network(seed, classes, blur):
    """Nodes 0 and 1 are hubs. There are four priors, each blurred by about the share `blur`."""
    rng = np.random.default_rng(seed)
    pairs = {(hub, node) for hub in (0, 1) for node in range(hub + 1, NODES) if rng.random() < 0.65}
    pairs |= {tuple(sorted(rng.choice(NODES, 2, replace=False))) for _ in range(20)}
    priors = rng.dirichlet(np.ones(classes), 4)[rng.integers(4, size=NODES)]
    priors *= np.exp(blur * rng.normal(size=priors.shape))
    potentials = [homophily(classes, 0.9), rng.uniform(0.1, 1, (classes, classes))]
    types = rng.integers(2, size=len(pairs)) * (seed % 2)
    return network(priors / priors.sum(axis=1, keepdims=True), sorted(pairs), potentials, types)


@pytest.mark.parametrize("blur", [0, 1e-9, 1], ids=["ties", "near ties", "no ties"])
@pytest.mark.parametrize(("seed", "classes"), [(0, 2), (1, 2), (2, 3)])
def test_round_hubs_the_trees_are_the_plain_methods(built, seed, classes, blur):
    snapshot, _, _ = built(hub_network(seed, classes, blur))
    assert_plain_trees(snapshot, graph_for(snapshot), [0, 7, 21])


def test_a_tree_may_have_more_candidates_than_there_is_room_for_at_first(built):
    weak = {"t0": homophily(3, 0.4), "t1": homophily(3, 0.3)}
    snapshot, _, _ = built(
        replace(
            random_network(0, classes=3, nodes=40, edges=700), detector=Detector(potentials=weak)
        )
    )
    assert_plain_trees(snapshot, graph_for(snapshot), [0], [SearchOptions(prune=0.2, beam=2)])


@pytest.mark.parametrize("computed", [False, True])
def test_on_a_live_graph_the_trees_are_the_plain_methods(tmp_path, computed):
    world = World(0, reviews=80, reviewers=60, products=2, computed=computed)
    snapshot = world.build(tmp_path / "snapshot")
    live = LiveGraph(snapshot)
    live.apply(logged(world.events(40)))
    ids = list(world.reviews)
    targets = [live.registry.find(review_id, "review") for review_id in (*ids[:2], *ids[-2:])]
    assert_plain_trees(snapshot, live.for_search()[0], targets)


@pytest.mark.parametrize("reviewer", ["u0", "new"])
def test_a_fresh_review_of_a_hub_gets_the_plain_trees(tmp_path, reviewer):
    snapshot = World(0, reviews=80, products=2).build(tmp_path / "snapshot")
    live = LiveGraph(snapshot)
    review = pb.NewReview(review_id="fresh", reviewer_id=reviewer, product_id="p0", prior=0.7)
    with live.trying(review) as node:
        assert_plain_trees(snapshot, live.for_search()[0], [node])
