"""Finds the detector by whose verdicts a team chose what to label.

Moderators label the flags of the detector that they act on, and a team's own sample is drawn within
that one's verdicts. Nobody tells us which it is, and under another the labels would get the wrong
weights. But it shows in which reviews have labels. Where they follow none, any choice is right.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import Column, Derived, sums_by_group
from graphexp.engine.audit.labels.label_sources import FIRST_DRAW, NO_LABEL, SAMPLED, Sources

_WAYS = 3  # A review has no label, a sampled one, or another.
_CLEAR_LEAD = 5.0  # In log-likelihood. Chance gives that to under 1% of detectors.


def guiding_detector(sources: Sources, flags: Mapping[str, Column]) -> str | None:
    """Return the name of the one whose flags explain that clearly better than `first_flagged`."""
    ways = Derived(_way_of, sources.kinds, sources.periods)
    if drawn := sources.disagreements:  # Those labels follow two detectors that the console chose.
        of_draws = drawn.labels["row"].to_numpy()
        ways = Derived(
            lambda way, row: way * ~((way == 1) & np.isin(row, of_draws)), ways, drawn.rows
        )
    fits = {name: _log_likelihood(ways, flagged) for name, flagged in flags.items()}
    best = max(fits, key=fits.__getitem__, default=None)
    if best is None or fits[best] < _log_likelihood(ways, sources.first_flagged) + _CLEAR_LEAD:
        return None
    return best


def _way_of(kinds: NDArray[Any], periods: NDArray[Any]) -> NDArray[np.intp]:
    """The console's own samples bring their weights, so their labels count as none here."""
    is_sampled = kinds >= SAMPLED
    is_own_choice = (kinds != NO_LABEL) & ~(is_sampled & (periods >= FIRST_DRAW))
    return is_own_choice * (1 + is_sampled.astype(np.intp))


def _log_likelihood(ways: Column, flagged: Column) -> float:
    cells = Derived(lambda way, flag: way + _WAYS * flag, ways, flagged)
    counts = sums_by_group(cells, 2 * _WAYS).reshape(2, _WAYS)
    shares = counts / counts.sum(axis=1, keepdims=True).clip(min=1)
    return float((counts * np.log(np.where(counts > 0, shares, 1))).sum())
