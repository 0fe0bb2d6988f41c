"""Sorts the audited targets into groups."""
