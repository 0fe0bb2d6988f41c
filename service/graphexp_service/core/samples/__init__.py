"""Draws labelling samples, takes their answers, and sends those to the graph as labels."""
