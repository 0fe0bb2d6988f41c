"""Where the marks of the charts go, in percent of a chart's width or height.

Percentages let a chart fill any screen while its text keeps its size, and need no style attribute,
which the pages' security policy forbids.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from graphexp.common.formatting import CERTAIN, number, percent
from graphexp.outputs import evidence, rates
from graphexp.outputs.story import Story
from graphexp.v1 import audit_pb2 as pb


class Waterfall(NamedTuple):
    steps: list[tuple[evidence.Summand, float, float]]
    """Each term, with where its bar starts and ends."""
    zero: float
    threshold: float | None


class Line(NamedTuple):
    name: str
    points: list[tuple[float, float]]


class Curves(NamedTuple):
    measure: rates.Measure
    lines: list[Line]
    ticks: list[tuple[float, str]]
    current: float | None
    """Where the audit's own threshold lies."""


def waterfall(story: Story) -> Waterfall:
    terms = evidence.summands(story, inputs=None)
    marks, threshold = [0.0], story.explanation.verdict.threshold
    if story.is_review and 0 < threshold < 1:
        marks.append(math.log(threshold / (1 - threshold)))
    # A certain prior is infinite; it is drawn longer than all else together.
    longest = 1 + 2 * sum(
        abs(value) for value in (*marks, *(t.log_odds for t in terms)) if abs(value) < CERTAIN
    )
    ends = [0.0, *accumulate(max(-longest, min(term.log_odds, longest)) for term in terms)]
    low, high = min(*ends, *marks), max(*ends, *marks)

    def place(value: float) -> float:
        return 2 + 96 * (value - low) / (high - low) if high - low > 1e-6 else 50

    steps = [(term, place(a), place(b)) for term, (a, b) in zip(terms, pairwise(ends), strict=True)]
    return Waterfall(steps, place(0), place(marks[1]) if len(marks) > 1 else None)


def ceiling(shares: Sequence[float]) -> float:
    """A round end for an axis of rates."""
    top = max(shares, default=0)
    return next(end for end in (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, math.inf) if top <= end)


def scale_of(found: Sequence[rates.Rate]) -> float:
    return ceiling([rate.interval.high if rate.interval else rate.share or 0 for rate in found])


def slice_scale(slices: Sequence[pb.Slice], error: str) -> float:
    """One scale for all the slices of one kind of error, so that their bars compare."""
    alike = [found for found in slices if found.error == error]
    return scale_of([rates.rate_of(s) for found in alike for s in (found.inside, found.outside)])


def weight_scale(regressions: Sequence[pb.Regression]) -> float:
    """One scale for all the fits, so that their bars compare."""
    return max([1.0, *(abs(w.weight) for fit in regressions for w in fit.weights)])


def threshold_curves(report: pb.AuditReport) -> Curves | None:
    """A line per reviewer degree, over the share of reviews that each threshold flags."""
    points = [point for point in report.by_threshold if point.overall.targets]
    if report.options.flagged_only or len(points) < 2:
        return None
    measure = rates.MISSED if report.overall.spam else rates.FLAGGED
    shares = [point.overall.flagged / point.overall.targets for point in points]
    end = ceiling(shares)
    lines = []
    for groups in zip(*(point.by_reviewer_degree for point in points), strict=True):
        heights = [measure.of(group).share for group in groups]
        marks = [
            (100 * x / end, 100 - 100 * y)
            for x, y in zip(shares, heights, strict=True)
            if y is not None
        ]
        lines.append(Line(groups[0].name, marks))
    # A detector's own verdicts follow no threshold, and so lie on none of the lines.
    own = (report.threshold, report.overall.flagged)
    current = [
        100 * share / end
        for point, share in zip(points, shares, strict=True)
        if (point.threshold, point.overall.flagged) == own
    ]
    ticks = [(20.0 * step, f"{20 * step * end:g}%") for step in range(6)]
    return Curves(measure, lines, ticks, current[0] if current else None)


def histogram(distances: pb.Distances) -> list[tuple[str, int, str, float]]:
    """For each bar from the first to the last that counts anything: range, count, share, length."""
    filled = [at for at, each in enumerate(distances.bins) if each.count]
    if not filled:
        return []
    bins = distances.bins[filled[0] : filled[-1] + 1]
    total, most = sum(each.count for each in bins), max(each.count for each in bins)
    return [
        (
            f"{_edge(each.low)} to {_edge(each.high)}",
            each.count,
            percent(each.count / total),
            100 * each.count / most,
        )
        for each in bins
    ]


def _edge(value: float) -> str:
    """A power of ten without its trailing zeros."""
    return number(value, 1) if float(f"{value:.0e}") == float(f"{value:.6e}") else number(value)
