"""Finds the reviewers and products whose features have fallen behind their reviews."""

import math

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.graph.arrays import Indices, Ints
from graphexp.engine.graph.shape import LINKS_PER_REVIEW
from graphexp.engine.graph.view import Graph, link_slot, row_of
from graphexp.engine.jit import as_int64, inline, kernel
from graphexp.engine.live.arrival import follows_events
from graphexp.engine.live.overlay import Record


@kernel
def outdated_links(
    graph: Graph,
    records: NDArray[np.void],
    tails: NDArray[np.float32],
    states: NDArray[np.void],
    targets: Indices,
) -> Ints:
    """Return for each target a bit for each link whose node has outdated features.

    A reviewer or a product has only the bit of its own link. The arrays are the overlay's, and
    `targets` must be read-only.
    """
    state, bits = states[0], np.zeros(len(targets), np.int64)
    for index in range(len(targets)):
        target = as_int64(targets[index])
        place = row_of(graph, target) - state.first_row
        is_review = records[place].is_review if place >= 0 else target < state.stored_reviews
        for link in range(LINKS_PER_REVIEW):
            if is_review:
                linked_node = as_int64(graph.neighbors[link_slot(graph, target, link)])
                place = row_of(graph, linked_node) - state.first_row
            if place >= 0 and _is_outdated(graph, state, records[place], tails[place]):
                bits[index] |= 1 << as_int64(records[place].link)
    return bits


@inline
def _is_outdated(graph: Graph, state: Record, linked: Record, tails: NDArray[np.float32]) -> bool:
    stored_degree = 0
    if linked.node < state.stored_nodes:
        stored_degree = as_int64(graph.ends[linked.node]) - as_int64(graph.offsets[linked.node])
    has_same_reviews = linked.degree == linked.listed and linked.listed == stored_degree
    if has_same_reviews or follows_events(linked):
        return False
    has_features = False
    for tail in tails:
        if not math.isnan(tail):
            has_features = True
    return has_features
