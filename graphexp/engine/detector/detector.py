"""A detector: all that turns a graph and what is known of its nodes into verdicts."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from graphexp.engine.detector.learned import LearnedPrior
from graphexp.engine.detector.threshold import NO_THRESHOLDS, Thresholds
from graphexp.engine.graph.arrays import Floats, Singles
from graphexp.engine.graph.shape import GENUINE, REQUIRED_LINKS, SPAM

NEUTRAL_PRIOR = 0.5
"""The spam prior of a node that nothing is known about, unless its detector has another."""
UNMEASURED = 0.0
"""The `centring` of a detector that the next build is to centre."""


@dataclass(frozen=True)
class Training:
    """Whose labels a detector has seen. It names no account."""

    seed: int
    """With an account's id, this settles whether its labels were used."""
    share: float
    """Of the accounts whose labels were used, to fit or to choose."""
    digests: tuple[str, ...]
    """Those of the reviewer and the product of a few labelled reviews, to know the data by."""


@dataclass(frozen=True, kw_only=True)
class Detector:
    """It holds nothing of any one graph, so several can judge the same."""

    potentials: dict[str, Floats]
    """Per edge type, a matrix indexed [source's class, target's class]."""
    prior: LearnedPrior | None = None
    """Without one, each prior is given, or else computed as in SpEagle."""
    thresholds: Thresholds = NO_THRESHOLDS
    """Without any, a build sets the one that flags the top tenth of its reviews."""
    name: str = ""
    """That which `graphexp tune` gave it."""
    training: Training | None = None
    resting_priors: dict[str, float] = field(default_factory=dict)
    """By kind, what takes the place of `NEUTRAL_PRIOR`. At 0, an account is silent until a decision
    for spam, on it or on one of its reviews, makes it certain."""
    centring: float | None = None
    """The spam prior of the typical review that its potentials are centred on, if they are."""
    share: float | None = None
    """Of the arriving reviews, the one that compactions keep a tuned one's thresholds flagging."""
    is_calibrated: bool = False
    """Whether a belief on arrival was fitted to be the probability of spam."""

    @property
    def is_centred(self) -> bool:
        return self.centring is not None

    @property
    def accounts_are_silent(self) -> bool:
        return self.resting_prior("reviewer") == 0

    @property
    def further_links(self) -> tuple[str, ...]:
        """In a review network, the kinds of link besides the reviewer and the product."""
        return tuple(self.potentials)[len(REQUIRED_LINKS) :]

    @property
    def switches(self) -> frozenset[str]:
        """The kinds of link that have a `switch_potential`."""
        return frozenset(
            kind
            for kind, matrix in self.potentials.items()
            if matrix[GENUINE, GENUINE] == matrix[SPAM, GENUINE]
            and matrix[GENUINE, SPAM] < matrix[SPAM, SPAM]
        )

    def resting_prior(self, kind: str) -> float:
        return self.resting_priors.get(kind, NEUTRAL_PRIOR)

    @property
    def is_tuned(self) -> bool:
        return bool(self.name)

    def for_new_tables(self) -> Self:
        """Return it as a later build takes it over. Only a tuned one keeps its thresholds."""
        if self.is_tuned:
            return self
        centring = UNMEASURED if self.is_centred else None
        return replace(self, thresholds=NO_THRESHOLDS, centring=centring)


class PriorFeatures(NamedTuple):
    """The behaviour that priors rest on. NaN marks a feature that a node lacks."""

    names: dict[str, list[str]]
    """Per kind, the meaning of the first columns of `values` and `scores`."""
    values: Singles
    """(nodes, features)"""
    scores: Singles
    """(nodes, features): tail probabilities, or with a learned prior what each feature adds."""


def homophily(classes: int, agreement: float) -> Floats:
    """Return a potential with `agreement` on the diagonal and the rest of a row spread evenly."""
    matrix = np.full((classes, classes), (1 - agreement) / (classes - 1))
    np.fill_diagonal(matrix, agreement)
    return matrix


def epsilon_potential(epsilon: float) -> Floats:
    """Return the potential under which two nodes differ in class with the probability `epsilon`."""
    return np.array([[1 - epsilon, epsilon], [epsilon, 1 - epsilon]])


def switch_potential(lift: float) -> Floats:
    """Return the potential through which a genuine node passes nothing, and one of spam `lift`.

    The other way, a review that is certain spam leaves the node's odds as they are, and any other
    lowers them. So reviews alone cannot make the node suspicious, however many they are.
    """
    return np.array([[1.0, math.exp(-lift)], [1.0, 1.0]])


SPEAGLE = Detector(
    potentials={"reviewer": epsilon_potential(1e-5), "product": epsilon_potential(0.1)}
)
"""The default. A review nearly always has its reviewer's class, and less often its product's."""
