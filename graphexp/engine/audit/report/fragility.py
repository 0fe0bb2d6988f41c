"""How many ordinary reviews an account would have to add, to clear one that is flagged.

An ordinary review has the median prior among the reviews of accounts with two or more, and is of a
product that vouches for it as much as a product can. It has no further link. All other messages
stay fixed, and so do the priors, unless they are learned: those rest on the account's features,
which the review changes. It then gives the usual rating, agrees with its product's mean, and
follows the account's last by a month.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.common.shares import counted_share
from graphexp.common.terms import GIVEN_PRIOR
from graphexp.engine.audit.blockwise import Derived, blocks_of, rows_where, selected, stored
from graphexp.engine.audit.targets.flagging import Flagging
from graphexp.engine.detector.threshold import log_probabilities
from graphexp.engine.explain.typical import REVIEWER_HISTORY_ROW, REVIEWER_PRIOR_ROW, review_terms
from graphexp.engine.features.behaviour import Behaviour
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Indices, floored, read_only
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.engine.live.overlay.baseline import stored_behaviour
from graphexp.engine.live.stored_tables import StoredTables
from graphexp.engine.search.methods import graph_for
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_MOST_ADDED_REVIEWS = 3
_DAYS_BETWEEN_ADDED_REVIEWS = 30


def summands_of(snapshot: Snapshot, reviews: Indices) -> Floats:
    """Returns the `review_terms` of a block of reviews."""
    return review_terms(graph_for(snapshot), read_only(reviews))


def fragility_of(flagging: Flagging, reviews: Indices) -> pb.Fragility:
    """Measures these reviews, which reach their threshold."""
    snapshot = flagging.snapshot
    to_review = snapshot.detector.potentials["reviewer"]
    to_account = to_review.T
    prior = _ordinary_prior(snapshot)
    with np.errstate(divide="ignore"):
        prior_log_odds = np.log(prior) - np.log1p(-prior)
    best_product, _ = message_caps(snapshot.detector.potentials["product"])
    from_each_added = _message(to_account, np.array(prior_log_odds + best_product))

    prior_shifts, cleared = _prior_shifts(snapshot, reviews), [0] * _MOST_ADDED_REVIEWS
    for rows in scratch.blocks(len(reviews)):
        summands = summands_of(snapshot, reviews[rows])
        reviewers = snapshot.reviewers_of(reviews[rows])
        # What the account tells a review rests on all its evidence but that review's own message.
        account_beliefs = snapshot.log_beliefs[reviewers]
        from_account = summands[REVIEWER_PRIOR_ROW] + summands[REVIEWER_HISTORY_ROW]
        own_message = _message(to_account, summands.sum(axis=0) - from_account)
        evidence = account_beliefs[:, SPAM] - account_beliefs[:, GENUINE] - own_message
        without_account = summands.sum(axis=0) - _message(to_review, evidence)
        for added, shifts in enumerate(prior_shifts, start=1):
            log_odds = without_account + _message(to_review, evidence + added * from_each_added)
            cutoffs = flagging.thresholds.log_cutoffs(snapshot.degrees(reviewers) + added)
            is_cleared = log_probabilities(log_odds + shifts[rows]) < cutoffs
            cleared[added - 1] += int(is_cleared.sum())
    shares = [counted_share(count, len(reviews)) for count in cleared]
    return pb.Fragility(ordinary_prior=prior, cleared=shares)


def _prior_shifts(snapshot: Snapshot, reviews: Indices) -> list[Floats]:
    """Returns how far the reviews' priors move in log-odds, as each account adds more reviews."""
    prior = snapshot.detector.prior
    if prior is None:
        return [np.broadcast_to(0.0, len(reviews))] * _MOST_ADDED_REVIEWS
    behaviour = stored_behaviour(snapshot, StoredTables(snapshot))
    accounts = scratch.by_blocks(behaviour.linked["reviewer"].take, reviews)
    steps = prior.steps_of("reviewer")
    steps.pop(GIVEN_PRIOR, None)

    def added_by_account(behaviour: Behaviour) -> Floats:
        features, total = behaviour.learnable_features("reviewer"), scratch.zeros(len(accounts))
        for rows in scratch.blocks(len(accounts)):
            for name, of_feature in steps.items():
                total[rows] += of_feature.scores_of(features[name][accounts[rows]])
        return total

    def shift(review: Indices, earlier: Floats, later: Floats) -> Floats:
        has_learned_prior = ~np.isnan(snapshot.arrays["feature_tails"][review, 0])
        return (later - earlier) * has_learned_prior

    is_adding = scratch.zeros(len(snapshot.nodes_of("reviewer")), np.bool_)
    for (block,) in blocks_of(accounts):
        is_adding[block] = True
    adding, before, shifts = rows_where(is_adding), added_by_account(behaviour), []
    for _ in range(_MOST_ADDED_REVIEWS):
        behaviour = _with_ordinary_reviews(behaviour, adding)
        shifts.append(scratch.by_blocks(shift, reviews, before, added_by_account(behaviour)))
    return shifts


