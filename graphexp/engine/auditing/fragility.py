"""How many ordinary reviews an account would have to add, to clear one that is flagged.

An ordinary review has the median prior among the reviews of accounts with two or more, and is of a
product that vouches for it as much as a product can. All other messages stay fixed, and so do the
priors, unless they are learned: those rest on the account's features, which the review changes. It
then gives the usual rating, agrees with its product's mean, and follows the account's last by a
month.
"""

from collections.abc import Iterator

import numpy as np

from graphexp.common.shares import counted_share
from graphexp.common.terms import GIVEN_PRIOR
from graphexp.engine.auditing.flagging import Flagging
from graphexp.engine.live.history import stored_behaviour
from graphexp.engine.live.stored import StoredTables
from graphexp.engine.model.arrays import Floats, Indices, floored
from graphexp.engine.model.features import Behaviour, Numbers
from graphexp.engine.model.learned import behaviour_features
from graphexp.engine.model.shape import GENUINE, SPAM
from graphexp.engine.search.typical import PRIOR_ROW, PRODUCT_ROW
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_MOST_ADDED_REVIEWS = 3
_DAYS_BETWEEN_ADDED_REVIEWS = 30


def fragility_of(flagging: Flagging, reviews: Indices, summands: Floats) -> pb.Fragility:
    """Measures these reviews, which reach their threshold, given their `review_terms`."""
    snapshot = flagging.snapshot
    reviewers = snapshot.reviewers_of(reviews)
    to_review = snapshot.potentials["reviewer"]
    to_account = to_review.T
    prior = _ordinary_prior(snapshot)
    with np.errstate(divide="ignore"):
        prior_log_odds = np.log(prior) - np.log1p(-prior)
    best_product, _ = message_caps(snapshot.potentials["product"])
    from_each_added = _message(to_account, np.array(prior_log_odds + best_product))

    # What the account tells a review rests on all its evidence but that review's own message.
    account_beliefs = snapshot.log_beliefs[reviewers]
    own_message = _message(to_account, summands[PRIOR_ROW] + summands[PRODUCT_ROW])
    evidence = account_beliefs[:, SPAM] - account_beliefs[:, GENUINE] - own_message
    without_account = summands.sum(axis=0) - _message(to_review, evidence)
    fragility = pb.Fragility(ordinary_prior=prior)
    for added, prior_shift in enumerate(_prior_shifts(snapshot, reviews), start=1):
        log_odds = without_account + _message(to_review, evidence + added * from_each_added)
        cutoffs = flagging.thresholds.log_cutoffs(snapshot.degrees(reviewers) + added)
        is_cleared = -np.logaddexp(0, -(log_odds + prior_shift)) < cutoffs
        fragility.cleared.append(counted_share(is_cleared.sum(), len(is_cleared)))
    return fragility


def _prior_shifts(snapshot: Snapshot, reviews: Indices) -> Iterator[Floats | float]:
    """Yields how far the reviews' priors move in log-odds, as each account adds one more review."""
    prior = snapshot.learned_prior
    if prior is None:
        yield from [0.0] * _MOST_ADDED_REVIEWS
        return
    behaviour = stored_behaviour(snapshot, StoredTables(snapshot))
    accounts = behaviour.reviewers[reviews]
    terms = [term for term in prior.terms_of("reviewer") if term.feature != GIVEN_PRIOR]
    has_learned_prior = ~np.isnan(snapshot.arrays["feature_tails"][reviews, 0])

    def added_by_account(behaviour: Behaviour) -> Floats:
        features, total = behaviour_features(behaviour, "reviewer"), np.zeros(len(accounts))
        for term in terms:
            total += term.added_by(features[term.feature][accounts])
        return total

    before = added_by_account(behaviour)
    for _ in range(_MOST_ADDED_REVIEWS):
        behaviour = _with_ordinary_reviews(behaviour, np.unique(accounts))
        yield (added_by_account(behaviour) - before) * has_learned_prior


def _with_ordinary_reviews(behaviour: Behaviour, accounts: Numbers) -> Behaviour:
    """Adds a review for each account. They are of a new product, whose mean they then all have."""
    reviewers, products, ratings, days = behaviour
    new_product = np.full(len(accounts), behaviour.node_count("product"), products.dtype)
    if ratings is not None:
        usual = np.nanquantile(ratings, 0.5, method="lower")
        ratings = np.append(ratings, np.full(len(accounts), usual))
    if days is not None:
        last_days = np.full(behaviour.node_count("reviewer"), np.nan)
        np.fmax.at(last_days, reviewers, days)
        days = np.append(days, last_days[accounts] + _DAYS_BETWEEN_ADDED_REVIEWS)
    return Behaviour(
        np.append(reviewers, accounts), np.append(products, new_product), ratings, days
    )


def message_caps(potential: Floats) -> tuple[float, float]:
    """Returns the least and the greatest message that a link can pass to a review, in log-odds."""
    low, high = np.sort(_message(potential, np.array([-np.inf, np.inf])))
    return low, high


def _message(potential: Floats, evidence: Floats) -> Floats:
    """Passes log-odds through a potential whose row the receiver's class picks."""
    potential = floored(potential)
    genuine, spam = np.exp(-np.logaddexp(0, evidence)), np.exp(-np.logaddexp(0, -evidence))
    for_spam = potential[SPAM, GENUINE] * genuine + potential[SPAM, SPAM] * spam
    for_genuine = potential[GENUINE, GENUINE] * genuine + potential[GENUINE, SPAM] * spam
    return np.log(for_spam / for_genuine)


def _ordinary_prior(snapshot: Snapshot) -> float:
    """Where no account has two reviews, it is the median prior of all reviews."""
    accounts, offsets = snapshot.nodes_of("reviewer"), snapshot.arrays["offsets"]
    degrees = np.diff(offsets[accounts.start : accounts.stop + 1])
    reviews = snapshot.arrays["neighbors"][offsets[accounts.start] : offsets[accounts.stop]]
    if degrees.max() > 1:
        reviews = reviews[np.repeat(degrees > 1, degrees)]
    return float(np.median(snapshot.priors[reviews, SPAM]))
