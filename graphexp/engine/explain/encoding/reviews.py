"""Writes the fields that only the explanation of a review has."""

import math

from graphexp.engine.detector.threshold import FlagRule, FlagRules
from graphexp.engine.explain.attribution import WhatIf
from graphexp.engine.explain.encoding import fields
from graphexp.engine.explain.encoding.terms import logistic
from graphexp.engine.explain.encoding.wire import (
    begin_message,
    end_message,
    put_bool,
    put_double,
    put_int,
)
from graphexp.engine.graph.arrays import Bytes, Flags
from graphexp.engine.graph.shape import PRODUCT_LINK, REVIEWER_LINK, SPAM
from graphexp.engine.graph.view import Graph, degree_of, link_slot, row_of
from graphexp.engine.jit import as_int64, inline, routine
from graphexp.engine.search.trees.rows import NOT_IN_TREE, Trees, position_of


@inline
def rule_for_degree(rules: FlagRules, reviewer_degree: int) -> FlagRule:
    return rules[min(as_int64(reviewer_degree), len(rules) - 1)]


@inline
def rule_for_review(rules: FlagRules, graph: Graph, review: int) -> FlagRule:
    reviewer = graph.neighbors[link_slot(graph, review, REVIEWER_LINK)]
    return rule_for_degree(rules, degree_of(graph, reviewer))


@inline
def put_features(out: Bytes, offset: int, graph: Graph, trees: Trees, row: int) -> int:
    """Write the verification features of the tree in one row."""
    review = trees.nodes[row, 0]
    reviewer = graph.neighbors[link_slot(graph, review, REVIEWER_LINK)]
    product = graph.neighbors[link_slot(graph, review, PRODUCT_LINK)]
    has_reviewer = position_of(trees, row, reviewer) != NOT_IN_TREE
    has_product = position_of(trees, row, product) != NOT_IN_TREE
    reviewer_degree = degree_of(graph, reviewer)
    product_degree = degree_of(graph, product)

    body = begin_message(out, offset, fields.EXPLANATION_FEATURES)
    offset = put_bool(out, body, fields.FEATURES_REVIEWER_IN_TREE, has_reviewer)
    offset = put_int(out, offset, fields.FEATURES_REVIEWER_DEGREE, reviewer_degree)
    offset = put_bool(out, offset, fields.FEATURES_PRODUCT_IN_TREE, has_product)
    offset = put_int(out, offset, fields.FEATURES_PRODUCT_DEGREE, product_degree)
    return end_message(out, body, offset)


@inline
def put_verdict(
    out: Bytes, offset: int, graph: Graph, detector_verdicts: Flags, review: int, rule: FlagRule
) -> int:
    """Write the detector's own verdict on a review if there is one, and otherwise the rule's."""
    from_detector = review < len(detector_verdicts)
    if from_detector:
        flagged = detector_verdicts[review]
    else:
        flagged = graph.log_beliefs[row_of(graph, review)][SPAM] >= rule.log_cutoff

    body = begin_message(out, offset, fields.EXPLANATION_VERDICT)
    offset = put_bool(out, body, fields.VERDICT_FLAGGED, flagged)
    offset = put_double(out, offset, fields.VERDICT_THRESHOLD, rule.threshold)
    offset = put_bool(out, offset, fields.VERDICT_FROM_DETECTOR, from_detector)
    offset = put_int(out, offset, fields.VERDICT_MIN_REVIEWER_DEGREE, rule.min_degree)
    offset = put_int(out, offset, fields.VERDICT_MAX_REVIEWER_DEGREE, rule.max_degree)
    return end_message(out, body, offset)


@routine
def put_what_if(
    out: Bytes, offset: int, what_if: WhatIf, rule: FlagRule, has_further_links: bool
) -> int:
    """Write a review's what-if results, each with the verdict that the rule would give."""
    offset = body = begin_message(out, offset, fields.EXPLANATION_WHAT_IF)
    for field, log_odds in (
        (fields.WHAT_IF_WITHOUT_OTHER_REVIEWS, what_if.without_other_reviews),
        (fields.WHAT_IF_WITHOUT_PRODUCT, what_if.without_product),
        (fields.WHAT_IF_PRIOR_ONLY, what_if.prior_only),
        (fields.WHAT_IF_WITHOUT_LINKS, what_if.without_links),
    ):
        if field == fields.WHAT_IF_WITHOUT_LINKS and not has_further_links:
            continue
        belief = logistic(log_odds)
        outcome_body = begin_message(out, offset, field)
        offset = put_double(out, outcome_body, fields.OUTCOME_BELIEF, belief)
        offset = put_double(out, offset, fields.OUTCOME_LOG_ODDS, log_odds)
        offset = put_bool(out, offset, fields.OUTCOME_FLAGGED, math.log(belief) >= rule.log_cutoff)
        offset = end_message(out, outcome_body, offset)
    return end_message(out, body, offset)
