"""Learned priors: a review's log-odds are a base, plus what each feature adds.

A feature belongs to the review or to a node that it links to. All of them add to the review's
prior, so the linked nodes keep their resting priors.
"""

from dataclasses import dataclass

import numpy as np

from graphexp.common.terms import COLUMN_PREFIX
from graphexp.engine.detector.steps import Steps
from graphexp.engine.features.definitions import PAST_FEATURES

GREATEST_VALUE = float(np.finfo(np.float32).max)
"""Features are compared and stored in single precision."""


@dataclass(frozen=True)
class Term:
    """What one feature adds to the log-odds. Its numbers are those of `Steps`."""

    kind: str
    feature: str
    """A learnable feature's name, `GIVEN_PRIOR`, or an own column's name after `COLUMN_PREFIX`."""
    edges: tuple[float, ...]
    added: tuple[float, ...]
    if_missing: float

    @property
    def steps(self) -> Steps:
        """They add what a snapshot can store, so that an explanation's terms sum to its prior."""
        *added, if_missing = np.array([*self.added, self.if_missing], np.float32).tolist()
        return Steps(np.array(self.edges, np.float32), np.array(added), if_missing)


@dataclass(frozen=True)
class LearnedPrior:
    base: float
    terms: tuple[Term, ...]

    def steps_of(self, kind: str) -> dict[str, Steps]:
        """Return those of each feature of one kind of node."""
        return {term.feature: term.steps for term in self.terms if term.kind == kind}

    @property
    def past_features(self) -> list[str]:
        return [term.feature for term in self.terms if term.feature in PAST_FEATURES]

    @property
    def columns(self) -> list[str]:
        """The names of the user's own columns among the features."""
        names = [term.feature for term in self.terms if term.feature.startswith(COLUMN_PREFIX)]
        return [name.removeprefix(COLUMN_PREFIX) for name in names]
