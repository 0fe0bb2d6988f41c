import json

import numpy as np
import pytest

from graphexp.errors import InputError
from graphexp.inputs.building import build_graph
from tests.support.networks import read_graph_network

EDGES = {"source": ["a", "b"], "target": ["b", "c"]}
NODES = {"node_id": ["a", "b", "c"], "observed": ["y", None, "x"], "label": ["y", "z", None]}
SKEWED = [[0.6, 0.3, 0.1], [0.2, 0.7, 0.1], [0.5, 0.1, 0.4]]


def test_the_defaults_are_the_papers():
    network, _ = read_graph_network(EDGES, nodes=NODES)
    assert network.classes == ("x", "y", "z")
    np.testing.assert_allclose(network.priors, [[0.05, 0.9, 0.05], [1 / 3] * 3, [0.9, 0.05, 0.05]])
    np.testing.assert_allclose(network.detector.potentials["edge"][0], [0.9, 0.05, 0.05])
    assert network.observed.tolist() == [True, False, True]
    assert network.labels.tolist() == [1, 2, -1]


def test_an_asymmetric_potential_runs_from_source_to_target(tmp_path):
    order = [2, 0, 1]
    shuffled = np.array(SKEWED)[np.ix_(order, order)].tolist()
    path = tmp_path / "potentials.json"
    path.write_text(json.dumps({"classes": ["z", "x", "y"], "potentials": {"cites": shuffled}}))
    edges = {"source": ["b", "b"], "target": ["a", "c"], "edge_type": ["cites", "likes"]}
    snapshot = build_graph(
        edges, nodes=NODES, potentials=path, agreement=0.5, observed_prior=1, out=tmp_path / "out"
    )
    expected = np.array(SKEWED)[:, 1] * [0.5, 0.25, 0.25]
    np.testing.assert_allclose(snapshot.beliefs()[snapshot.find("b")], expected / expected.sum())


def test_priors_may_be_given_outright():
    nodes = {"id": ["a", "b", "c"], "prior_x": [0.2, None, 0], "Prior Y": [0.2, None, 1]}
    network, summary = read_graph_network(EDGES, nodes=nodes, classes=["y", "x"])
    assert network.priors.tolist() == [[0.5, 0.5], [0.5, 0.5], [0, 1]]
    assert summary.rules["scaled_priors"] == 1


def test_whole_numbers_saved_as_floats_name_the_same_class_and_node():
    nodes = {"id": [1, 2], "observed": ["1.0", None], "label": [1, 0]}
    network, _ = read_graph_network({"source": ["1.0"], "target": [2.0]}, nodes=nodes)
    assert (network.classes, network.ids.to_list()) == (("0", "1"), ["1", "2"])


def test_repeats_reversals_loops_and_unlisted_nodes_are_counted(tmp_path):
    messy = {"source": list("cbaabd"), "target": list("babbbd")}
    network, summary = read_graph_network(messy, nodes=NODES)
    assert (network.sources.tolist(), network.targets.tolist()) == ([0, 1], [1, 2])
    assert summary.rules == dict.fromkeys(
        ["unlisted_nodes", "repeated_edges", "reversed_edges"], 1
    ) | {"self_loops": 2}


def test_an_edge_in_both_directions_stops_if_its_potential_has_one():
    edges = {"source": ["a", "b"], "target": ["b", "a"]}
    with pytest.raises(InputError, match=r"row 1.*row 2.*'a'.*'b'.*both ways.*--repeats"):
        read_graph_network(edges, nodes=NODES, potentials=SKEWED)
    network, summary = read_graph_network(edges, nodes=NODES, potentials=SKEWED, repeats="last")
    assert (network.sources.tolist(), summary.rules["conflicting_edges"]) == ([1], 1)


def test_edges_alone_build_with_a_warning():
    network, summary = read_graph_network(EDGES)
    assert network.priors.shape == (3, 2)
    assert "no evidence" in summary.warnings[0]


def test_a_graph_may_have_no_edges(tmp_path):
    snapshot = build_graph({"source": [], "target": []}, nodes=NODES, out=tmp_path)
    np.testing.assert_allclose(snapshot.beliefs(), snapshot.priors)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"nodes": {"id": ["a", "a"], "observed": ["x", "y"]}},
            "node 'a' .*'x'.*row 1.*'y'.*row 2",
        ),
        (
            {"nodes": {"id": ["a"], "prior_x": [0], "prior_y": [0]}},
            "node 'a' .*prior of 0",
        ),
        (
            {"nodes": {"id": ["a"], "observed": ["x"], "prior_x": [0], "prior_y": [1]}},
            "node 'a' is observed as",
        ),
        ({"nodes": {"id": ["a"], "prior_x": [0.5], "prior_y": [None]}}, "prior incomplete"),
        ({"nodes": NODES | {"prior_x": [1, 1, 1]}}, "none for the class 'y'"),
        (
            {"nodes": NODES | {"observed": [True, False, True]}},
            "observed node's class",
        ),
        (
            {"nodes": NODES | {"observed": ["Y", None, "x"]}},
            "'Y', 'y'.*spellings",
        ),
        ({"nodes": {"id": ["a"], "observed": ["x"]}}, "needs 2 to 256"),
        ({"nodes": {"id": range(300), "observed": range(300)}}, "300 classes"),
        ({"classes": ["x", "y"]}, "row 2.*'label'.*'z'.*classes"),
        ({"edges": {"source": ["A"], "target": ["B"]}}, "none of its ids.*node table"),
        (
            {
                "edges": {"source": ["1E+00"], "target": ["b"]},
                "nodes": NODES | {"node_id": ["1", "b", "c"]},
            },
            "spelled differently",
        ),
        (
            {"edges": {"source": ["a", "a"], "target": ["b", "b"], "type": ["s", "t"]}},
            "with two types",
        ),
        (
            {"edges": EDGES | {"type": ["s", "t"]}, "potentials": {"s": 0.8}},
            "no potential.*'t'",
        ),
        ({"potentials": [[1, 0], [0, 1]]}, "3 rows of 3 numbers"),
        ({"potentials": -np.eye(3)}, "none negative"),
        ({"agreement": float("nan")}, "--agreement is nan"),
        ({"agreement": 1, "observed_prior": 1}, "contradicts itself at node"),
    ],
)
def test_a_graph_that_makes_no_sense_is_refused_by_name(change, message, tmp_path):
    with pytest.raises(InputError, match=message):
        build_graph(**{"edges": EDGES, "nodes": NODES, **change}, out=tmp_path)


def test_a_public_graph_gives_its_counts(shared_data):
    folder = shared_data / "blogcatalog"
    _, summary = read_graph_network(folder / "edges.csv.gz", nodes=folder / "nodes.csv")
    counts = [summary.counts[name] for name in ("nodes", "edges", "classes")]
    assert counts == [10_312, 333_983, 38]
