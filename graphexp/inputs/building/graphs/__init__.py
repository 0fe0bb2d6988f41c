"""Reads the edge and node tables of any other graph."""
