"""The spam beliefs from which reviews are flagged."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, read_only

_GREATEST_LOG_BELIEF = -1e-300  # This keeps the log-odds of a certain review finite.
DEFAULT_TOP = 0.1
"""The share of the reviews that is flagged unless the user gives a threshold."""

# This keeps a review flagged if its belief equals the threshold, however `exp` rounds.
_ROUNDING_MARGIN = 1e-12

_TIED = 1e-9  # A threshold between closer scores would leave their verdicts to rounding.
LEAST_LOG_BELIEF = -700
"""Below this, a threshold would underflow to 0 and flag everything."""

GREATEST_GROUP_START = 100
"""An account that enters another group has all its verdicts looked at, within one event."""

FLAG_RULE = np.dtype(
    [("threshold", "f8"), ("log_cutoff", "f8"), ("min_degree", "i8"), ("max_degree", "i8")]
)
"""A threshold, and the reviewer degrees that it is for. A degree of 0 stands for no limit."""
FlagRule = Any
"""One entry of `FlagRules`."""
FlagRules = NDArray[np.void]
"""The `FLAG_RULE` for each reviewer degree. The last is also that of all greater degrees."""


class Thresholds(NamedTuple):
    """A threshold for each group of accounts. The groups are ranges of the reviewer's degree."""

    starts: tuple[int, ...]
    """The least degree of each group. The first is 1."""
    beliefs: tuple[float, ...]

    @classmethod
    def single(cls, belief: float) -> Self:
        return cls((1,), (belief,))

    @property
    def are_by_group(self) -> bool:
        return len(self.starts) > 1

    def log_cutoffs(self, reviewer_degrees: NDArray[np.integer]) -> Floats:
        """Return the log-belief from which a review is flagged, for each of these degrees."""
        return flag_rules(self)["log_cutoff"].take(reviewer_degrees, mode="clip")

    def margins(self, log_beliefs: Floats, reviewer_degrees: NDArray[np.integer]) -> Floats:
        """Return by how much each review's log-odds exceed its threshold's."""
        log_cutoffs = self.log_cutoffs(reviewer_degrees).clip(min=LEAST_LOG_BELIEF)
        return log_odds(log_beliefs.clip(min=LEAST_LOG_BELIEF)) - log_odds(log_cutoffs)

    def shifted(self, shift: float) -> Self:
        """Return them with this much added to the log-odds of each."""
        log_cutoffs = self.log_cutoffs(np.array(self.starts)).clip(min=LEAST_LOG_BELIEF)
        moved = log_probabilities(log_odds(log_cutoffs) + shift)
        return self._replace(beliefs=tuple(map(threshold_at, moved.tolist())))


NO_THRESHOLDS = Thresholds((), ())


def are_group_starts(starts: Sequence[object]) -> bool:
    """Whether these can be `Thresholds.starts`."""
    numbers = [start for start in starts if type(start) is int]
    if len(numbers) != len(starts) or numbers[:1] != [1]:
        return False
    return all(low < high <= GREATEST_GROUP_START for low, high in pairwise(numbers))


@lru_cache(maxsize=64)
def flag_rules(thresholds: Thresholds) -> FlagRules:
    """Lay the thresholds out for the kernels."""
    starts = thresholds.starts
    rules = np.zeros(starts[-1] + 1, FLAG_RULE)
    ends = [next_start - 1 for next_start in starts[1:]] + [0]
    for start, end, belief in zip(starts, ends, thresholds.beliefs, strict=True):
        rules[start:] = belief, log_cutoff(belief), start if thresholds.are_by_group else 0, end
    rules[0] = rules[1]
    return read_only(rules)


def top_threshold(beliefs: Floats, share: float) -> float:
    """Return the highest threshold that flags at least `share` of the spam beliefs.

    All beliefs that tie at the threshold are flagged, and so at least one always is. They may
    also be a detector's own scores, among which -inf marks a review that is never flagged.
    """
    # Without the rounding, 0.07 * 100 would be a little over 7 and so flag 8.
    wanted = math.ceil(round(share * len(beliefs), 6))
    count = min(max(wanted, 1), scratch.count_where(lambda some: some > -math.inf, beliefs))
    reordered = scratch.full(len(beliefs), beliefs)
    reordered.partition(-count)
    return float(reordered[-count])


def cut_for_count(scores: Floats, count: int) -> float:
    """Return a score that at most `count` scores reach, midway between two of them."""
    descending = np.sort(scores)[::-1]
    if count >= len(descending):
        return float(descending[-1]) - 1 if len(descending) else math.inf
    (breaks,) = np.nonzero(descending[:count] - descending[1 : count + 1] > _TIED)
    if not len(breaks):
        return float(descending[0]) + 2 * _TIED
    return float(descending[breaks[-1]] + descending[breaks[-1] + 1]) / 2


def threshold_at(log_belief: float) -> float:
    """It lacks the last digits of the belief, which vary by machine."""
    return float(f"{math.exp(min(max(log_belief, LEAST_LOG_BELIEF), 0)):.11g}")


def log_cutoff(threshold: float) -> float:
    """Return the log-belief from which a review is flagged."""
    return math.log(threshold) - _ROUNDING_MARGIN if threshold > 0 else -math.inf


def log_odds(log_probabilities: Floats) -> Floats:
    clipped = log_probabilities.clip(max=_GREATEST_LOG_BELIEF)
    return clipped - np.log(-np.expm1(clipped))


def log_probabilities(log_odds: Floats) -> Floats:
    return -np.logaddexp(0, -log_odds)