def _with_ordinary_reviews(behaviour: Behaviour, accounts: Indices) -> Behaviour:
    """Adds a review for each account. They are of a new product, whose mean they then all have."""
    reviewers, products = behaviour.linked["reviewer"], behaviour.linked["product"]
    ratings, days = behaviour.ratings, behaviour.days

    def extended(column: NDArray[Any], added: NDArray[Any] | float) -> NDArray[Any]:
        longer = scratch.zeros(len(column) + len(accounts), column.dtype)
        longer[: len(column)], longer[len(column) :] = column, added
        return longer

    if ratings is not None:
        given = selected(ratings, Derived(np.isfinite, ratings))
        given.sort()
        ratings = extended(ratings, given[(len(given) - 1) // 2] if len(given) else np.nan)
    if days is not None:
        last_days = scratch.full(behaviour.node_count("reviewer"), np.nan)
        for block_of_reviewers, block_of_days in blocks_of(reviewers, days):
            np.fmax.at(last_days, block_of_reviewers, block_of_days)
        last_days += _DAYS_BETWEEN_ADDED_REVIEWS
        days = extended(days, scratch.by_blocks(last_days.take, accounts))
    new_product = behaviour.node_count("product")
    linked = {"reviewer": extended(reviewers, accounts), "product": extended(products, new_product)}
    return Behaviour(linked, ratings, days)


def message_caps(potential: Floats) -> tuple[float, float]:
    """Returns the least and the greatest message that a link can pass to a review, in log-odds."""
    low, high = np.sort(_message(potential, np.array([-np.inf, np.inf])))
    return low, high


def _message(potential: Floats, evidence: Floats) -> Floats:
    """Passes log-odds through a potential whose row the receiver's class picks."""
    potential = floored(potential)
    genuine, spam = np.exp(log_probabilities(-evidence)), np.exp(log_probabilities(evidence))
    for_spam = potential[SPAM, GENUINE] * genuine + potential[SPAM, SPAM] * spam
    for_genuine = potential[GENUINE, GENUINE] * genuine + potential[GENUINE, SPAM] * spam
    return np.log(for_spam / for_genuine)


def _ordinary_prior(snapshot: Snapshot) -> float:
    """Where no account has two reviews, it is the median prior of all reviews."""
    reviews = snapshot.default_targets()
    priors = snapshot.priors[: len(reviews), SPAM]
    has_company = scratch.by_blocks(lambda block: snapshot.reviewer_degrees(block) > 1, reviews)
    ascending = selected(priors, has_company) if has_company.any() else stored(priors)
    ascending.sort()
    count = len(ascending)
    return float(ascending[(count - 1) // 2 : count // 2 + 1].mean())
