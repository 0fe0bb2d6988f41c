"""Centred potentials, through which a typical neighbour passes nothing, and those of links.

SpEagle's are centred on even odds. Most reviews are genuine, so there every neighbour vouches for a
review, and a link that a ring shares would clear it. docs/evidence.md has the figures.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from graphexp.engine.detector.detector import UNMEASURED, Detector, switch_potential
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Numbers

LINK_LIFT = 5.0
"""What an incriminated link adds to the log-odds of its reviews."""

# How often a review simply has the class of its account, and of its product.
_ACCOUNT_AGREEMENT, _PRODUCT_AGREEMENT = 0.9, 0.1
_LEAST_VARIANCE_WITHIN = 0.4  # Below this, adding up an account's scores ranks worse than they do.
_LEAST_FURTHER_REVIEWS = 30
_CENTRES = (
    *(0.0001, 0.0003, 0.001, 0.002, 0.003, 0.005, 0.01, 0.015, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15),
    *(0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99),
)
_MOST_COUNTED_REVIEWS = 256  # A live graph follows the priors of accounts up to this size.


def centred(detector: Detector) -> Detector:
    """Mark a plain detector, so that a build centres it on that build's reviews."""
    return replace(detector, centring=UNMEASURED)


def with_links(detector: Detector, kinds: Iterable[str]) -> Detector:
    """Add a potential for each kind of link that the detector lacks."""
    added = {kind: switch_potential(LINK_LIFT) for kind in kinds if kind not in detector.potentials}
    return replace(detector, potentials=detector.potentials | added)


def centred_on(
    detector: Detector, priors: Floats, accounts: Numbers, given: Collection[str]
) -> Detector:
    """Return it with the potentials and resting priors for reviews with these spam priors.

    `accounts` has the number of each review's account. `given` has the kinds of node whose priors
    are mostly the user's own.
    """
    centre = _centre_of(priors)
    # A centred product is seldom certain, so each event would have to reach all its reviews. That
    # is worth it only to pass on a prior that was given.
    of_product = _PRODUCT_AGREEMENT if "product" in given else 0.0
    agreements = {"reviewer": _ACCOUNT_AGREEMENT, "product": of_product}
    potentials = {kind: _centred_potential(centre, each) for kind, each in agreements.items()}
    resting_priors = dict.fromkeys(agreements, centre)
    if "review" in given and "reviewer" not in given and _is_score_of_accounts(priors, accounts):
        # Each review would only repeat the others. So the account passes on nothing but decisions.
        potentials["reviewer"], resting_priors["reviewer"] = switch_potential(LINK_LIFT), 0.0
    return replace(
        detector,
        centring=centre,
        potentials=detector.potentials | potentials,
        resting_priors=resting_priors,
    )


def _centre_of(priors: Floats) -> float:
    """Return their mean, rounded up, but no higher than all of them.

    A rebuild then has the potentials of the live graph, unless the priors have really drifted. A
    centre below the mean would turn an account to spam by the sheer number of its reviews.
    """
    mean = sum(priors[rows].sum() for rows in scratch.blocks(len(priors))) / len(priors)
    rounded = _CENTRES[np.searchsorted(_CENTRES[:-1], mean)]
    return float(np.clip(priors.max(), _CENTRES[0], rounded))


def _is_score_of_accounts(priors: Floats, accounts: Numbers) -> bool:
    """Whether the priors hardly vary within an account, beside how they vary overall."""
    counts, sums = scratch.zeros((2, int(accounts.max()) + 1))
    squares = 0.0
    for rows in scratch.blocks(len(priors)):
        np.add.at(counts, accounts[rows], 1.0)
        np.add.at(sums, accounts[rows], priors[rows])
        squares += np.square(priors[rows]).sum()
    further_reviews = len(priors) - len(counts)
    if further_reviews < _LEAST_FURTHER_REVIEWS:
        return False
    between = sum((sums[rows] ** 2 / counts[rows]).sum() for rows in scratch.blocks(len(counts)))
    overall = squares / len(priors) - (sums.sum() / len(priors)) ** 2
    return bool((squares - between) / further_reviews < _LEAST_VARIANCE_WITHIN * overall - 1e-12)


def account_prior(resting: Any, reviews: Any) -> Any:
    """The prior of one account or of many: the resting prior's odds, over its number of reviews."""
    return resting / (resting + (1 - resting) * np.minimum(reviews, _MOST_COUNTED_REVIEWS))


def _centred_potential(centre: float, agreement: float) -> Floats:
    """P(x, y) / (P(x) P(y)), where y is a copy of x with the probability `agreement`."""
    return (1 - agreement) + agreement * np.diag([1 / (1 - centre), 1 / centre])
