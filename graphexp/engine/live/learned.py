"""Learned priors on arrival.

A review's prior is always the sum of what the stored features of three nodes add. So when a linked
node's features change, all its reviews get new priors, and a hub's features wait for a compaction.
"""

import math

from graphexp.engine.detector.learned import GREATEST_VALUE, LEAST_REVIEWS_FOR_HABIT, MOST_LOG_ODDS
from graphexp.engine.detector.priors import NEUTRAL_PRIOR
from graphexp.engine.features.behaviour import LINKED_FEATURES
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.shape import LINKS_PER_REVIEW, REVIEWER_LINK
from graphexp.engine.jit import inline, routine
from graphexp.engine.live.arrival import (
    FeatureBuffers,
    follows_events,
    list_reviews,
    set_feature,
    set_linked_features,
    set_review_features,
)
from graphexp.engine.live.history import (
    FIRST_COLUMN_PLACE,
    GIVEN_PRIOR_PLACE,
    NO_COLUMN,
    RATING_PLACE,
    REVIEW_COUNT_PLACE,
)
from graphexp.engine.live.overlay import Overlay, Record, kind_of_record, record_of, set_prior
from graphexp.engine.live.propagation import mark_moved, send

_LEAST_REVIEWS = tuple(LEAST_REVIEWS_FOR_HABIT[name] for name in LINKED_FEATURES)


@routine
def learn_review_prior(overlay: Overlay, review: Record, given: float, columns: Floats) -> None:
    """Give a new review its features and its prior. Its linked nodes must have theirs already."""
    review.prior_is_computed = math.isnan(given) or _given_prior_is_feature(overlay, review)
    if not review.prior_is_computed:
        set_prior(review, given)
        return
    for place in range(overlay.history.scales.shape[1]):
        set_feature(overlay, review, place, math.nan)
    set_review_features(overlay, review)
    set_feature(overlay, review, RATING_PLACE, review.rating)
    set_feature(overlay, review, GIVEN_PRIOR_PLACE, given)
    for column in range(len(columns)):
        value = columns[column]
        if abs(value) > GREATEST_VALUE:
            value = math.copysign(GREATEST_VALUE, value)
        set_feature(overlay, review, FIRST_COLUMN_PLACE + column, value)
    set_prior(review, _sum_of_features(overlay, review))


@routine
def take_given_prior(overlay: Overlay, linked: Record, given: float) -> None:
    """Let a linked node's given prior, or NaN, be a feature or else stand as its prior."""
    set_feature(overlay, linked, GIVEN_PRIOR_PLACE, given)
    stands = not (math.isnan(given) or _given_prior_is_feature(overlay, linked))
    set_prior(linked, given if stands else NEUTRAL_PRIOR)


@routine
def follow_learned_features(
    overlay: Overlay, buffers: FeatureBuffers, linked: Record, event_review: int
) -> None:
    """Update a linked node's features, and the priors of its reviews but for the event's own."""
    if not follows_events(linked):
        return
    reviews = buffers.reviews[: list_reviews(overlay, linked, buffers.reviews)]
    added_before = _added_by(overlay, linked)
    set_feature(overlay, linked, REVIEW_COUNT_PLACE, float(len(reviews)))
    set_linked_features(overlay, buffers, linked, reviews)
    for place in range(len(_LEAST_REVIEWS)):
        if linked.link == REVIEWER_LINK and len(reviews) < _LEAST_REVIEWS[place]:
            set_feature(overlay, linked, place, math.nan)
    if _added_by(overlay, linked) == added_before:
        return
    for node in reviews:
        review = record_of(overlay, node)
        if node != event_review and review.prior_is_computed:
            set_prior(review, _sum_of_features(overlay, review))
            mark_moved(overlay, review)
            for link in range(LINKS_PER_REVIEW):
                send(overlay, review, link)


@inline
def _given_prior_is_feature(overlay: Overlay, record: Record) -> bool:
    return overlay.history.scales[kind_of_record(record), GIVEN_PRIOR_PLACE].column != NO_COLUMN


@routine
def _sum_of_features(overlay: Overlay, review: Record) -> float:
    """The formula of `model.learned`."""
    log_odds = overlay.history.learned_base + _added_by(overlay, review)
    for link in range(LINKS_PER_REVIEW):
        log_odds += _added_by(overlay, record_of(overlay, review.linked[link]))
    return 1 / (1 + math.exp(-min(max(log_odds, -MOST_LOG_ODDS), MOST_LOG_ODDS)))


@inline
def _added_by(overlay: Overlay, record: Record) -> float:
    total = 0.0
    for added in overlay.tails[record.row - overlay.state[0].first_row]:
        if not math.isnan(added):
            total += added
    return total
