"""Priors on arrival: the features of `model.features` for one node, on the snapshot's scale.

What follows an event is its own review, its reviewer, the `sole_review` of that reviewer's other
review, and a product that has few reviews. All else waits for the next compaction.
"""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.detector.priors import LEAST_DOUBT, NEUTRAL_PRIOR
from graphexp.engine.features.behaviour import (
    BURST_DAYS,
    DEVIATION_THRESHOLD,
    EARLY_DAYS,
    EARLY_THRESHOLD,
    EXTREME_DISTANCE,
    LAST_GAP_BIN,
    LINKED_FEATURES,
    MIDDLE_RATING,
    RATING_STEPS,
    REVIEW_FEATURES,
)
from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.engine.graph.shape import (
    LINKS_PER_REVIEW,
    PRODUCT_LINK,
    REVIEW,
    REVIEWER_LINK,
)
from graphexp.engine.graph.view import link_slot
from graphexp.engine.jit import allocating, as_int64, inline, routine
from graphexp.engine.live.history import NO_COLUMN
from graphexp.engine.live.overlay import (
    NONE,
    Overlay,
    Record,
    changed_row,
    first_cursor,
    has_review,
    is_present,
    kind_of_record,
    mark_stale,
    record_at,
    record_of,
    set_prior,
    stored_rating_and_day,
    take_review,
)
from graphexp.engine.live.propagation import add_drift, mark_moved, send

# A new prior costs a step for each of the node's reviews, so a node with more than these keeps its
# prior. So many reviews outweigh it anyway.
MOST_REVIEWS_OF_REVIEWER = 256
MOST_REVIEWS_OF_PRODUCT = 16

_DEVIATION, _EXTREME, _THRESHOLDED, _EARLY, _SOLE = range(len(REVIEW_FEATURES))
_POSITIVE, _NEGATIVE, _MEAN_DEVIATION, _RATING_ENTROPY, _MOST_IN_A_DAY, _BURST, _GAP_ENTROPY = (
    range(len(LINKED_FEATURES))
)
_DEVIATION_ROUNDING = 1e9  # As in `model.features`, so that equal deviations tie.


class FeatureBuffers(NamedTuple):
    """Scratch space for the features of one linked node."""

    reviews: Ints
    days: Floats
    bins: Ints


@allocating
def new_feature_buffers() -> FeatureBuffers:
    return FeatureBuffers(
        reviews=np.zeros(MOST_REVIEWS_OF_REVIEWER, np.int64),
        days=np.zeros(MOST_REVIEWS_OF_REVIEWER),
        bins=np.zeros(max(RATING_STEPS, LAST_GAP_BIN) + 1, np.int64),
    )


@routine
def compute_review_prior(overlay: Overlay, review: Record) -> None:
    """Give a new review its features and its prior. Its linked nodes must count it already."""
    set_review_features(overlay, review)
    set_prior(review, _prior_from_features(overlay, review))


@routine
def set_review_features(overlay: Overlay, review: Record) -> None:
    reviewer = record_of(overlay, review.linked[REVIEWER_LINK])
    product = record_of(overlay, review.linked[PRODUCT_LINK])
    if not math.isnan(review.rating):
        deviation = _deviation(overlay, review.rating, product.node)
        is_extreme = abs(review.rating - MIDDLE_RATING) > EXTREME_DISTANCE
        set_feature(overlay, review, _DEVIATION, deviation)
        set_feature(overlay, review, _EXTREME, _one_if(is_extreme))
        set_feature(overlay, review, _THRESHOLDED, _one_if(deviation > DEVIATION_THRESHOLD))
    if not math.isnan(review.day):
        earliness = 1 - (review.day - product.first_day) / EARLY_DAYS
        set_feature(overlay, review, _EARLY, _one_if(earliness > EARLY_THRESHOLD))
    set_feature(overlay, review, _SOLE, _one_if(reviewer.degree == 1))


