"""The rates on arrival and over time, in the terminal."""

import math
from collections.abc import Sequence
from itertools import accumulate

from graphexp.common.formatting import counted, format_percent
from graphexp.common.timeline_words import unit_of
from graphexp.outputs.audit import periods, rates
from graphexp.outputs.terminal.screen import INDENT, Cell, Row, Screen
from graphexp.v1 import audit_pb2 as pb

_MOST_ROWS, _ROWS_OF_LONG_TABLE, _MOST_DRIFTS = 31, 13, 10
_LEAST_COLUMNS = 4
_BARS = "▁▂▃▄▅▆▇█"
_BESIDE_BARS = 42  # The room for a rate's name and its range.
_LEAST_IN_BAR = 100  # A bar has no interval, so one of few reviews would mislead.


def draw_time_sections(screen: Screen, report: pb.AuditReport) -> None:
    measures, timeline = periods.shown_measures(report), report.timeline
    if note := periods.arrival_note(report):
        screen.heading("Overall, on arrival")
        rows = []
        for measure in measures:
            rate = measure.rate_in(report.on_arrival)
            rows.append((measure.name, rate.percent_text, rate.counts_text, rate.interval_text))
        screen.table(("", "rate", "count", "95% interval"), rows)
        screen.paragraph(note, prefix=INDENT)
    if timeline.periods and measures:
        for kind in periods.verdict_kinds(timeline):
            screen.heading(f"By {unit_of(timeline)}, with {kind.title}")
            _draw_periods(screen, timeline, kind.periods, measures)
    notes = [*periods.timeline_notes(report), *periods.detector_changes(timeline)[-_MOST_DRIFTS:]]
    if provisional := periods.provisional_note(timeline):
        notes.insert(0, f"* {provisional}")
    for note in notes:
        screen.paragraph(note, "dim", INDENT)
    if drifts := periods.drift_rows(timeline):
        latest = f", the latest {_MOST_DRIFTS} of {len(drifts):,}" if drifts[_MOST_DRIFTS:] else ""
        screen.heading(f"Drift{latest}")
        screen.table(periods.DRIFT_HEADER, drifts[:_MOST_DRIFTS])


def _draw_periods(
    screen: Screen,
    timeline: pb.Timeline,
    of_periods: Sequence[pb.PeriodRates],
    measures: Sequence[rates.Measure],
) -> None:
    """A long table has only its last rows, under a line of bars for each rate."""
    sizes = [each.overall.targets + each.overall.unscored for each in of_periods]
    filled = [place for place, size in enumerate(sizes) if size]
    span = slice(filled[0], filled[-1] + 1)
    names, of_periods = [period.name for period in timeline.periods[span]], of_periods[span]
    if len(names) > _MOST_ROWS:
        width = max(screen.width - _BESIDE_BARS, len(_BARS))
        bars = [_bars(measure, of_periods, width) for measure in measures]
        screen.table(("", f"{names[0]} to {names[-1]}", "range"), bars, "<<>")
        screen.paragraph(
            f"The last {_ROWS_OF_LONG_TABLE} of {counted(len(names), unit_of(timeline))} follow. "
            "The full report (--out or --json) has them all.",
            "dim",
            INDENT,
        )
        names, of_periods = names[-_ROWS_OF_LONG_TABLE:], of_periods[-_ROWS_OF_LONG_TABLE:]
    rows = [_cells(period, measures) for period in of_periods]
    header = [name for name in rows[0] if any(row[name].text for row in rows)]
    # A row that does not fit on one line is hard to read, so the last columns make room.
    room = screen.width - len(INDENT + names[0])
    widths = [
        len(INDENT) + max(*map(len, column.split()), *(len(row[column].text) for row in rows))
        for column in header
    ]
    fitting = sum(total <= room for total in accumulate(widths))
    header = header[: max(fitting, _LEAST_COLUMNS)]
    body: list[Row] = [
        [name, *(row[column] for column in header)] for name, row in zip(names, rows, strict=True)
    ]
    screen.table(["", *header], body)


def _cells(period: pb.PeriodRates, measures: Sequence[rates.Measure]) -> dict[str, Cell]:
    """Returns a period's row by the columns' names. Only the first rate has its interval."""

    def marked(text: str, rate_name: str) -> Cell:
        return Cell(f"*{text}", "dim") if rate_name in period.provisional else Cell(text)

    group = period.overall
    cells = {
        "reviews": Cell(f"{group.targets:,}"),
        "unscored": Cell(f"{group.unscored:,}" if group.unscored else ""),
    }
    for measure in measures:
        rate = measure.rate_in(group)
        cells[measure.name] = marked(rate.percent_text, measure.key)
        cells.setdefault("95% interval", Cell(rate.interval_text.replace("% to ", "-")))
    gap = marked(format_percent(period.miss_rate_gap), "false_negative")
    return cells | {"gap": gap if period.HasField("miss_rate_gap") else Cell("")}


def _bars(measure: rates.Measure, of_periods: Sequence[pb.PeriodRates], width: int) -> Row:
    """Each bar is the mean of some periods. Those that are provisional are left out."""
    step, sums = math.ceil(len(of_periods) / width), []
    for start in range(0, len(of_periods), step):
        some = of_periods[start : start + step]
        shares = [
            measure.share_in(one.overall) for one in some if measure.key not in one.provisional
        ]
        told = [share for share in shares if share.HasField("rate")]
        sums.append((sum(one.rate * one.total for one in told), sum(one.total for one in told)))
    least_total = max(min(_LEAST_IN_BAR, max(total for _, total in sums) / 2), 1)
    means = [events / total if total >= least_total else None for events, total in sums]
    if not (known := [mean for mean in means if mean is not None]):
        return measure.name, "", ""
    scale = (len(_BARS) - 1) / (max(known) or 1)
    line = "".join("·" if mean is None else _BARS[round(mean * scale)] for mean in means)
    return measure.name, line, f"{format_percent(min(known))} to {format_percent(max(known))}"
