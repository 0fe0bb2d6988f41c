"""Finds the periods whose rates may still change, since their labels are still coming in.

Labels do not come at random: flags before misses, and easy reviews before hard ones. So what has
come so far tends to flatter the detector.
"""

import numpy as np

from graphexp.common.timeline_words import FEW_LABELS, LESS_SPAM, UNFINISHED
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.audit.blockwise import Column, Derived, sums_by_group
from graphexp.engine.audit.grouping.dimensions import paired
from graphexp.engine.audit.labels.label_sources import SAMPLED
from graphexp.engine.audit.labels.labelling import Labelling, sums_by_key
from graphexp.engine.audit.periods.series import cells_of, sums_between
from graphexp.engine.audit.periods.spans import Periods
from graphexp.engine.audit.statistics.estimator import (
    FLAG_RATE,
    FLAGGED,
    MISS_RATE,
    MOST_UNSEEN_SHARE,
    PRECISION,
    UNFLAGGED,
    VERDICT_RATES,
    Rate,
    estimate,
)
from graphexp.engine.graph.arrays import Flags, Floats, Ints

_USUAL_PERIODS = 7  # What is usual is taken from so many of the periods before.
_LEAST_SHARE_OF_USUAL = 0.9
_STANDARD_ERRORS = 2
_STANDARD_ERRORS_OF_SHORTFALL = 3  # That is less than a drift needs.
# A smaller sample is the new habit once so many later periods have one too. With that many after
# it, a period is old, and only a far clearer lack of labels counts.
_PERIODS_OF_HABIT, _STANDARD_ERRORS_IF_OLD = 4, 4
# For so long after a period, more of its spam may be found: in its sample, or by users' reports.
_WAIT_FOR_SAMPLE, _WAIT_FOR_REPORTS = 3 * SECONDS_PER_DAY, 90 * SECONDS_PER_DAY


def provisional_rates(
    labelling: Labelling, periods: Periods, codes: Column, now: float, until: float
) -> dict[Rate, list[str]]:
    """Returns for each rate and period why it is provisional, or an empty string.

    `now` is the time of the latest news, and no review from `until` on is among the targets.
    """
    ends, labels = periods.edges[1:], _LabelsByPeriod(labelling, codes, periods.number)
    is_unfinished = ends > min(now, until)
    lacks_any = labels.lack(UNFLAGGED) | labels.lack(FLAGGED) | labels.lack(UNFLAGGED, FLAGGED)
    lacks_on_flags = _LabelsByPeriod(labelling.of_flags, codes, periods.number).lack(FLAGGED)
    rest = np.flatnonzero(~is_unfinished & ~lacks_any & labels.used.any(axis=-1))
    may_grow = ends + labels.waits() > now
    has_less_spam = np.zeros(periods.number, np.bool_)
    sums, may_grow = labels.sums[rest], may_grow[rest]
    end = _first_open_sample_with_few_misses(sums, may_grow)
    has_less_spam[rest[_start_of_shortfall(sums[:end], may_grow[:end]) :]] = True

    def reasons(rate: Rate) -> list[str]:
        if rate is FLAG_RATE:
            return np.where(is_unfinished, UNFINISHED, "").tolist()
        lacks = lacks_on_flags if rate is PRECISION else lacks_any
        causes = [is_unfinished, lacks, has_less_spam]
        return np.select(causes, [UNFINISHED, FEW_LABELS, LESS_SPAM], "").tolist()

    return {rate: reasons(rate) for rate in VERDICT_RATES}


class _LabelsByPeriod:
    """Its counts are (periods, verdicts)."""

    def __init__(self, labelling: Labelling, codes: Column, period_count: int) -> None:
        sums = sums_by_key(codes, period_count + 1, labelling.keys, labelling.base_weights)
        self.sums = sums[:-1].reshape(period_count, -1)
        cells, by_verdict = cells_of(self.sums), paired(codes, labelling.flagged, 2)
        is_sampled = Derived(lambda kind: kind >= SAMPLED, labelling.sources.kinds)
        self._reviews, self._sampled = (
            sums_by_group(by_verdict, 2 * period_count + 2, counted).reshape(-1, 2)[:-1]
            for counted in (None, is_sampled)
        )
        self.used, self._has_sample = cells.used.sum(axis=-1), cells.drawn_labels.sum(axis=-1) > 0
        self._covered = cells.own_labels.sum(axis=-1) + cells.drawn_from * self._has_sample

    def lack(self, *verdicts: int) -> Flags:
        """Marks the periods in which these verdicts are less covered, or have a smaller sample.

        Other labels that come late are no lack, since the sample stands for their reviews.
        """
        reviews, used, covered, sampled = (
            counts[:, verdicts].sum(axis=1)
            for counts in (self._reviews, self.used, self._covered, self._sampled)
        )
        is_incomplete = used < (1 - MOST_UNSEEN_SHARE) * reviews
        return is_incomplete & (_clearly_few(covered, reviews) | _clearly_few(sampled, reviews))

    def waits(self) -> Floats:
        """Returns for how many seconds after each period more of its spam may be found."""
        sampled, reviews = self._sampled.sum(axis=1), self._reviews.sum(axis=1)
        waits = np.where(self._has_sample[:, UNFLAGGED], _WAIT_FOR_SAMPLE, _WAIT_FOR_REPORTS)
        periods = np.flatnonzero(self._has_sample[:, UNFLAGGED])
        for place, period in enumerate(periods[1:], 1):
            usual = _usual(sampled, reviews, periods[:place][-_USUAL_PERIODS:], period)
            waits[period] *= sampled[period] < usual  # A sample of the usual size is finished.
        return waits.astype(float)