@inline
def follows_events(linked: Record) -> bool:
    """Whether a linked node has few enough reviews for its features to be kept up to date."""
    is_reviewer = linked.link == REVIEWER_LINK
    return linked.listed <= (MOST_REVIEWS_OF_REVIEWER if is_reviewer else MOST_REVIEWS_OF_PRODUCT)


@routine
def follow_features(
    overlay: Overlay, buffers: FeatureBuffers, linked: Record, event_review: int
) -> None:
    """Update the computed priors that depend on which reviews a linked node has."""
    is_reviewer = linked.link == REVIEWER_LINK
    may_change_sole_review = is_reviewer and linked.degree <= 2 and overlay.values.shape[1] > 0
    if not follows_events(linked) or not (linked.prior_is_computed or may_change_sole_review):
        return
    reviews = buffers.reviews[: list_reviews(overlay, linked, buffers.reviews)]
    if may_change_sole_review:
        for node in reviews:
            if node != event_review:
                _follow_sole_review(overlay, record_of(overlay, node), linked.degree == 1)
    if not linked.prior_is_computed or len(reviews) == 0:
        return
    set_linked_features(overlay, buffers, linked, reviews)
    before = linked.prior_log_odds
    set_prior(linked, _prior_from_features(overlay, linked))
    if linked.prior_log_odds != before:
        add_drift(overlay, linked, linked.prior_log_odds - before)
        for node in reviews:  # Their lists are sorted by this prior.
            mark_stale(overlay, record_of(overlay, node))


@inline
def set_linked_features(
    overlay: Overlay, buffers: FeatureBuffers, linked: Record, reviews: Ints
) -> None:
    _set_rating_features(overlay, buffers, linked, reviews)
    _set_time_features(overlay, buffers, linked, reviews)


@inline
def list_reviews(overlay: Overlay, linked: Record, room: Ints) -> int:
    """Write a linked node's reviews into `room`, and return their number."""
    count, cursor = 0, first_cursor(overlay, linked)
    while has_review(overlay, linked, cursor):
        node, cursor = take_review(overlay, linked, cursor)
        if is_present(overlay, node):
            room[count] = node
            count += 1
    return count


@routine
def _follow_sole_review(overlay: Overlay, review: Record, is_sole: bool) -> None:
    column = overlay.history.scales[REVIEW, _SOLE].column
    place = review.row - overlay.state[0].first_row
    if not review.prior_is_computed or overlay.values[place, column] == _one_if(is_sole):
        return
    set_feature(overlay, review, _SOLE, _one_if(is_sole))
    set_prior(review, _prior_from_features(overlay, review))
    mark_moved(overlay, review)
    for link in range(LINKS_PER_REVIEW):
        send(overlay, review, link)


@routine
def _set_rating_features(
    overlay: Overlay, buffers: FeatureBuffers, linked: Record, reviews: Ints
) -> None:
    _clear(buffers.bins)
    rated = positive = negative = deviations = 0.0
    for node in reviews:
        rating, _, product = _facts_of(overlay, node)
        if not math.isnan(rating):
            rated += 1
            positive += rating > MIDDLE_RATING
            negative += rating < MIDDLE_RATING
            deviations += _deviation(overlay, rating, product)
            buffers.bins[int(np.rint(rating * RATING_STEPS))] += 1
    # Without a rating these are 0 / 0, and NaN is what marks a missing feature.
    set_feature(overlay, linked, _POSITIVE, positive / rated)
    set_feature(overlay, linked, _NEGATIVE, negative / rated)
    set_feature(overlay, linked, _MEAN_DEVIATION, deviations / rated)
    set_feature(overlay, linked, _RATING_ENTROPY, _total_bits(buffers.bins) / rated)


