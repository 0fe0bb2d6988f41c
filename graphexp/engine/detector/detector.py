"""A detector: the priors, potentials and thresholds that `graphexp tune` proposes."""

from dataclasses import dataclass

from graphexp.engine.detector.learned import LearnedPrior
from graphexp.engine.detector.threshold import Thresholds
from graphexp.engine.graph.arrays import Floats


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
    name: str
    potentials: dict[str, Floats]
    thresholds: Thresholds
    prior: LearnedPrior | None = None
    """Without one, the priors are those of any build: given, or else computed."""
    training: Training | None = None
