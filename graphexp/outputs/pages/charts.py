"""Where the marks of the charts go, in percent of a chart's width or height.

Percentages let a chart fill any screen while its text keeps its size, and need no style attribute,
which the pages' security policy forbids.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from graphexp.common.formatting import CERTAIN_LOG, format_number, format_percent
from graphexp.common.shares import degree_groups
from graphexp.outputs.audit import rates
from graphexp.outputs.explanation import tables
from graphexp.outputs.explanation.sentences import Story
from graphexp.v1 import audit_pb2 as pb

_WATERFALL_MARGIN = 2
_LEAST_WATERFALL_SPAN = 1e-6  # With less, in log-odds, everything is drawn in the middle.
_ROUND_AXIS_ENDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, math.inf)
_TICK_POSITIONS = range(0, 101, 20)


class WaterfallStep(NamedTuple):
    term: tables.TermRow | tables.LeadRow
    start: float
    end: float


class Waterfall(NamedTuple):
    """Terms or leads as bars, each of which starts where the one before it ends."""

    steps: list[WaterfallStep]
    origin: float
    """Where the first bar starts: at even odds, or at a typical review."""
    threshold: float | None


class Point(NamedTuple):
    x: float
    y: float
    """Measured from the top."""


class Line(NamedTuple):
    name: str
    points: list[Point]


class Tick(NamedTuple):
    x: float
    label: str


class ThresholdCurves(NamedTuple):
    measure: rates.Measure
    lines: list[Line]
    ticks: list[Tick]
    audit_x: float | None
    """Where the audit's own threshold lies."""


class HistogramBar(NamedTuple):
    distance_range: str
    trees: int
    share: str
    length: float


def waterfall(story: Story) -> Waterfall:
    """Lays out an explanation's attribution."""
    terms = tables.term_rows(story)
    return _lay_out(terms, [term.log_odds for term in terms], 0.0, story.threshold_log_odds())


def lead_waterfall(story: Story) -> Waterfall:
    """Lays out the way from a typical review to this one."""
    terms, origin = tables.lead_rows(story), story.explanation.typical_log_odds
    return _lay_out(terms, [term.lead for term in terms], origin, story.threshold_log_odds())


def _lay_out(
    terms: Sequence[tables.TermRow | tables.LeadRow],
    amounts: Sequence[float],
    origin: float,
    threshold: float | None,
) -> Waterfall:
    guides = [origin] if threshold is None else [origin, threshold]
    # A certain prior is infinite, so it is drawn longer than everything else together.
    sizes = [abs(value) for value in (*guides, *amounts)]
    longest = 1 + 2 * sum(size for size in sizes if size < CERTAIN_LOG)
    lengths = [max(-longest, min(amount, longest)) for amount in amounts]
    running_sums = list(accumulate(lengths, initial=origin))
    low, high = min(*running_sums, *guides), max(*running_sums, *guides)

    def position(log_odds: float) -> float:
        if high - low <= _LEAST_WATERFALL_SPAN:
            return 50
        return _WATERFALL_MARGIN + (100 - 2 * _WATERFALL_MARGIN) * (log_odds - low) / (high - low)

    steps = [
        WaterfallStep(term, position(start), position(end))
        for term, (start, end) in zip(terms, pairwise(running_sums), strict=True)
    ]
    return Waterfall(steps, position(origin), None if threshold is None else position(threshold))


def rate_axis_end(shown: Sequence[rates.Rate]) -> float:
    """Returns a round end for an axis that holds these rates and their intervals."""
    highest = [rate.interval.high if rate.interval else (rate.share or 0) for rate in shown]
    return round_axis_end(highest)


def slice_axis_end(slices: Sequence[pb.Slice], error: str) -> float:
    """Returns one end for all the slices of one kind of error, so that their bars compare."""
    shown = []
    for found in slices:
        if found.error == error:
            shown += [rates.rate_of(found.inside), rates.rate_of(found.outside)]
    return rate_axis_end(shown)


def weight_axis_end(regressions: Sequence[pb.Regression]) -> float:
    """Returns one end for all the regressions, so that their bars compare."""
    sizes = [abs(weight.weight) for regression in regressions for weight in regression.weights]
    return max([1.0, *sizes])


def threshold_curves(report: pb.AuditReport) -> ThresholdCurves | None:
    """Lays out a line per degree, over the share of targets that each threshold flags."""
    trials = [trial for trial in report.by_threshold if trial.overall.targets]
    if report.options.flagged_only or len(trials) < 2:
        return None
    measure = rates.threshold_measures(report)[0 if report.overall.HasField("rate") else -1]
    flagged_shares = [trial.overall.flagged / trial.overall.targets for trial in trials]
    axis_end = round_axis_end(flagged_shares)
    x_positions = [100 * share / axis_end for share in flagged_shares]
    lines = []
    for groups in zip(*(degree_groups(trial) for trial in trials), strict=True):
        points = [
            Point(x, 100 - 100 * rate.share)
            for x, rate in zip(x_positions, measure.rates_in(groups), strict=True)
            if rate.share is not None
        ]
        lines.append(Line(groups[0].name, points))
    # A detector's own verdicts need not follow a threshold, and then lie on none of the lines.
    audit_x = None
    for trial, x in zip(trials, x_positions, strict=True):
        if _verdict_counts(trial.overall) == _verdict_counts(report.overall):
            audit_x = x
    ticks = [Tick(x, f"{x * axis_end:g}%") for x in _TICK_POSITIONS]
    return ThresholdCurves(measure, lines, ticks, audit_x)


def histogram(distances: pb.Distances) -> list[HistogramBar]:
    """Returns the bars from the first to the last that counts any tree."""
    filled = [index for index, tally in enumerate(distances.bins) if tally.count]
    if not filled:
        return []
    bins = distances.bins[filled[0] : filled[-1] + 1]
    counts = [tally.count for tally in bins]
    return [
        HistogramBar(
            distance_range=f"{_bin_edge_text(tally.low)} to {_bin_edge_text(tally.high)}",
            trees=tally.count,
            share=format_percent(tally.count / sum(counts)),
            length=100 * tally.count / max(counts),
        )
        for tally in bins
    ]


def _verdict_counts(group: pb.Group) -> tuple[int, int, int]:
    return group.flagged, group.false_negatives, group.false_positives


def round_axis_end(shares: Sequence[float]) -> float:
    highest = max(shares, default=0)
    return next(end for end in _ROUND_AXIS_ENDS if highest <= end)


def _bin_edge_text(value: float) -> str:
    """Writes a power of ten without trailing zeros, and any other number as usual."""
    has_one_digit = float(f"{value:.0e}") == float(f"{value:.6e}")
    return format_number(value, digits=1) if has_one_digit else format_number(value)
