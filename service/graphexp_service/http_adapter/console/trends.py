"""Where the marks of the console's charts go, in percent of a chart's width or height."""

from collections.abc import Sequence
from typing import NamedTuple

from graphexp.common.times import SECONDS_PER_DAY, SECONDS_PER_HOUR, SECONDS_PER_MINUTE
from graphexp.engine.audit.running.report import Periods, Trend
from graphexp.engine.audit.sampling import miss_rate
from graphexp.engine.audit.statistics.estimator import Bounded
from graphexp.outputs.audit import rates
from graphexp.outputs.pages.charts import Tick, rate_axis_end
from graphexp.runtime.labelling.samples import Sample
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.http_adapter.console.rendering import format_time

_MOST_MARKS = 24
_HANDFUL = 10


class Mark(NamedTuple):
    """A rate with its interval. Heights are measured from the top."""

    x: float
    y: float
    y_of_low: float
    y_of_high: float
    rate: Bounded
    name: str


class Chart(NamedTuple):
    marks: list[Mark]
    second_marks: list[tuple[float, float]]
    """The places of another rate, without an interval."""
    axis_end: float
    ticks: list[Tick]


def over_time(trend: Trend) -> Chart:
    """One mark for each period whose rate can be told, and does not rest on a mere handful."""
    periods = trend.periods
    xs = [100 * (number + 0.5) / periods.number for number in range(periods.number)]
    names = [_period_name(periods, number) for number in range(periods.number)]
    least_total = min(_HANDFUL, max(share.total for share in trend.first))
    shown = [
        number
        for number, share in enumerate(trend.first)
        if share.HasField("rate") and share.total >= least_total
    ]
    now = {number: rate for number in shown if (rate := trend.current[number]) is not None}
    axis_end = rate_axis_end([rates.rate_of(trend.first[number]) for number in shown])
    if max(now.values(), default=0) > axis_end:
        axis_end = 1
    marks = [_mark(xs[n], _bounded(trend.first[n]), axis_end, names[n]) for n in shown]
    second_marks = [(xs[number], _height(rate, axis_end)) for number, rate in now.items()]
    return Chart(marks, second_marks, axis_end, _ticks_at_ends(xs, names))


def narrowing(sample: Sample) -> Chart:
    """The sample's miss rate after ever more of its labels."""
    total = len(sample.labels)
    steps = min(total, _MOST_MARKS)
    counts = [round(total * step / steps) for step in range(1, steps + 1)]
    xs = [100 * (step + 0.5) / steps for step in range(steps)]
    names = [f"{count:,}" for count in counts]
    marks = [
        _mark(x, rate, 1, f"after {name}")
        for x, count, name in zip(xs, counts, names, strict=True)
        if (rate := miss_rate(sample.strata, sample.found(count)))
    ]
    return Chart(marks, [], 1, _ticks_at_ends(xs, names))


def _bounded(share: pb.Share) -> Bounded:
    return Bounded(share.rate, share.interval.low, share.interval.high)


def _mark(x: float, rate: Bounded, axis_end: float, name: str) -> Mark:
    y, y_of_low, y_of_high = (_height(each, axis_end) for each in rate)
    return Mark(x, y, y_of_low, y_of_high, rate, name)


def _height(rate: float, axis_end: float) -> float:
    return 100 * (1 - min(rate / axis_end, 1))


def _ticks_at_ends(xs: Sequence[float], names: Sequence[str]) -> list[Tick]:
    ends = sorted({0, len(xs) - 1}) if xs else []
    return [Tick(xs[place], names[place]) for place in ends]


def _period_name(periods: Periods, number: int) -> str:
    if periods.seconds < SECONDS_PER_MINUTE:
        pattern = "%H:%M:%S"
    elif periods.seconds < SECONDS_PER_HOUR:
        pattern = "%H:%M"
    else:
        pattern = "%m-%d %H:%M" if periods.seconds < SECONDS_PER_DAY else "%Y-%m-%d"
    return format_time(periods.start + number * periods.seconds, pattern)
