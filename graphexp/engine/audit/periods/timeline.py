"""Puts each period's rates, the changes of detector and the drifts into a `Timeline`."""

import copy
import math
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.common.shares import put_share
from graphexp.common.timeline_words import FIGURES
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.audit.blockwise import Column, sums_by_group
from graphexp.engine.audit.grouping.dimensions import Dimension, paired
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.periods.drift import find_drifts
from graphexp.engine.audit.periods.provisional import provisional_rates
from graphexp.engine.audit.periods.series import (
    GapSeries,
    RateSeries,
    design_effects_of,
    tallies_by_period,
)
from graphexp.engine.audit.periods.spans import Periods
from graphexp.engine.audit.rates.groups import naming
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.slices.blind_spot import MissesByDegree
from graphexp.engine.audit.statistics.estimator import MISS_RATE, Rate
from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.v1 import audit_pb2 as pb

_DAYS_OF_LOOKS = 30  # However short a timeline is, it is looked at again and again.
_ARRIVALS_AT_CHANGE = 5


class Judgements(NamedTuple):
    """Some reviews by one kind of verdict."""

    times: Column
    labelling: Labelling
    populations: Mapping[Rate, Population]
    """Those of the rates that are wanted."""
    degrees: Dimension | None = None
    """None leaves out the groups and their gaps."""


class DetectorChange(NamedTuple):
    time: float
    name: str


def timeline_of(
    periods: Periods,
    *,
    on_arrival: Judgements | None = None,
    current: Judgements | None = None,
    changes: Iterable[DetectorChange] = (),
    now: float,
    until: float = math.inf,
) -> pb.Timeline:
    """`now` is the time of the latest news, and no review from `until` on is among the judged."""
    timeline = pb.Timeline()
    for number, (start, end) in enumerate(pairwise(periods.edges)):
        timeline.periods.add(name=periods.name(number), start=start, end=end)
    for change in changes:
        (number,) = periods.codes_of(np.array([change.time]))
        timeline.periods[number].new_detectors.append(change.name)
    drifts: list[pb.Drift] = []
    if on_arrival:
        rates = _RatesByPeriod(on_arrival, periods, now, until)
        for period, of_period in zip(timeline.periods, rates.messages, strict=True):
            if of_period.overall.targets:
                period.on_arrival.CopyFrom(of_period)
        for drift in map(copy.copy, rates.drifts):
            drift.on_arrival, drift.new_detector = True, _new_detector_near(timeline, drift)
            drifts.append(drift)
    if current:
        if current is not on_arrival:
            rates = _RatesByPeriod(current, periods, now, until)
        for period, of_period in zip(timeline.periods, rates.messages, strict=True):
            period.current.CopyFrom(of_period)
        timeline.without_time = rates.without_time
        drifts += rates.drifts
    timeline.drifts.extend(sorted(drifts, key=lambda drift: drift.after.first))
    return timeline


def detector_changes(
    detectors: NDArray[Any], times: Floats, names: Mapping[int, str]
) -> list[DetectorChange]:
    """Finds them from the digest of each arrival's detector, and its time, in the order of arrival.

    A change has the median time of the next few reviews, since any one may have come late.
    """
    starts = np.flatnonzero(detectors[1:] != detectors[:-1]) + 1
    return [
        DetectorChange(
            float(np.quantile(times[start:end][:_ARRIVALS_AT_CHANGE], 0.5, method="lower")),
            names.get(detectors.item(start), f"{detectors.item(start):08x}"),
        )
        for start, end in pairwise([*starts, len(times)])
    ]


def _new_detector_near(timeline: pb.Timeline, drift: pb.Drift) -> str:
    near = timeline.periods[drift.before.last : drift.after.first + 2]
    return next((name for period in near for name in reversed(period.new_detectors)), "")


