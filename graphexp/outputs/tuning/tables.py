"""A tuning's tables, which the terminal and the page share, and the page's plot."""

import math
from string import ascii_lowercase
from typing import NamedTuple

from graphexp.common.formatting import format_percent
from graphexp.outputs.tuning.report import CURRENT, EVEN, MOST_CAUGHT, Figures, TuningReport
from graphexp.outputs.tuning.wording import TITLES, change, points

MARKS = {CURRENT: "*", MOST_CAUGHT: "M", EVEN: "E"}
_TICK_STEPS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.25)
_MOST_STEPS = 6
# In pixels. The middle of a label stays so far above or below that of every dot and other label.
_CLEARANCE = 17
_LEAST_PLOT_HEIGHT = 300


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


class Dot(NamedTuple):
    """One detector in the plot."""

    mark: str
    name: str
    roles: list[str]
    """`CURRENT`, or the goals for which it is the choice."""
    figures: Figures


class Label(NamedTuple):
    text: str
    role: str
    """Empty for a candidate that is no choice."""
    x: float
    """That of its dot, from 0 to 1."""
    dot_y: int
    """This and the next are in pixels from the top."""
    y: int


class Axis(NamedTuple):
    ticks: list[float]

    @classmethod
    def spanning(cls, shares: list[float]) -> "Axis":
        low, high = min(shares), max(shares)
        step = next(step for step in _TICK_STEPS if (high - low) / step <= _MOST_STEPS)
        first = math.floor(low / step)
        last = max(math.ceil(high / step), first + 1)
        return cls([number * step for number in range(first, last + 1)])

    def place(self, share: float) -> float:
        """Returns where a share lies on the axis, from 0 to 1."""
        return (share - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])


class Plot(NamedTuple):
    """Spam caught, upwards, against the gap."""

    labels: list[Label]
    """Those of the current detector and of the candidates, if they have a gap."""
    gap: Axis
    caught: Axis
    height: int


def plot_of(report: TuningReport) -> Plot | None:
    dots = [dot for dot in _dots(report) if dot.figures.gap is not None]
    if not dots:
        return None
    gap = Axis.spanning([0, *(dot.figures.gap or 0 for dot in dots)])
    caught = Axis.spanning([dot.figures.spam_caught for dot in dots])
    named = [(dot, role) for dot in dots for role in dot.roles or [""]]
    # Each label and its dot rule out less than this, so there is always room for the next.
    height = max(_LEAST_PLOT_HEIGHT, 4 * _CLEARANCE * len(named))
    dot_ys = [round(height * (1 - caught.place(dot.figures.spam_caught))) for dot, _ in named]
    labels = [
        Label(_label_text(dot, role), role, gap.place(dot.figures.gap or 0), dot_y, y)
        for (dot, role), dot_y, y in zip(named, dot_ys, _label_ys(dot_ys, height), strict=True)
    ]
    return Plot(labels, gap, caught, height)


def _label_text(dot: Dot, role: str) -> str:
    return TITLES[role] if role else f"Candidate {dot.mark}"


def _label_ys(dot_ys: list[int], height: int) -> list[int]:
    """Gives each label the free line nearest to its dot, so that the plot's width cannot matter."""
    chosen: list[int] = []
    for dot_y in dot_ys:
        lines = range(-_CLEARANCE, height)
        free = [y for y in lines if all(abs(y - other) >= _CLEARANCE for other in dot_ys + chosen)]
        distances = [abs(y - dot_y) for y in free]
        chosen.append(free[distances.index(min(distances))])
    return chosen


def candidate_table(report: TuningReport, *, in_full: bool) -> Table:
    """Without `in_full`, only the catch has its interval, which keeps the table narrow."""
    header = ["", "", "flags", "AUC", "spam caught", "change", "genuine flagged", "change"]
    header += ["gap", "change"]
    rows = []
    for dot, changes in zip(
        _dots(report), [None, *(each.differences for each in report.candidates)], strict=True
    ):
        figures = dot.figures
        row = [dot.mark, dot.name, f"{figures.flags:,}", f"{figures.auc:.3f}"]
        row += [format_percent(figures.spam_caught), change(changes.spam_caught) if changes else ""]
        row += [format_percent(figures.genuine_flagged)]
        row += [change(changes.genuine_flagged) if changes else ""]
        rows.append([*row, points(figures.gap), change(changes.gap) if changes else ""])
    kept = range(len(header)) if in_full else (0, 1, 3, 4, 5, 6, 8)
    header, *rows = ([row[column] for column in kept] for row in (header, *rows))
    return Table(header, rows)


def degree_table(report: TuningReport) -> Table:
    """Returns the current detector and the choices, by the groups of an audit."""
    detectors = {CURRENT: report.current.figures}
    detectors |= {goal: choice.figures for goal, choice in report.choices.items()}
    header = ["reviewer degree", "spam labels"]
    header += [f"missed: {name}" for name in detectors]
    header += [f"genuine flagged: {name}" for name in detectors]
    rows = []
    for groups in zip(*(each.by_reviewer_degree for each in detectors.values()), strict=True):
        missed = [format_percent(group.miss_rate) for group in groups]
        flagged = [format_percent(group.false_flag_rate) for group in groups]
        rows.append([groups[0].name, f"{groups[0].spam:,}", *missed, *flagged])
    return Table(header, rows)


def later_table(report: TuningReport) -> Table:
    header = ["", "AUC", "spam caught", "change", "genuine flagged", "gap", "change", "as set"]
    rows = []
    for result in report.later.results if report.later else ():
        figures, changes, is_current = result.figures, result.differences, result.name == CURRENT
        row = [TITLES[result.name], f"{figures.auc:.3f}", format_percent(figures.spam_caught)]
        row += ["" if is_current else change(changes.spam_caught)]
        row += [format_percent(figures.genuine_flagged), points(figures.gap)]
        row += ["" if is_current else change(changes.gap), format_percent(result.flagged_as_set)]
        rows.append(row)
    return Table(header, rows)


def _dots(report: TuningReport) -> list[Dot]:
    name = "your detector" if report.current.is_own else "the current detector"
    dots = [Dot(MARKS[CURRENT], name, [CURRENT], report.current.figures)]
    letters = iter(ascii_lowercase)
    for candidate in report.candidates:
        goals = [goal for goal, each in report.choices.items() if each.candidate == candidate.name]
        mark = "".join(MARKS[goal] for goal in goals) or next(letters)
        dots.append(Dot(mark, candidate.name, goals, candidate.figures))
    return dots
