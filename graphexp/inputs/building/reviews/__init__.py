"""Reads a review table and the tables beside it into clean rows."""
