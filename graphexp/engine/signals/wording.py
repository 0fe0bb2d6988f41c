"""The figures in a signal's reason, in words."""

import math

from graphexp.common.formatting import counted
from graphexp.engine.features.surprise import PAST_DAYS
from graphexp.engine.signals.history import TOP
from graphexp.engine.signals.signal import ITS_PRODUCT

_STARS = (1, 5)
_DAYS_IN = {"day": 1, "week": 7, "month": 30}
_NEARLY_ONE = 0.9


def grade_words(grade: int, rating_scale: tuple[float, float] | None) -> str:
    """Describe reviews at one end of the scale."""
    if rating_scale and tuple(rating_scale) == _STARS:
        return "five-star" if grade == TOP else "one-star"
    return "top-rated" if grade == TOP else "bottom-rated"


def usual_rate(count: int, days: int) -> str:
    """Say how many such reviews a product got in so many days before."""
    for unit, length in _DAYS_IN.items():
        if count * length >= _NEARLY_ONE * days and 2 * length <= days:
            return f"{ITS_PRODUCT} gets {round(count * length / days):,} a {unit}"
    period = "year" if days == PAST_DAYS else counted(days, "day")
    reviews = counted(count, "such review") if count else "no such review"
    return f"{ITS_PRODUCT} got {reviews} in the {period} before"


def by_chance(expected: float) -> str:
    return f"chance would give under {math.floor(expected) + 1:,}"


def within(days: int) -> str:
    return "on one day" if days == 1 else f"in {days:,} days"
