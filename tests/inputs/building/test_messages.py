from dataclasses import replace

import numpy as np
import pytest

from graphexp.errors import InputError
from graphexp.inputs.building import build_graph, build_reviews
from graphexp.inputs.building.scoring.messages import read_messages
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.reader import Reader
from tests.support.networks import read_review_network

GRAPH = {
    "edges": {"source": ["a"], "target": ["b"]},
    "nodes": {"id": ["a", "b"], "prior_x": [0.75, 0.5], "prior_y": [0.25, 0.5]},
}
ENDS = {"sender": ["a", "b"], "receiver": ["b", "a"]}


@pytest.mark.parametrize(
    "messages",
    [
        ENDS | {"message_x": [7, 1], "message_y": [3, 1]},
        ENDS | {"Y": [0.3, 0.5]},
        (np.array(["a", "b"]), np.array(["b", "a"]), np.array([[0.7, 0.3], [0.5, 0.5]])),
        (["a", "b"], ["b", "a"], [0.3, 0.5]),
    ],
)
def test_a_detectors_messages_stand_in_for_bp(messages, tmp_path):
    snapshot = build_graph(**GRAPH, messages=messages, out=tmp_path)
    assert (snapshot.info().sweeps, snapshot.info().converged) == (0, True)
    np.testing.assert_allclose(snapshot.beliefs(), [[0.75, 0.25], [0.7, 0.3]])


def test_messages_off_the_equations_are_kept_and_reported(tmp_path):
    snapshot = build_graph(**GRAPH, messages=ENDS | {"y": [0.6, 0.5]}, out=tmp_path)
    assert not snapshot.info().converged
    assert snapshot.info().residual >= np.log(2)
    assert snapshot.beliefs()[1, 1] == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("messages", "message"),
    [
        (ENDS | {"weight": [1, 1]}, "per class.*'message_x'"),
        (ENDS | {"x": [-0.3, 1], "y": [-1.2, 1]}, "row 1, column 'x'.*not a logarithm"),
        ({"sender": ["z"], "receiver": ["a"], "y": [0.5]}, "'z' is not a node"),
        ({"sender": ["a"], "receiver": ["b"], "y": [0.5]}, "from node 'b' to node 'a'"),
        ((["a"], ["b"], [[1, 1, 1]]), "three arrays of one length"),
    ],
)
def test_unusable_messages_are_refused(messages, message, tmp_path):
    with pytest.raises(InputError, match=message):
        build_graph(**GRAPH, messages=messages, out=tmp_path)


def test_kinds_are_needed_only_where_shared_ids_leave_a_doubt(tmp_path):
    def build(user, **kinds):
        messages = {
            "sender": ["1", "1", user, "p"],
            "receiver": [user, "p", "1", "1"],
            "spam": [0.2, 0.26, 0.5, 0.5],
        }
        review = {"id": ["1"], "user": [user], "item": ["p"], "prior": [0.2]}
        return build_reviews(review, reviewer_epsilon=0, messages=messages | kinds, out=tmp_path)

    assert build("u").info().converged
    with pytest.raises(InputError, match="sender_kind"):
        build("1")
    assert build("1", sender_kind=["review", "review", "reviewer", "product"]).info().converged


def test_messages_find_their_links_in_whatever_order_the_edges_are():
    reviews = {"id": ["a", "b"], "user": ["u", "v"], "item": ["q", "p"], "prior": [0.1, 0.2]}
    network, _ = read_review_network(reviews)
    reordered = replace(
        network,
        sources=network.sources[::-1],
        targets=network.targets[::-1],
        edge_types=network.edge_types[::-1],
    )
    senders, receivers = ["a", "q", "b", "v"], ["u", "a", "p", "b"]
    given = read_messages(Reader(ReadOptions()), (senders, receivers, [0.5] * 4), reordered)
    assert network.ids.gather(given.senders).to_list() == senders
    assert network.ids.gather(given.receivers).to_list() == receivers
