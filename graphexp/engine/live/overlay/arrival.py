"""Features and priors on arrival: `detector.priors` for the nodes of one event.

What follows an event is its own review, each linked node that has few reviews, and the features of
the account's other reviews that are `followed_up_to` its size. All else waits for a compaction.

Under a learned prior, a review's prior is always the sum of its own stored scores and its linked
nodes'. So when a linked node's scores change, all its reviews get new priors.
"""

import math

import numpy as np

from graphexp.engine.detector.centring import account_prior
from graphexp.engine.detector.detector import NEUTRAL_PRIOR
from graphexp.engine.detector.priors import prior_of_log_odds, prior_of_tails
from graphexp.engine.features.behaviour import mean_and_first_day, rating_and_day
from graphexp.engine.features.definitions import FEATURES
from graphexp.engine.features.evaluation import FEATURE_COUNT, evaluate_linked, evaluate_review
from graphexp.engine.features.feature import ReviewFacts
from graphexp.engine.graph.arrays import Floats, Ints, Singles
from graphexp.engine.graph.shape import PRODUCT_LINK, REVIEW, REVIEWER_LINK
from graphexp.engine.jit import as_int64, inline, pasted, routine
from graphexp.engine.live.overlay.baseline import FIRST_COLUMN_PLACE, GIVEN_PRIOR_PLACE, NO_COLUMN
from graphexp.engine.live.overlay.propagation import add_drift, mark_moved, send_all
from graphexp.engine.live.overlay.records import (
    NONE,
    Overlay,
    Record,
    changed_row,
    current_degree,
    edge_of,
    first_cursor,
    has_review,
    is_present,
    kind_of_record,
    mark_stale,
    place_of,
    record_at,
    record_of,
    set_prior,
    take_review,
)

# A new prior costs a step for each of the node's reviews, so a node with more than these keeps its
# prior. So many reviews outweigh it anyway.
MOST_REVIEWS_OF_REVIEWER = 256
MOST_REVIEWS_OF_OTHERS = 16

_MOST_FOLLOWED = max(feature.followed_up_to for feature in FEATURES.values())
_prior_of_tails, _prior_of_log_odds = inline(prior_of_tails), inline(prior_of_log_odds)
_account_prior = inline(account_prior)


@pasted
def give_review_prior(overlay: Overlay, review: Record, given: float, columns: Floats) -> None:
    """Give a new review its prior. Its linked nodes must have followed it already."""
    review.prior_is_computed = not _stands(overlay, review, given)
    if not review.prior_is_computed:
        set_prior(review, given)
        return
    _evaluate_review(overlay, review)
    _store_features(overlay, review)
    _set_feature(overlay, review, GIVEN_PRIOR_PLACE, given)
    for column in range(len(columns)):
        _set_feature(overlay, review, FIRST_COLUMN_PLACE + column, columns[column])
    set_prior(review, _prior_from_scores(overlay, review))


@routine
def give_linked_prior(overlay: Overlay, linked: Record, given: float) -> None:
    """Start a linked node that has no reviews from a given prior, or with NaN from none."""
    linked.prior_is_computed = not _stands(overlay, linked, given)
    resting = overlay.baseline.resting_priors[linked.link]
    set_prior(linked, resting if linked.prior_is_computed else given)
    if _priors_are_learned(overlay):
        _set_feature(overlay, linked, GIVEN_PRIOR_PLACE, given)
        return
    place = place_of(overlay, linked)
    for column in range(overlay.values.shape[1]):
        overlay.values[place, column] = overlay.scores[place, column] = math.nan


@inline
def follows_events(linked: Record) -> bool:
    """Whether a linked node has few enough reviews for its features to be kept up to date."""
    is_reviewer = linked.link == REVIEWER_LINK
    return linked.listed <= (MOST_REVIEWS_OF_REVIEWER if is_reviewer else MOST_REVIEWS_OF_OTHERS)


@routine
def follow_features(overlay: Overlay, linked: Record, event_review: int) -> None:
    """Update the priors that depend on which reviews a linked node has, but for the event's own."""
    if overlay.values.shape[1] == 0 or not follows_events(linked):
        return
    reviews = overlay.listed[: _list_reviews(overlay, linked)]
    if linked.link == REVIEWER_LINK and linked.degree <= _MOST_FOLLOWED:
        for node in reviews:
            if node != event_review:
                _follow_account(overlay, record_of(overlay, node), linked.degree)
    if _priors_are_learned(overlay):
        added_before = _added_by(overlay, linked)
        _set_linked_features(overlay, linked, reviews)
        if _added_by(overlay, linked) != added_before:
            for node in reviews:
                review = record_of(overlay, node)
                if node != event_review and review.prior_is_computed:
                    _renew_prior(overlay, review)
    elif linked.prior_is_computed and len(reviews) > 0:
        before = linked.prior_log_odds
        _set_linked_features(overlay, linked, reviews)
        set_prior(linked, _prior_from_scores(overlay, linked))
        if linked.prior_log_odds != before:
            add_drift(overlay, linked, linked.prior_log_odds - before)
            for node in reviews:  # Their lists are sorted by this prior.
                mark_stale(overlay, record_of(overlay, node))


@inline
def _list_reviews(overlay: Overlay, linked: Record) -> int:
    """Write a linked node's reviews into `overlay.listed`, and return their number."""
    count, cursor = 0, first_cursor(overlay, linked)
    while has_review(overlay, linked, cursor):
        node, cursor = take_review(overlay, linked, cursor)
        if is_present(overlay, node):
            overlay.listed[count] = node
            count += 1
    return count


