"""Turns users' files and JSON messages into the events of a live graph.

Importing this package loads nothing, since only the readers of files need polars.
"""