class _RatesByPeriod:
    """Works out the `messages`, one for each period, and the `drifts` of one kind of verdict."""

    def __init__(self, judged: Judgements, periods: Periods, now: float, until: float) -> None:
        self._judged, self._count = judged, periods.number
        self._codes = periods.codes_of(judged.times)
        self._provisional = provisional_rates(judged.labelling, periods, self._codes, now, until)
        days = min(periods.seconds / SECONDS_PER_DAY, 1)
        self._looks = len(FIGURES) * max(periods.number, _DAYS_OF_LOOKS / days)
        *groups, without_time = self._counted_groups(self._codes, self._count + 1)
        self.messages = [pb.PeriodRates(overall=group) for group in groups]
        self.without_time = without_time.targets
        self.drifts: list[pb.Drift] = []
        for rate, population in judged.populations.items():
            series = self._add_rate(rate, population)
            if population.has_only_counts:
                continue
            self.drifts += find_drifts(series, self._provisional[rate], self._looks)
            if rate is MISS_RATE and judged.degrees and judged.labelling.tells_error_rates:
                self._add_groups(population, judged.degrees)

    def _counted_groups(self, codes: Column, group_count: int) -> list[pb.Group]:
        cells = paired(codes, self._judged.labelling.labelled, 2)
        counts = sums_by_group(cells, 2 * group_count).reshape(-1, 2).astype(int).tolist()
        return [pb.Group(targets=sum(both), unlabelled=both[0]) for both in counts]

    def _add_rate(self, rate: Rate, population: Population) -> RateSeries:
        shares, effects = [], []
        for tallies in tallies_by_period(population, self._codes, self._count):
            shares += population.shares(tallies[:, 0])
            effects.append(design_effects_of(population, tallies[:, 0]))
        for message, share, reason in zip(
            self.messages, shares, self._provisional[rate], strict=True
        ):
            put_share(message.overall, rate.name, share)
            if reason and share.total:
                message.provisional[rate.name] = reason
        sums = population.quick_tally(self._codes, self._count + 1)[:-1]
        period_codes = np.arange(self._count)
        return RateSeries(
            rate, population, self._codes, period_codes, sums, np.concatenate(effects)
        )

    def _add_groups(self, misses: Population, degrees: Dimension) -> None:
        group_count = len(degrees.names)
        codes = paired(self._codes, degrees.codes, group_count)
        groups = self._counted_groups(codes, (self._count + 1) * group_count)
        shares: list[pb.Share] = []
        gaps, of_groups, of_others = [], [], []
        for tallies in tallies_by_period(misses, codes, self._count, group_count):
            shares += misses.shares(tallies.reshape(-1, tallies.shape[-1]))
            gaps += [MissesByDegree(misses, degrees, each).gap for each in tallies]
            of_groups.append(design_effects_of(misses, tallies))
            of_others.append(design_effects_of(misses, tallies.sum(axis=1)[:, None] - tallies))
        for place, (group, share) in enumerate(zip(groups, shares, strict=False)):
            if group.targets:
                period, code = divmod(place, group_count)
                put_share(group, MISS_RATE.name, share)
                self.messages[period].by_reviewer_degree.add(**naming(degrees, code)).MergeFrom(
                    group
                )
        for message, gap in zip(self.messages, gaps, strict=True):
            if gap:
                message.miss_rate_gap = gap.size

        sums = misses.quick_tally(codes, len(groups))
        all_codes = np.arange(self._count * group_count).reshape(self._count, group_count)

        def series_of(chosen: Ints, effects: Floats) -> RateSeries:
            return RateSeries(MISS_RATE, misses, codes, chosen, sums[chosen].sum(axis=1), effects)

        for code, name in enumerate(degrees.names):
            series = GapSeries(
                series_of(all_codes[:, [code]], np.concatenate(of_groups)[:, code]),
                series_of(np.delete(all_codes, code, axis=1), np.concatenate(of_others)[:, code]),
            )
            for drift in find_drifts(
                series, self._provisional[MISS_RATE], self._looks * group_count
            ):
                drift.reviewer_degree = name
                self.drifts.append(drift)
