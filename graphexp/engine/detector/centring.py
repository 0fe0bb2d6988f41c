"""Centred potentials, through which a typical neighbour passes nothing, and those of links.

SpEagle's are centred on even odds. Most reviews are genuine, so there every neighbour vouches for a
review, and a link that a ring shares would clear it. docs/evidence.md has the figures.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from graphexp.engine.detector.detector import UNMEASURED, Detector, switch_potential
from graphexp.engine.graph.arrays import Floats

LINK_LIFT = 5.0
"""What an incriminated link adds to the log-odds of its reviews."""

# How often a review simply has the class of its account, and of its product.
_AGREEMENTS = {"reviewer": 0.9, "product": 0.1}
# A team's own score has weighed the account and the product already.
_AGREEMENTS_OF_GIVEN_PRIORS = {"reviewer": 0.5, "product": 0.02}
_LEAST_CENTRE = 1e-4
_MOST_COUNTED_REVIEWS = 256  # A live graph follows the priors of accounts up to this size.


def centred(detector: Detector) -> Detector:
    """Mark a plain detector, so that a build centres it on that build's reviews."""
    return replace(detector, centring=UNMEASURED)


def with_links(detector: Detector, kinds: Iterable[str]) -> Detector:
    """Add a potential for each kind of link that the detector lacks."""
    added = {kind: switch_potential(LINK_LIFT) for kind in kinds if kind not in detector.potentials}
    return replace(detector, potentials=detector.potentials | added)


def centred_on(detector: Detector, mean_prior: float, *, priors_are_given: bool) -> Detector:
    """Return it with the potentials and resting priors for reviews with this mean spam prior."""
    centre = float(f"{np.clip(mean_prior, _LEAST_CENTRE, 1 - _LEAST_CENTRE):.4g}")
    agreements = _AGREEMENTS_OF_GIVEN_PRIORS if priors_are_given else _AGREEMENTS
    potentials = {kind: _centred_potential(centre, each) for kind, each in agreements.items()}
    return replace(
        detector,
        centring=centre,
        potentials=detector.potentials | potentials,
        resting_priors=detector.resting_priors | dict.fromkeys(agreements, centre),
    )


def account_prior(centre: Any, reviews: Any) -> Any:
    """The prior of one account or of many: a typical review's odds, over its number of reviews."""
    return centre / (centre + (1 - centre) * np.minimum(reviews, _MOST_COUNTED_REVIEWS))


def _centred_potential(centre: float, agreement: float) -> Floats:
    """P(x, y) / (P(x) P(y)), where y is a copy of x with the probability `agreement`."""
    return (1 - agreement) + agreement * np.diag([1 / (1 - centre), 1 / centre])
