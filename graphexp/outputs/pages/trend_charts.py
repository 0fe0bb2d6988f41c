"""Charts of a rate with its interval, step by step: over time, or as labels are added.

Places are in percent of the width, and of the height from the top. Each kind of mark is one path,
so that a chart of a thousand periods stays small.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from graphexp.common.formatting import format_percent
from graphexp.common.shares import share_of
from graphexp.common.timeline_words import GAP, PROVISIONAL_REASONS
from graphexp.outputs.audit.periods import verdict_kinds
from graphexp.outputs.pages.charts import Tick, round_axis_end
from graphexp.v1 import audit_pb2 as pb

_HANDFUL, _NEGLIGIBLE_SHARE = 10, 0.01
_MOST_ROOMY_STEPS = 60
_SIDE_BY_SIDE = 0.2  # Of a step's width, for each of two lines.


class Mark(NamedTuple):
    step: int
    value: float
    low: float
    high: float
    provisional: str = ""
    """Why it is."""

    @property
    def text(self) -> str:
        bounds = f" ({format_percent(self.low)} to {format_percent(self.high)})"
        why = f", provisional since {self.provisional}" if self.provisional else ""
        return f"{format_percent(self.value)}{bounds if self.low < self.high else ''}{why}"


class Line(NamedTuple):
    key: str
    name: str
    marks: Sequence[Mark]


class Chart:
    """Lays out some lines over named steps. `changes` has the new detectors of some steps."""

    def __init__(
        self,
        names: Sequence[str],
        lines: Sequence[Line],
        changes: Mapping[int, Sequence[str]] = {},
        axis_end: float | None = None,
    ) -> None:
        self.names, self.changes = names, changes
        self.lines = [line for line in lines if line.marks]
        self.marks = [mark for line in self.lines for mark in line.marks]
        self.step_width, self.is_dense = 100 / max(len(names), 1), len(names) > _MOST_ROOMY_STEPS
        # The widest few intervals may be cut off, or they would flatten all the others.
        highs = sorted(mark.high for mark in self.marks)[: len(self.marks) * 19 // 20 + 1]
        self.axis_end = axis_end or round_axis_end([*highs, *(mark.value for mark in self.marks)])

    @property
    def ticks(self) -> list[Tick]:
        return [Tick(self.x(step), self.names[step]) for step in sorted({0, len(self.names) - 1})]

    @property
    def provisional_steps(self) -> list[int]:
        return sorted({mark.step for mark in self.marks if mark.provisional})

    def x(self, step: float) -> float:
        return (step + 0.5) * self.step_width

    def hints(self) -> dict[int, str]:
        """Returns each step's figures in words, unless the steps are too narrow to point at."""
        by_step: dict[int, list[str]] = {}
        for line in [] if self.is_dense else self.lines:
            for mark in line.marks:
                by_step.setdefault(mark.step, []).append(f"{line.name} {mark.text}".lstrip())
        return {step: f"{self.names[step]}: {'; '.join(texts)}" for step, texts in by_step.items()}

    def paths(self, line: Line) -> dict[str, str]:
        """Returns the line's paths by their classes, in the order of drawing."""
        shift = _SIDE_BY_SIDE * (self.lines.index(line) - (len(self.lines) - 1) / 2)

        def at(mark: Mark, value: float) -> str:
            y = 100 - 100 * min(value / self.axis_end, 1)
            return f"{self.x(mark.step + shift):.2f} {y:.1f}"

        paths = dict.fromkeys(("whiskers", "joins", "joins provisional", "dots", "holes"), "")
        for mark in line.marks:
            paths["whiskers"] += f"M{at(mark, mark.low)}L{at(mark, mark.high)}"
            dot = f"M{at(mark, mark.value)}h.001"
            paths["dots"] += dot
            paths["holes"] += dot if mark.provisional else ""
        for left, right in pairwise(line.marks):
            if right.step == left.step + 1:
                kind = "joins provisional" if left.provisional or right.provisional else "joins"
                paths[kind] += f"M{at(left, left.value)}L{at(right, right.value)}"
        return {kind: path for kind, path in paths.items() if path}


def over_time(timeline: pb.Timeline, figure: str, degree: str = "", *, both: bool = False) -> Chart:
    """Draws the gap, or a rate of all reviews or of one group, by each kind of verdict."""
    kinds = verdict_kinds(timeline, both=both)
    lines = [
        Line(kind.key, kind.name if len(kinds) > 1 else "", _marks(kind.periods, figure, degree))
        for kind in kinds
    ]
    changes = {
        at: each.new_detectors for at, each in enumerate(timeline.periods) if each.new_detectors
    }
    return Chart([period.name for period in timeline.periods], lines, changes)


def _marks(of_periods: Sequence[pb.PeriodRates], figure: str, degree: str) -> list[Mark]:
    """A period gets one if its rate can be told, and it has more than a few reviews."""
    shares = [_share(period, figure, degree) for period in of_periods]
    most = max(share.total for share in shares)
    least_total = min(max(_HANDFUL, most * _NEGLIGIBLE_SHARE), most)
    marks = []
    for step, (period, share) in enumerate(zip(of_periods, shares, strict=True)):
        if share.HasField("rate") and share.total >= least_total:
            reason = period.provisional.get("false_negative" if figure == GAP else figure, "")
            bounds = share.interval.low, share.interval.high
            marks.append(Mark(step, share.rate, *bounds, PROVISIONAL_REASONS.get(reason, "")))
    return marks


def _share(period: pb.PeriodRates, figure: str, degree: str) -> pb.Share:
    if figure == GAP:
        gap = period.miss_rate_gap
        without_interval = pb.Share(rate=gap, interval=pb.Interval(low=gap, high=gap))
        return without_interval if period.HasField("miss_rate_gap") else pb.Share()
    if not degree:
        return share_of(period.overall, figure)
    groups = (group for group in period.by_reviewer_degree if group.name == degree)
    return share_of(next(groups, pb.Group()), figure)
