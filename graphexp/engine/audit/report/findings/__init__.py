"""Puts a report's numbers into plain sentences. Each says only what its counts show."""
