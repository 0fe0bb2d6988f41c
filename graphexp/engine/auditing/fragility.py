"""How many ordinary reviews an account would have to add, to clear one that is flagged.

An ordinary review has the median prior among the reviews of accounts with two or more, and is of a
product that vouches for it as much as a product can. All priors and other messages stay fixed.
"""

import numpy as np

from graphexp.common.shares import counted_share
from graphexp.engine.auditing.plan import Plan
from graphexp.engine.model.arrays import Floats, Indices, floored
from graphexp.engine.model.shape import GENUINE, SPAM
from graphexp.engine.model.threshold import log_cutoff
from graphexp.engine.search.typical import PRIOR_ROW, PRODUCT_ROW
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_MOST_ADDED_REVIEWS = 3


def fragility_of(plan: Plan, reviewers: Indices, summands: Floats) -> pb.Fragility:
    """Measures the reviews that reach the threshold, given their reviewers and `review_terms`."""
    snapshot = plan.snapshot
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
    for added in range(1, _MOST_ADDED_REVIEWS + 1):
        log_odds = without_account + _message(to_review, evidence + added * from_each_added)
        is_cleared = -np.logaddexp(0, -log_odds) < log_cutoff(plan.threshold)
        fragility.cleared.append(counted_share(is_cleared.sum(), len(is_cleared)))
    return fragility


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
