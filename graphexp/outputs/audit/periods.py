"""What the terminal and the page show of the rates on arrival, and of those over time."""

from collections.abc import Sequence
from typing import NamedTuple

from graphexp.common.formatting import counted, printable
from graphexp.common.shares import share_of
from graphexp.common.timeline_words import (
    RATE_NOUNS,
    figure_name,
    level_text,
    provisional_notes,
    span_text,
)
from graphexp.outputs.audit import rates
from graphexp.v1 import audit_pb2 as pb

DRIFT_HEADER = ("", "verdicts", "from", "before", "after", "")
_BOTH = "on arrival and now"


class Verdicts(NamedTuple):
    """One kind of verdict over time."""

    key: str
    """Its field in a `Period`."""
    name: str
    title: str
    periods: Sequence[pb.PeriodRates]


def verdict_kinds(timeline: pb.Timeline, *, both: bool = False) -> list[Verdicts]:
    """Where the two never differ the present one will do, unless `both` are asked for."""
    kinds = [
        Verdicts(key, name, title, [getattr(period, key) for period in timeline.periods])
        for key, name, title in (
            ("on_arrival", "on arrival", "the verdicts on arrival"),
            ("current", "now", "the present verdicts"),
        )
    ]
    first, current = ([_figures(each.overall) for each in kind.periods] for kind in kinds)
    has_first = any(period.HasField("on_arrival") for period in timeline.periods)
    if both or (has_first and first != current):
        return kinds
    if has_first:
        return [kinds[1]._replace(name=_BOTH, title="the same rates on arrival as now")]
    return kinds[1:]


def shown_measures(report: pb.AuditReport) -> list[rates.Measure]:
    """Returns the rates that any period, or the arrivals as a whole, can tell."""
    groups = [report.on_arrival]
    for period in report.timeline.periods:
        groups += [period.current.overall, period.on_arrival.overall]
    measures = [rates.measure_named(report, name) for name in RATE_NOUNS]
    return [each for each in measures if any(each.share_in(one).HasField("rate") for one in groups)]


def arrival_note(report: pb.AuditReport) -> str:
    """Returns what the rates on arrival cover; nothing if they add nothing."""
    arrived, audited = report.on_arrival.targets, report.overall.targets
    if not arrived or _figures(report.on_arrival) == _figures(report.overall):
        return ""
    if arrived == audited:
        return "Each review counts with the verdict that it got when it came."
    return (
        f"Only {arrived:,} of the {counted(audited, 'review')} have a verdict from when they came, "
        "so these rates are not about the same reviews as those above."
    )


def timeline_notes(report: pb.AuditReport) -> list[str]:
    timeline, notes = report.timeline, []
    if timeline.without_time:
        reviews = counted(timeline.without_time, "review")
        notes.append(f"The periods leave out {reviews} without a time.")
    if timeline.periods and not report.HasField("on_arrival") and not report.options.flagged_only:
        notes.append("None of these reviews has a verdict on arrival.")
    return notes


def provisional_note(timeline: pb.Timeline) -> str:
    reasons = provisional_notes(timeline)
    return f"Provisional, since {', or '.join(reasons)}." if reasons else ""


def detector_changes(timeline: pb.Timeline) -> list[str]:
    return [
        f"The detector changed to {printable(name)} {span_text(timeline, at, at)}."
        for at, period in enumerate(timeline.periods)
        for name in period.new_detectors
    ]


def drift_rows(timeline: pb.Timeline) -> list[tuple[str, ...]]:
    """Returns a row under `DRIFT_HEADER` for each drift, the latest first.

    One that is the same by both kinds of verdict gets one row.
    """
    verdicts_by_cells: dict[tuple[str, ...], str] = {}
    for drift in reversed(timeline.drifts):
        cells = (
            figure_name(drift),
            timeline.periods[drift.after.first].name,
            level_text(drift, drift.before),
            level_text(drift, drift.after),
            f"gradually {drift.direction}" if drift.gradual else drift.direction,
        )
        verdicts = "on arrival" if drift.on_arrival else "now"
        verdicts_by_cells[cells] = _BOTH if cells in verdicts_by_cells else verdicts
    return [(name, verdicts, *rest) for (name, *rest), verdicts in verdicts_by_cells.items()]


def _figures(group: pb.Group) -> list[pb.Share]:
    return [share_of(group, name) for name in RATE_NOUNS if group.targets]
