"""From users' tables to a network, and from there to a snapshot."""

from graphexp.building.base import summary_of
from graphexp.building.graph_network import read_graph_network
from graphexp.building.publish import build_graph, build_reviews
from graphexp.building.review_network import read_review_network
from graphexp.tables.summary import Summary

__all__ = [
    "Summary",
    "build_graph",
    "build_reviews",
    "read_graph_network",
    "read_review_network",
    "summary_of",
]
