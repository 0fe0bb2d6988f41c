"""The spam belief that flags a given share of the reviews."""

import math

import numpy as np

from graphexp.engine.model.arrays import Floats

DEFAULT_TOP = 0.1


def top_threshold(beliefs: Floats, share: float) -> float:
    """The highest threshold that flags at least `share` of them; ties at it are all flagged."""
    count = min(max(math.ceil(round(share * len(beliefs), 6)), 1), len(beliefs))
    return float(np.partition(beliefs, -count)[-count])


def log_cutoff(threshold: float) -> float:
    """The log-belief from which a review is flagged.

    The margin keeps a review whose belief *is* the threshold flagged, however `exp` rounds.
    """
    return math.log(threshold) - 1e-12 if threshold > 0 else -math.inf
