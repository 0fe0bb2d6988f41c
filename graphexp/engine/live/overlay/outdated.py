"""Finds the linked nodes whose features have fallen behind their reviews."""

import math

import numpy as np

from graphexp.engine.graph.arrays import Indices, Ints
from graphexp.engine.graph.view import slots_of
from graphexp.engine.jit import as_int64, inline, kernel
from graphexp.engine.live.overlay.arrival import follows_events
from graphexp.engine.live.overlay.records import (
    NONE,
    Overlay,
    changed_row,
    place_of,
    record_at,
    stored_degree,
)


@kernel
def outdated_links(overlay: Overlay, targets: Indices) -> Ints:
    """Return for each target a bit for each of its links whose node has outdated features.

    A linked node has only the bit of its own link. `targets` must be read-only.
    """
    bits = np.zeros(len(targets), np.int64)
    for index in range(len(targets)):
        target, row = as_int64(targets[index]), changed_row(overlay, targets[index])
        is_stored_review = target < overlay.state[0].stored_reviews
        if is_stored_review or (row != NONE and record_at(overlay, row).is_review):
            first, end = slots_of(overlay.graph, target)
            for slot in range(first, end):
                bits[index] |= _bit_if_outdated(overlay, overlay.graph.neighbors[slot])
        else:
            bits[index] = _bit_if_outdated(overlay, target)
    return bits


@inline
def _bit_if_outdated(overlay: Overlay, node: int) -> int:
    row = changed_row(overlay, node)
    if row == NONE:
        return 0
    linked = record_at(overlay, row)
    degree_before = (
        stored_degree(overlay.graph, node) if node < overlay.state[0].stored_nodes else 0
    )
    if linked.degree == linked.listed == degree_before or follows_events(linked):
        return 0
    for score in overlay.scores[place_of(overlay, linked)]:
        if not math.isnan(score):
            return 1 << as_int64(linked.link)
    return 0
