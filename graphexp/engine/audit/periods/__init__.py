"""Rates over time, and the changes in them that are real."""
