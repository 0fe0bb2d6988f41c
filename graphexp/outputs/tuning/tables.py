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


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


class Dot(NamedTuple):
    """One detector in the plot."""

    mark: str
    name: str
    role: str
    """`CURRENT`, a goal, or empty."""
    figures: Figures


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

    dots: list[Dot]
    """The current detector, and then the candidates in the report's order, if they have a gap."""
    gap: Axis
    caught: Axis


def plot_of(report: TuningReport) -> Plot | None:
    dots = [dot for dot in _dots(report) if dot.figures.gap is not None]
    if not dots:
        return None
    gaps = [0, *(dot.figures.gap or 0 for dot in dots)]
    return Plot(dots, Axis.spanning(gaps), Axis.spanning([dot.figures.spam_caught for dot in dots]))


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
    dots = [Dot(MARKS[CURRENT], name, CURRENT, report.current.figures)]
    letters = iter(ascii_lowercase)
    for candidate in report.candidates:
        goals = [goal for goal, each in report.choices.items() if each.candidate == candidate.name]
        mark = "".join(MARKS[goal] for goal in goals) or next(letters)
        dots.append(Dot(mark, candidate.name, goals[0] if goals else "", candidate.figures))
    return dots
