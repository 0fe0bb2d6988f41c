"""Writes the features behind priors: those of computed ones, or a review's learned prior."""

import math

from graphexp.engine.explain.encoding import fields
from graphexp.engine.explain.encoding.descriptions import (
    NodeDescriptions,
    feature_word,
    features_of,
    has_learned_prior,
    is_review,
    kind_word,
)
from graphexp.engine.explain.encoding.wire import begin_message, end_message, put_double, put_text
from graphexp.engine.graph.arrays import Bytes, Singles
from graphexp.engine.graph.shape import NO_LINK
from graphexp.engine.graph.view import (
    NO_SLOT,
    THE_REVIEW_ITSELF,
    Graph,
    link_count,
    link_slot,
    linked_node,
)
from graphexp.engine.jit import inline, routine


@inline
def put_prior_features(
    out: Bytes, offset: int, graph: Graph, descriptions: NodeDescriptions, target: int
) -> int:
    """Write the target's features and, for a review, those of its linked nodes."""
    if descriptions.changed_scores.shape[1] == 0:  # The priors were given.
        return offset
    if not math.isnan(descriptions.learned_base):
        return _put_learned_prior(out, offset, graph, descriptions, target)
    offset = _put_features_of(out, offset, graph, descriptions, target)
    if is_review(descriptions, target):
        for link in range(link_count(graph)):
            slot = link_slot(graph, target, link)
            if slot != NO_SLOT:
                offset = _put_features_of(out, offset, graph, descriptions, graph.neighbors[slot])
    return offset


@inline
def _put_features_of(
    out: Bytes, offset: int, graph: Graph, descriptions: NodeDescriptions, node: int
) -> int:
    """Write the features that one node has, the most suspicious first."""
    values, tails = features_of(graph, descriptions, node)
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


@routine
def _put_learned_prior(
    out: Bytes, offset: int, graph: Graph, descriptions: NodeDescriptions, target: int
) -> int:
    """Write what each feature added, if the target is a review whose prior is not a given one."""
    if not is_review(descriptions, target) or not has_learned_prior(graph, descriptions, target):
        return offset
    words = descriptions.words
    prior_body = begin_message(out, offset, fields.EXPLANATION_LEARNED_PRIOR)
    offset = put_double(out, prior_body, fields.LEARNED_PRIOR_BASE, descriptions.learned_base)
    for link in range(THE_REVIEW_ITSELF, link_count(graph)):
        node = linked_node(graph, target, link)
        if node == NO_LINK:
            continue
        values, added = features_of(graph, descriptions, node)
        for feature in range(len(added)):
            if math.isnan(added[feature]):
                continue
            kind, name = kind_word(descriptions, node), feature_word(descriptions, node, feature)
            body = begin_message(out, offset, fields.LEARNED_PRIOR_FEATURES)
            offset = put_text(out, body, fields.LEARNED_FEATURE_KIND, words, kind)
            offset = put_text(out, offset, fields.LEARNED_FEATURE_NAME, words, name)
            if not math.isnan(values[feature]):
                value = _double(values[feature])
                offset = put_double(out, offset, fields.LEARNED_FEATURE_VALUE, value)
            offset = put_double(out, offset, fields.LEARNED_FEATURE_ADDED, _double(added[feature]))
            offset = end_message(out, body, offset)
    return end_message(out, prior_body, offset)


@inline
def _rank_of(values: Singles, index: int) -> int:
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
