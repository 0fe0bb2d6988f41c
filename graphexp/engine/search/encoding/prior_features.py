"""Writes the behaviour behind computed priors, as `PriorFeature` messages."""

import math

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.jit import inline
from graphexp.engine.model.arrays import Bytes
from graphexp.engine.model.shape import LINKS_PER_REVIEW
from graphexp.engine.search.encoding import fields
from graphexp.engine.search.encoding.descriptions import (
    NodeDescriptions,
    feature_word,
    is_review,
    kind_word,
)
from graphexp.engine.search.encoding.wire import begin_message, end_message, put_double, put_text
from graphexp.engine.search.graph import Graph, link_slot, row_of


@inline
def put_prior_features(
    out: Bytes, offset: int, graph: Graph, descriptions: NodeDescriptions, target: int
) -> int:
    """Write the target's features and, for a review, those of its reviewer and its product."""
    if descriptions.changed_tails.shape[1] == 0:  # The priors were given.
        return offset
    offset = _put_features_of(out, offset, graph, descriptions, target)
    if is_review(descriptions, target):
        for link in range(LINKS_PER_REVIEW):
            linked_node = graph.neighbors[link_slot(graph, target, link)]
            offset = _put_features_of(out, offset, graph, descriptions, linked_node)
    return offset


@inline
def _put_features_of(
    out: Bytes, offset: int, graph: Graph, descriptions: NodeDescriptions, node: int
) -> int:
    """Write the features that one node has, the most suspicious first."""
    changed = row_of(graph, node) - descriptions.first_changed_row
    if changed >= 0:
        values, tails = descriptions.changed_values[changed], descriptions.changed_tails[changed]
    elif node < len(descriptions.feature_tails):
        values, tails = descriptions.feature_values[node], descriptions.feature_tails[node]
    else:  # Nothing is known of a spare node.
        return offset
    words, kind = descriptions.words, kind_word(descriptions, node)
    for rank in range(len(tails)):
        for feature in range(len(tails)):
            if math.isnan(tails[feature]) or _rank_of(tails, feature) != rank:
                continue
            name = feature_word(descriptions, node, feature)
            body = begin_message(out, offset, fields.EXPLANATION_PRIOR_FEATURES)
            offset = put_text(out, body, fields.PRIOR_FEATURE_ID, descriptions.ids, node)
            offset = put_text(out, offset, fields.PRIOR_FEATURE_KIND, words, kind)
            offset = put_text(out, offset, fields.PRIOR_FEATURE_NAME, words, name)
            offset = put_double(out, offset, fields.PRIOR_FEATURE_VALUE, _double(values[feature]))
            offset = put_double(out, offset, fields.PRIOR_FEATURE_TAIL, _double(tails[feature]))
            offset = end_message(out, body, offset)
    return offset


@inline
def _rank_of(values: NDArray[np.float32], index: int) -> int:
    """Return where a stable sort would put one of the values, if the NaNs were left out."""
    rank = 0
    for other in range(len(values)):
        if values[other] < values[index] or (other < index and values[other] == values[index]):
            rank += 1
    return rank


@inline
def _double(single: float) -> float:
    """Widen a float32. Unlike a cast, adding zero also turns -0.0 into 0.0."""
    return single + 0.0
