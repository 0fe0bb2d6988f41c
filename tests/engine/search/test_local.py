from dataclasses import replace

import numpy as np
import pytest

from graphexp import explain
from graphexp.engine.detector.detector import Detector, homophily
from tests.support.graphs import random_network
from tests.support.plain import edges_of, stored_messages


@pytest.mark.parametrize("variant", ["chain", "star", "tree"])
@pytest.mark.parametrize("classes", [2, 3])
def test_follows_the_closest_message_until_a_prior_is_closer(built, classes, variant):
    # With weak potentials every message is mild, and no prior is ever the closer one mid-branch.
    strong = {"t0": homophily(classes, 0.95), "t1": homophily(classes, 0.99)}
    network = replace(
        random_network(2, classes=classes, nodes=80, edges=90), detector=Detector(potentials=strong)
    )
    snapshot, plain, ids = built(network)
    messages = stored_messages(snapshot)
    found = [
        edges_of(explanation.trees[0])
        for explanation in explain(snapshot, ids, method="ge-l", variant=variant, beam=1)
    ]
    assert found == [
        plain.local_search(snapshot.log_beliefs[node], messages, node, 5, 1, variant)[0]
        for node in range(80)
    ]
    assert {0, 4} <= {len(tree) for tree in found}


def test_the_default_is_a_chain_for_reviews_and_a_star_elsewhere(built, reviews):
    graph, _, ids = built(random_network(2, nodes=20, edges=60))
    review_ids = reviews.ids_of(np.arange(50)).to_list()
    for snapshot, targets, variant in ((graph, ids, "star"), (reviews, review_ids, "chain")):
        named = explain(snapshot, targets, method="ge-l", variant=variant)
        assert explain(snapshot, targets, method="ge-l") == named
