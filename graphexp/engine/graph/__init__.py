"""Nodes, kinds of link, and the arrays that hold a graph."""
