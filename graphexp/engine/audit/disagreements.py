"""What a sample of two detectors' disagreements says of which is the better one.

Where they agree, neither does better. So the difference in spam caught is the spam among the flags
that the first *gains*, less that among the flags that it *loses*, and likewise for false flags.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from graphexp.common.shares import net_counts
from graphexp.engine.audit.sampling import MOST_DRAWN, Found, Stratum, cells_of
from graphexp.engine.audit.statistics.estimator import (
    PRECISION,
    ROUNDING,
    UNFLAGGED,
    Bounded,
    Rate,
    bounded,
)
from graphexp.engine.graph.shape import GENUINE, SPAM

# An analyst sees the result after every label, and stops when it names a winner. Between equal
# detectors, a 95% interval would then name one far too often. Stretched by this much,
# which is near Pocock's boundary for a look after each of 1,000 labels, it does so in under 5%.
_STRETCH = 1.5
_STEP_OF_FORECAST = 1.1

_SPAM_AMONG_LOST = Rate("lost_spam", (UNFLAGGED, UNFLAGGED), (GENUINE, SPAM))
_NO_REVIEWS = Bounded(0, 0, 0)


class Difference(NamedTuple):
    """The first detector less the second, on the very reviews that the sample was drawn from."""

    gained_spam: Bounded | None
    """The share of spam among the flags gained; None if there are none."""
    lost_spam: Bounded | None
    spam_caught: Bounded
    """This and the next are numbers of reviews."""
    false_flags: Bounded

    @property
    def signs(self) -> tuple[int | None, int | None]:
        """Those of `spam_caught` and `false_flags`: 1, 0 or -1, or None until it is settled."""
        return _settled_sign(self.spam_caught), _settled_sign(self.false_flags)

    @property
    def is_settled(self) -> bool:
        return None not in self.signs


def difference_of(strata: Sequence[Stratum], found: Sequence[Found]) -> Difference | None:
    """The strata are those of `draw_disagreements`. Returns None while one lacks a label."""
    if any(each.unlabelled and not labels for each, (labels, _) in zip(strata, found, strict=True)):
        return None
    cells, (lost, gained) = cells_of(strata, found), (stratum.size for stratum in strata)
    gained_spam, lost_spam = bounded(PRECISION, cells), bounded(_SPAM_AMONG_LOST, cells)
    counts = net_counts(gained, gained_spam or _NO_REVIEWS, lost, lost_spam or _NO_REVIEWS)
    return Difference(gained_spam, lost_spam, *(Bounded(*count) for count in counts))


def labels_to_settle(strata: Sequence[Stratum], found: Sequence[Found]) -> int | None:
    """Returns how many more it takes if the shares of spam hold; None if the queue is too short."""
    so_far, factor = sum(each.labels for each in found), 1.0
    unlabelled = sum(stratum.unlabelled for stratum in strata)
    labels = so_far
    while labels < unlabelled:
        factor *= _STEP_OF_FORECAST
        later = [_grown(each, factor, stratum) for each, stratum in zip(found, strata, strict=True)]
        labels = sum(each.labels for each in later)
        difference = difference_of(strata, later)
        if difference is None or labels > MOST_DRAWN:
            return None
        if difference.is_settled:
            return labels - so_far
    return None


def _grown(found: Found, factor: float, stratum: Stratum) -> Found:
    labels = min(math.ceil(found.labels * factor), stratum.unlabelled)
    return Found(labels, labels * found.spam / max(found.labels, 1))


def _settled_sign(count: Bounded) -> int | None:
    value, low, high = count
    noise = math.sqrt(ROUNDING)
    if value - _STRETCH * (value - low) > noise:
        return 1
    if value + _STRETCH * (high - value) < -noise:
        return -1
    return 0 if high - low < noise else None
