"""Shadows: detectors that judge the serving graph's events, with no effect on what is served.

The store has an `index` of them, and a `history` of each one's verdicts. It has no snapshot of
theirs: `inputs/building/shadows/` makes that from the serving one whenever it is needed.
"""
