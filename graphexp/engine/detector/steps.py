"""Step functions, by which every kind of prior turns a feature's value into a score."""

from typing import NamedTuple

import numpy as np

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Singles


class Steps(NamedTuple):
    edges: Singles
    """Ascending. A value equal to an edge is on the step below it."""
    scores: Floats
    """For each step, of which there is one more than there are edges."""
    if_missing: float
    sign: int = 1
    """A value is multiplied by this first."""

    def scores_of(self, values: Singles) -> Floats:
        steps = np.searchsorted(self.edges, np.float32(self.sign) * values)
        return np.where(np.isnan(values), self.if_missing, self.scores[steps])


def tail_steps(values: Singles, sign: int) -> Steps:
    """Return the steps whose score is the share of the known values that are at least as high.

    With the sign -1, it is the share that are as low. A value beyond them all counts as one.
    """
    ascending = scratch.by_blocks(lambda some: np.float32(sign) * some, values)
    ascending.sort()
    known = ascending[: np.searchsorted(ascending, np.float32(np.nan))]
    if len(known) == 0:
        return Steps(known, np.ones(1), np.nan, sign)
    # Searching the distinct values only is far cheaper: most features have a handful.
    lasts = scratch.indices_where(np.not_equal, known[:-1], known[1:])
    edges = scratch.concatenate([scratch.take(known, lasts), known[-1:]])
    higher = scratch.by_blocks(lambda last: (len(known) - 1 - last) / len(known), lasts)
    scores = scratch.concatenate([np.ones(1), higher, np.full(1, 1 / len(known))])
    return Steps(edges, scores, np.nan, sign)