@routine
def _set_time_features(
    overlay: Overlay, buffers: FeatureBuffers, linked: Record, reviews: Ints
) -> None:
    days, dated = buffers.days, 0
    for node in reviews:
        _, day, _ = _facts_of(overlay, node)
        if not math.isnan(day):
            place = dated
            while place > 0 and days[place - 1] > day:
                days[place] = days[place - 1]
                place -= 1
            days[place] = day
            dated += 1
    if dated == 0:
        for feature in (_MOST_IN_A_DAY, _BURST, _GAP_ENTROPY):
            set_feature(overlay, linked, feature, math.nan)
        return
    _clear(buffers.bins)
    on_this_day = most_in_a_day = 1
    for place in range(1, dated):
        gap = days[place] - days[place - 1]
        on_this_day = on_this_day + 1 if gap == 0 else 1
        most_in_a_day = max(most_in_a_day, on_this_day)
        _, binary_digits = math.frexp(gap)
        buffers.bins[min(binary_digits, LAST_GAP_BIN)] += 1
    burstiness = max(1 - (days[dated - 1] - days[0]) / BURST_DAYS, 0.0)
    set_feature(overlay, linked, _MOST_IN_A_DAY, float(most_in_a_day))
    set_feature(overlay, linked, _BURST, burstiness)
    set_feature(overlay, linked, _GAP_ENTROPY, _total_bits(buffers.bins) / max(dated - 1, 1))


@inline
def _facts_of(overlay: Overlay, review: int) -> tuple[float, float, int]:
    """Return a review's rating, day and product, without making a record for it."""
    row = changed_row(overlay, review)
    if row != NONE:
        record = record_at(overlay, row)
        return record.rating, record.day, as_int64(record.linked[PRODUCT_LINK])
    rating, day = stored_rating_and_day(overlay.history, review)
    product = overlay.graph.neighbors[link_slot(overlay.graph, review, PRODUCT_LINK)]
    return rating, day, as_int64(product)


@inline
def _deviation(overlay: Overlay, rating: float, product: int) -> float:
    row = changed_row(overlay, product)
    if row != NONE:
        record = record_at(overlay, row)
        mean = record.rating_sum / record.rated
    else:
        totals = overlay.history.products[product - overlay.state[0].first_stored_product]
        mean = totals[0] / totals[1]
    return np.rint(abs(rating - mean) * _DEVIATION_ROUNDING) / _DEVIATION_ROUNDING


@inline
def _one_if(holds: bool) -> float:
    return 1.0 if holds else 0.0


@inline
def _clear(bins: Ints) -> None:
    for index in range(len(bins)):
        bins[index] = 0


@inline
def _total_bits(bins: Ints) -> float:
    """Return the entropy of the counts, times their sum."""
    total, bits = 0, 0.0
    for count in bins:
        total += count
    for count in bins:
        if count:
            bits += count * math.log2(total / count)
    return bits


@routine
def set_feature(overlay: Overlay, record: Record, feature: int, value: float) -> None:
    """Store a feature with its tail probability, if the snapshot has a scale for it."""
    history = overlay.history
    scale = history.scales[kind_of_record(record), feature]
    if scale.column == NO_COLUMN:
        return
    signed = np.float32(scale.sign * value)
    low, high = scale.first, scale.end - 1
    while low < high:  # Find the first of the snapshot's values that is at least as suspicious.
        middle = (low + high) >> 1
        if history.values[middle] < signed:
            low = middle + 1
        else:
            high = middle
    place = record.row - overlay.state[0].first_row
    overlay.values[place, scale.column] = value
    overlay.tails[place, scale.column] = (
        scale.if_missing if math.isnan(value) else history.tails[low]
    )


@inline
def _prior_from_features(overlay: Overlay, record: Record) -> float:
    """The formula of `model.priors`."""
    sum_of_squares, known = 0.0, 0
    for tail in overlay.tails[record.row - overlay.state[0].first_row]:
        if not math.isnan(tail):
            sum_of_squares += float(tail) ** 2
            known += 1
    if known == 0:
        return NEUTRAL_PRIOR
    return min(max(1 - math.sqrt(sum_of_squares / known), LEAST_DOUBT), 1 - LEAST_DOUBT)
