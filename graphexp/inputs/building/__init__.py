"""Turns users' tables into a network, and the network into a snapshot."""

from graphexp.inputs.building.history.earlier_build import summary_of
from graphexp.inputs.building.publish import build_graph, build_reviews
from graphexp.inputs.tables.summary import Summary

__all__ = ["Summary", "build_graph", "build_reviews", "summary_of"]