@pasted
def _follow_account(overlay: Overlay, review: Record, account_reviews: int) -> None:
    if not review.prior_is_computed:
        return
    _evaluate_review(overlay, review)
    has_changed = False
    for place in range(FEATURE_COUNT):
        scale, value = overlay.baseline.scales[REVIEW, place], overlay.buffers.values[place]
        is_followed = scale.column != NO_COLUMN and account_reviews <= scale.followed_up_to
        if is_followed and overlay.values[place_of(overlay, review), scale.column] != value:
            _set_feature(overlay, review, place, value)
            has_changed = True
    if has_changed:
        _renew_prior(overlay, review)


@routine
def _renew_prior(overlay: Overlay, review: Record) -> None:
    set_prior(review, _prior_from_scores(overlay, review))
    mark_moved(overlay, review)
    send_all(overlay, review)


@routine
def _evaluate_review(overlay: Overlay, review: Record) -> None:
    edges = overlay.edges[place_of(overlay, review)]
    mean, first_day = _mean_and_first_day(overlay, edges[PRODUCT_LINK].linked)
    account_reviews = current_degree(overlay, edges[REVIEWER_LINK].linked)
    facts = ReviewFacts(review.rating, review.day, mean, first_day, account_reviews)
    evaluate_review(overlay.buffers, facts)


@routine
def _set_linked_features(overlay: Overlay, linked: Record, reviews: Ints) -> None:
    buffers, columns = overlay.buffers, overlay.baseline.columns
    for index in range(len(reviews)):
        node, row = reviews[index], changed_row(overlay, reviews[index])
        if row == NONE:  # Reading it must make no record.
            buffers.ratings[index], buffers.days[index] = rating_and_day(columns, node)
            product = overlay.state[0].first_stored_product + columns.products[node]
            buffers.accounts[index] = overlay.state[0].stored_reviews + columns.accounts[node]
        else:
            review = record_at(overlay, row)
            buffers.ratings[index], buffers.days[index] = review.rating, review.day
            product = as_int64(edge_of(overlay, review, PRODUCT_LINK).linked)
            buffers.accounts[index] = edge_of(overlay, review, REVIEWER_LINK).linked
        buffers.product_means[index], _ = _mean_and_first_day(overlay, product)
    evaluate_linked(buffers, len(reviews), linked.link > PRODUCT_LINK)
    _store_features(overlay, linked)


@inline
def _store_features(overlay: Overlay, record: Record) -> None:
    """Store those of the features in the buffers that the prior has a use for."""
    for place in range(FEATURE_COUNT):
        is_lacking = record.degree < _scale_of(overlay, record, place).least_reviews
        _set_feature(
            overlay, record, place, math.nan if is_lacking else overlay.buffers.values[place]
        )


@inline
def _mean_and_first_day(overlay: Overlay, product: int) -> tuple[float, float]:
    row = changed_row(overlay, product)
    if row == NONE:
        number = product - overlay.state[0].first_stored_product
        return mean_and_first_day(overlay.baseline.columns, number)
    record = record_at(overlay, row)
    return record.rating_sum / record.rated, record.first_day


@inline
def _scale_of(overlay: Overlay, record: Record, place: int) -> Record:
    return overlay.baseline.scales[kind_of_record(record), place]


@inline
def _set_feature(overlay: Overlay, record: Record, place: int, value: float) -> None:
    """Store a feature with its score, if the prior has a use for it."""
    baseline, scale = overlay.baseline, _scale_of(overlay, record, place)
    if scale.column != NO_COLUMN:
        overlay.values[place_of(overlay, record), scale.column] = value
        score = _score_of(baseline.edges, baseline.scores, scale, value)
        overlay.scores[place_of(overlay, record), scale.column] = score


@routine
def _score_of(edges: Singles, scores: Floats, scale: Record, value: float) -> float:
    if math.isnan(value):
        return scale.if_missing
    step = np.searchsorted(edges[scale.first : scale.end], np.float32(scale.sign * value))
    return scores[scale.first + step]


@inline
def _priors_are_learned(overlay: Overlay) -> bool:
    return not math.isnan(overlay.baseline.learned_base)


@inline
def _stands(overlay: Overlay, record: Record, given: float) -> bool:
    """Whether there is a given prior, which is no feature of a learned one."""
    is_feature = _scale_of(overlay, record, GIVEN_PRIOR_PLACE).column != NO_COLUMN
    return not (math.isnan(given) or is_feature)


@routine
def _prior_from_scores(overlay: Overlay, record: Record) -> float:
    if _priors_are_learned(overlay):
        log_odds = overlay.baseline.learned_base + _added_by(overlay, record)
        for edge in overlay.edges[place_of(overlay, record)]:
            if edge.linked != NONE:
                log_odds += _added_by(overlay, record_of(overlay, edge.linked))
        return _prior_of_log_odds(log_odds)
    if overlay.baseline.is_centred and not record.is_review:
        resting = overlay.baseline.resting_priors[record.link]
        return _account_prior(resting, record.degree) if record.link == REVIEWER_LINK else resting
    sum_of_squares, count = 0.0, 0
    for tail in overlay.scores[place_of(overlay, record)]:
        if not math.isnan(tail):
            sum_of_squares += float(tail) ** 2
            count += 1
    return _prior_of_tails(sum_of_squares, count) if count else NEUTRAL_PRIOR


@inline
def _added_by(overlay: Overlay, record: Record) -> float:
    total = 0.0
    for added in overlay.scores[place_of(overlay, record)]:
        if not math.isnan(added):
            total += added
    return total