def _usual(labels: Floats, reviews: Floats, others: Ints, period: int) -> float:
    """Returns the labels to expect: the others' number, or their share if that is steadier."""
    as_share, as_number = labels[others] / reviews[others] * reviews[period], labels[others]
    steadier = min(as_share, as_number, key=lambda each: np.median(abs(each - np.median(each))))
    return float(min(np.median(steadier), reviews[period]))


def _clearly_few(labels: Floats, reviews: Floats) -> Flags:
    """Marks the periods that have fewer of some labels than usual, beyond chance."""
    are_few, labelled = np.zeros(len(labels), np.bool_), np.flatnonzero(labels)

    def falls_short(period: int, others: Ints, standard_errors: float) -> bool:
        usual = _usual(labels, reviews, others, period)
        if period == 0:  # The span may begin in the middle of it.
            usual = min(usual, np.median(labels[others] / reviews[others]) * reviews[period])
        by_chance = standard_errors * np.sqrt(usual * (1 - usual / reviews[period]))
        return bool(labels[period] < min(_LEAST_SHARE_OF_USUAL * usual, usual - by_chance))

    for period in np.flatnonzero(labels < _LEAST_SHARE_OF_USUAL * reviews).tolist():
        earlier = labelled[labelled < period][-_USUAL_PERIODS:]
        later = labelled[labelled > period][:_USUAL_PERIODS]
        if len(later) >= _PERIODS_OF_HABIT:
            sides = [side for side in (earlier, later) if len(side)]
            are_few[period] = all(
                falls_short(period, side, _STANDARD_ERRORS_IF_OLD) for side in sides
            )
        elif len(earlier):
            are_few[period] = falls_short(period, earlier, _STANDARD_ERRORS)
    return are_few


def _first_open_sample_with_few_misses(sums: Floats, may_grow: Flags) -> int:
    """Returns that period, or else their number.

    The last few labels of a sample can hold many of its misses, so chance is no excuse here.
    """
    is_sampled = cells_of(sums).drawn_labels[:, UNFLAGGED].sum(axis=-1) > 0
    for period in np.flatnonzero(may_grow[1:] & is_sampled[1:]) + 1:
        earlier = sums[:period][-_USUAL_PERIODS:].sum(axis=0)
        (_caught, missed, _both), _ = _spam_per_review(np.stack([earlier, sums[period]]))
        if missed[1] < _LEAST_SHARE_OF_USUAL * missed[0]:
            return int(period)
    return len(sums)


def _start_of_shortfall(sums: Floats, may_grow: Flags) -> int:
    """Returns the period from which on less spam has been found than before, or else their number.

    Where only spam is marked, nothing else shows that labels are missing. A detector that has
    got better catches what it no longer misses, and that is no shortfall. Nor is it one where the
    misses have grown, since further labels could only add to those.
    """
    first, end, least_fall = 0, len(sums), _STANDARD_ERRORS_OF_SHORTFALL
    while len(starts := first + 1 + np.flatnonzero(may_grow[first + 1 : end])):
        usual_starts = np.maximum(starts - _USUAL_PERIODS, first)
        usual, usual_variance = _spam_per_review(sums_between(sums, usual_starts, starts))
        found, variance = _spam_per_review(sums_between(sums, starts, np.full_like(starts, end)))
        with np.errstate(divide="ignore", invalid="ignore"):
            falls = np.nan_to_num((usual - found) / np.sqrt(usual_variance + variance))
        _, missed, in_all = np.where(found < _LEAST_SHARE_OF_USUAL * usual, falls, 0)
        clearest = int(np.maximum(missed, in_all).argmax())
        if max(missed[clearest], in_all[clearest]) < least_fall:
            break
        more_caught, more_missed, _ = (found - usual)[:, clearest]
        caught_rise, missed_rise, _ = -falls[:, clearest]
        is_made_up = caught_rise > _STANDARD_ERRORS and 2 * more_caught > -more_missed
        if is_made_up or missed_rise > _STANDARD_ERRORS_OF_SHORTFALL:
            first = starts[clearest]
        else:  # Labels thin out by degrees, so it may have begun earlier.
            end, least_fall = starts[clearest], _STANDARD_ERRORS
    return int(end)


def _spam_per_review(sums: Floats) -> tuple[Floats, Floats]:
    """Returns the shares of caught spam, missed spam and both, as (3, rows), with variances."""
    cells = cells_of(sums)
    found, reviews = estimate(MISS_RATE, cells), cells.covered.sum(axis=-1)
    totals = (found.trials * found.trial_weights).T
    variances = np.maximum(totals, found.trial_weights.T) * found.trial_weights.T
    return (
        np.vstack([totals, totals.sum(axis=0)]) / reviews,
        np.vstack([variances, variances.sum(axis=0)]) / reviews**2,
    )
