import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.support.exports import write
from tests.support.networks import read_graph_network


def edges_of(source, **options):
    network, _ = read_graph_network(source, **options)
    ends = zip(
        network.ids.gather(network.sources), network.ids.gather(network.targets), strict=True
    )
    return {frozenset(pair) for pair in ends}


@pytest.mark.parametrize("seed", range(3))
def test_a_graph_a_matrix_and_their_files_give_the_same_edges(seed, tmp_path):
    graph = nx.gnm_random_graph(12, 20, seed=seed)
    expected = {frozenset(map(str, edge)) for edge in graph.edges}
    matrix = nx.to_scipy_sparse_array(graph)
    for source in (graph, nx.MultiDiGraph(graph), matrix, scipy.sparse.dok_matrix(matrix)):
        assert edges_of(source) == expected
    from_one = {frozenset(str(node + 1) for node in edge) for edge in graph.edges}
    for field in ("real", "integer", "pattern"):
        for symmetry in ("general", "symmetric"):
            scipy.io.mmwrite(tmp_path / "g.mtx", matrix, "A\ncomment", field, symmetry=symmetry)
            assert edges_of(tmp_path / "g.mtx") == from_one


def test_a_stored_zero_is_no_edge(tmp_path):
    matrix = scipy.sparse.coo_array(([1.5, 0.0], ([0, 1], [1, 2])), shape=(3, 3))
    assert edges_of(matrix) == {frozenset("01")}
    text = "%%MatrixMarket matrix coordinate real general\r\n"
    text += "\r\n3 3  2\r\n 1\t2  1.5\r\n2 3 0e0\r\n\r\n"
    assert edges_of(write(tmp_path / "g.mtx", text)) == {frozenset("12")}


def test_networkx_attributes_are_the_node_table_and_the_edge_types():
    graph = nx.Graph([("a", "b", {"type": "pays"}), ("b", (1, 2), {"type": "knows", "weight": 2})])
    graph.add_nodes_from([("a", {"observed": "x"}), ("alone", {"observed": "y", "age": 3})])
    network, summary = read_graph_network(graph)
    assert set(network.ids) == {"a", "b", "(1, 2)", "alone"}
    assert list(network.detector.potentials) == ["knows", "pays"]
    assert np.sum(network.observed) == 2 and network.tables["nodes"]["age"].sum() == 3
    assert "edges: columns not used: 'weight'." in summary.notes
