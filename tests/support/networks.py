"""The network that a build would run BP on, and the summary of how it was read."""

from graphexp.engine.detector.detector import SPEAGLE, Detector
from graphexp.inputs.building.graphs.graph_network import graph_network
from graphexp.inputs.building.review_network import read_tables, review_network
from graphexp.inputs.building.scoring.potentials import potentials_for_reviews
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.reader import Reader


def read_review_network(
    reviews,
    *,
    reviewers=None,
    products=None,
    labels=None,
    rating_scale=None,
    reviewer_epsilon=None,
    product_epsilon=None,
    potentials=None,
    **reading,
):
    """The arguments are those of `build_reviews`."""
    reader, epsilons = Reader(ReadOptions(**reading)), (reviewer_epsilon, product_epsilon)
    given = potentials_for_reviews(*epsilons, potentials, list(SPEAGLE.potentials))
    detector = Detector(potentials=SPEAGLE.potentials | given)
    tables = read_tables(reader, {}, reviews, reviewers, products, labels)
    reader.check_columns_found(reader.options.columns)
    return review_network(tables, detector, rating_scale, reader.summary), reader.summary


def read_graph_network(
    edges,
    *,
    nodes=None,
    classes=None,
    agreement=None,
    observed_prior=None,
    potentials=None,
    **reading,
):
    """The arguments are those of `build_graph`."""
    reader = Reader(ReadOptions(**reading))
    network = graph_network(reader, edges, nodes, classes, agreement, observed_prior, potentials)
    reader.check_columns_found(reader.options.columns)
    return network, reader.summary
