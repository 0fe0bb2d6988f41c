import numpy as np

from graphexp import FreshReview, explain
from graphexp.engine import jit
from graphexp.engine.explain.agreement import first_agreeing_sizes
from graphexp.engine.explain.attribution import what_ifs
from graphexp.engine.explain.causes import node_causes, review_causes
from graphexp.engine.explain.encoding.encoder import encode_explanations
from graphexp.engine.explain.mentions import mentions_in
from graphexp.engine.graph.arrays import read_only
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.overlay.apply import apply_events
from graphexp.engine.live.overlay.outdated import outdated_links
from graphexp.engine.live.overlay.view import refresh_view, rows_of_nodes
from graphexp.engine.search.exact.search import improve_to_optimal
from graphexp.engine.search.greedy import search_greedy
from graphexp.engine.search.local.search import search_local
from graphexp.engine.search.methods import graph_for
from graphexp.engine.search.pruning.search import search_pruned
from graphexp.engine.search.union import unions_of
from graphexp.warm_up import fill_the_cache
from tests.support.graphs import random_network
from tests.support.live import World, explanations, logged


def test_the_warm_up_leaves_no_kernel_to_compile():
    fill_the_cache()
    ours = [each for each in jit._kernels if each.__module__.startswith("graphexp.engine.")]
    assert encode_explanations in ours
    assert [each.__name__ for each in ours if not jit.is_cached(each)] == []


def test_no_request_compiles_a_kernel_again_after_the_warm_up(built, reviews, tmp_path):
    searches = search_greedy, search_pruned, search_local, improve_to_optimal
    kernels = *searches, encode_explanations, what_ifs, apply_events, refresh_view, rows_of_nodes
    kernels += (
        unions_of,
        first_agreeing_sizes,
        outdated_links,
        node_causes,
        review_causes,
        mentions_in,
    )
    fill_the_cache()
    assert [len(kernel.dispatcher.signatures) for kernel in kernels] == [1] * len(kernels)

    graph, _, node_ids = built(random_network(0, classes=3))
    fresh = FreshReview(reviewer_id="new", product_id="new", prior=1)
    for options in ({"prune": 0.5}, {"method": "ge-l"}, {"method": "exact", "tolerance": 0}):
        explain(graph, node_ids, **options)
        explain(reviews, [reviews.index.id_of(0), fresh], threshold=1, **options)
    for computed in (False, True):
        world = World(0, computed=computed)
        live = LiveGraph(world.build(tmp_path / str(computed)))
        live.apply(logged(world.events(20)))
        explanations(live, [*world.reviews, fresh], prune=0.5)
        live.neighbors_of(0)
    what_ifs(graph_for(reviews), read_only(np.zeros(1, np.uint32)))
    assert [len(kernel.dispatcher.signatures) for kernel in kernels] == [1] * len(kernels)
