"""Bursts of extreme ratings on a product, against its own past."""

from collections.abc import Iterator

import numpy as np

from graphexp.common.campaigns import BURST
from graphexp.common.formatting import counted
from graphexp.engine.features.surprise import (
    LEAST_PAST_DAYS,
    PAST_DAYS,
    binomial_surprise,
    burst_surprise,
    excess_surprise,
    surprise_by_chance,
)
from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.engine.signals.daily_counts import DailyCounts
from graphexp.engine.signals.history import History
from graphexp.engine.signals.signal import Finding
from graphexp.engine.signals.windows import (
    DAY_BITS,
    LAST_DAY,
    Windows,
    best_windows,
    count_between,
    windows_of,
)
from graphexp.engine.signals.wording import grade_words, usual_rate, within

_WIDTHS = (1, 3, 7, 14, 28, 56, 112)
# Regulars come in groups, as after an event, so their reviews must pass twice the usual rate.
_ALLOWANCE_OF_REGULARS = 2
_LEAST_DAILY_ELSEWHERE = 0.1  # This keeps a few reviews of other products from making a holiday.
_SURPRISE_OF_A_CROWD = 2  # From this on, the product's other ratings count as having risen too.
_CROWD_MARGINS = (0, 3)  # One day of a crowd's week may have few other ratings by chance.


def find_bursts(history: History, reviews: Ints, keys: Ints) -> Iterator[Finding]:
    """`reviews` are the dated ones of some products, and `keys` their products and days."""
    tests = len(_WIDTHS) * sum(counts.total for counts in history.extremes.values())
    least = surprise_by_chance(tests)
    grades, is_first = history.grades[reviews], history.is_first[reviews]
    for (grade, only_first), everywhere in history.extremes.items():
        is_eligible = is_first | (not only_first)
        is_match = is_eligible & (grades == grade)
        matches, matching_reviews = keys[is_match], reviews[is_match]
        spans = _Spans(windows_of(matches, _WIDTHS), matches, keys)
        allowance = 1 if only_first else _ALLOWANCE_OF_REGULARS
        surprises = spans.surprises(everywhere, keys[is_eligible & ~is_match], allowance, least)
        for best, first_end in best_windows(spans.windows, surprises, least):
            product, since = divmod(int(matches[first_end - 1]), 1 << DAY_BITS)
            noun = grade_words(grade, history.rating_scale) + " first" * only_first + " review"
            yield Finding(
                kind=BURST,
                anchor=product,
                score=float(surprises[best]) - least,
                reason=spans.describe(best, noun),
                reviews=matching_reviews[spans.windows.starts[best] : spans.windows.ends[best]],
                origin=(product,),
                mark=f"{grade} {since}",
                since=since,
            )


class _Spans:
    """Some windows of matching reviews, each with the past of its product."""

    def __init__(self, windows: Windows, matches: Ints, of_all_reviews: Ints) -> None:
        self.windows = windows
        self._firsts, self._lasts = matches[windows.starts], matches[windows.ends - 1]
        opening = of_all_reviews[of_all_reviews.searchsorted(self._firsts & ~LAST_DAY)]
        self._days = self._lasts - self._firsts + 1
        self._past_days = np.minimum(self._firsts - opening, PAST_DAYS)
        self._counts = windows.ends - windows.starts
        self._past_counts = windows.starts - matches.searchsorted(self._firsts - self._past_days)

    def surprises(
        self, everywhere: DailyCounts, other_ratings: Ints, allowance: float, least: float
    ) -> Floats:
        """Return each one's. That of a window which cannot reach `least` may be given as 0."""
        surprises = np.zeros(len(self._days))
        is_above_usual = self._counts * self._past_days > self._past_counts * self._days * allowance
        tested = np.flatnonzero(is_above_usual & (self._past_days >= LEAST_PAST_DAYS))
        counts, past_counts = self._counts[tested], self._past_counts[tested]
        days, past_days = self._days[tested], self._past_days[tested]
        firsts, lasts = self._firsts[tested], self._lasts[tested]

        # A holiday lifts all products, so the days count for as much as they do elsewhere.
        first_days, last_days = firsts & LAST_DAY, lasts & LAST_DAY
        elsewhere = everywhere.between(first_days, last_days) - counts
        before = everywhere.between(first_days - past_days, first_days - 1) - past_counts
        lift = (elsewhere / days + _LEAST_DAILY_ELSEWHERE) / (
            before / past_days + _LEAST_DAILY_ELSEWHERE
        )
        lift = np.maximum(lift, 1.0)
        of_rate = burst_surprise(counts, past_counts, days, past_days, lift * allowance)

        high = np.flatnonzero(of_rate > least)
        surprises[tested[high]] = of_rate[high]
        for margin in _CROWD_MARGINS:
            beside_crowd = self._beside_crowd(tested[high], other_ratings, lift[high], margin)
            surprises[tested[high]] = np.minimum(surprises[tested[high]], beside_crowd)
        return surprises

    def _beside_crowd(self, some: Ints, other_ratings: Ints, lift: Floats, margin: int) -> Floats:
        """A crowd brings all ratings. Then only a larger share of this one is a surprise.

        It is infinite unless the other ratings rose, in the window and `margin` days around it.
        """
        days, past_days = self._days[some], self._past_days[some]
        firsts, lasts = self._firsts[some], self._lasts[some]
        others = count_between(other_ratings, firsts - margin, lasts + margin)
        past_others = count_between(other_ratings, firsts - past_days, firsts - margin - 1)
        odds = lift * (days + 2 * margin) / (past_days - margin)
        is_crowd = binomial_surprise(others, past_others, odds) > _SURPRISE_OF_A_CROWD
        in_window = others * days / (days + 2 * margin)
        counts, past_counts = self._counts[some], self._past_counts[some]
        return np.where(
            is_crowd, excess_surprise(counts, past_counts, in_window, past_others), np.inf
        )

    def describe(self, window: int, noun: str) -> str:
        reviews = counted(int(self._counts[window]), noun)
        usual = usual_rate(int(self._past_counts[window]), int(self._past_days[window]))
        return f"{reviews} {within(int(self._days[window]))}, where {usual}."
