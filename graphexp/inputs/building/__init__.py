"""Turns users' tables into a network, and the network into a snapshot."""

from graphexp.inputs.building.graphs.graph_network import read_graph_network
from graphexp.inputs.building.history.earlier_build import summary_of
from graphexp.inputs.building.publish import build_graph, build_reviews
from graphexp.inputs.building.review_network import read_review_network
from graphexp.inputs.tables.summary import Summary

__all__ = [
    "Summary",
    "build_graph",
    "build_reviews",
    "read_graph_network",
    "read_review_network",
    "summary_of",
]
