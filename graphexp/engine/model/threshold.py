"""The spam belief that flags a given share of the reviews."""

import math

import numpy as np

from graphexp.engine.model.arrays import Floats

DEFAULT_TOP = 0.1
"""The share of the reviews that is flagged unless the user gives a threshold."""

# This keeps a review flagged if its belief equals the threshold, however `exp` rounds.
_ROUNDING_MARGIN = 1e-12


def top_threshold(beliefs: Floats, share: float) -> float:
    """Return the highest threshold that flags at least `share` of the spam beliefs.

    All beliefs that tie at the threshold are flagged, and so at least one always is. They may
    also be a detector's own scores, among which -inf marks a review that is never flagged.
    """
    # Without the rounding, 0.07 * 100 would be a little over 7 and so flag 8.
    wanted = math.ceil(round(share * len(beliefs), 6))
    count = min(max(wanted, 1), int(np.count_nonzero(beliefs > -math.inf)))
    return float(np.partition(beliefs, -count)[-count])


def log_cutoff(threshold: float) -> float:
    """Return the log-belief from which a review is flagged."""
    return math.log(threshold) - _ROUNDING_MARGIN if threshold > 0 else -math.inf
