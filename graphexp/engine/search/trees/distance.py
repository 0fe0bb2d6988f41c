"""The distance between two beliefs: their symmetric KL divergence.

A *goal* is the belief to come close to, usually the target's belief on the whole graph. It is an
array of (GOAL_ROWS, classes), with the probabilities in one row and their logarithms in the other.
"""

import math

from graphexp.engine.graph.arrays import HUGE, TINY, Floats
from graphexp.engine.inference.sweeps import clip_odds, total
from graphexp.engine.jit import inline

PROBABILITY, LOG = 0, 1
GOAL_ROWS = 2

# Two scores that differ by less than these may differ by rounding alone, and count as tied.
_RELATIVE_TIE = 1e-9
_ABSOLUTE_TIE = 1e-20


@inline
def set_goal(goal: Floats, log_belief: Floats) -> None:
    """Fill both rows of a goal from the logarithm of a belief."""
    for x in range(len(log_belief)):
        goal[LOG, x] = log_belief[x]
        goal[PROBABILITY, x] = math.exp(goal[LOG, x])


@inline
def distance(goal: Floats, belief: Floats) -> float:
    """Return the distance from the goal to a belief, which need not be normalised."""
    scale = 1 / total(belief)
    result = 0.0
    for x in range(len(belief)):
        probability = belief[x] * scale
        if probability != goal[PROBABILITY, x]:
            log_gap = goal[LOG, x] - math.log(max(probability, TINY))
            result += abs((goal[PROBABILITY, x] - probability) * log_gap)
    return result if result < HUGE else HUGE  # NaN becomes HUGE too.


@inline
def binary_distance(goal: Floats, belief0: float, belief1: float) -> float:
    """Return `distance` for two classes: the gap in probability times the gap in log-odds."""
    gap = (goal[PROBABILITY, 1] * belief0 - goal[PROBABILITY, 0] * belief1) / (belief0 + belief1)
    log_odds_gap = goal[LOG, 1] - goal[LOG, 0] - math.log(clip_odds(belief1 / belief0))
    result = abs(gap * log_odds_gap)
    return result if result < HUGE else HUGE  # NaN becomes HUGE too.


@inline
def is_clearly_less(score: float, other: float) -> bool:
    """Whether a score is smaller by more than rounding. In a tie, what came first thus stays."""
    return score < other * (1 - _RELATIVE_TIE) - _ABSOLUTE_TIE
