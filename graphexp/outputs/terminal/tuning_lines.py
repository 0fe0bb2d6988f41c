"""A tuning in the terminal."""

from graphexp.outputs.terminal.screen import INDENT, Cell, Row, Screen
from graphexp.outputs.tuning import tables, wording
from graphexp.outputs.tuning.report import GOALS, TuningReport

_PLOT_LINES, _MOST_PLOT_COLUMNS = 13, 61
_LABEL_WIDTH = 6
_TOPIC_WIDTH = 11


def draw_tuning(screen: Screen, report: TuningReport) -> None:
    """Adds the recommendation, the two choices, the plot and the tables."""
    for warning in wording.warnings(report):
        screen.warning(warning)
    screen.paragraph(wording.headline(report), "bold")
    screen.paragraph(wording.method(report))
    for note in wording.notes(report):
        screen.paragraph(note, "yellow")
    for goal in GOALS:
        if goal in report.objections:
            screen.heading(f"{wording.TITLES[goal]}: no recommendation")
            screen.paragraph(report.objections[goal], prefix=INDENT)
            continue
        screen.heading(f"{wording.TITLES[goal]}: {report.choices[goal].candidate}")
        for point in wording.points_about(report, goal):
            screen.paragraph(point.text, prefix=INDENT + point.topic.ljust(_TOPIC_WIDTH))
    if plot := tables.plot_of(report):
        screen.heading("Spam caught, against the gap in points")
        _draw_plot(screen, plot)
    screen.blank_line()
    header, rows = tables.candidate_table(report, in_full=False)
    marked: list[Row] = [
        [Cell(name, prefix=mark.ljust(3), wrap_prefix="   "), *figures]
        for mark, name, *figures in rows
    ]
    screen.table(header[1:], marked, "<" + ">" * (len(header) - 2))
    screen.paragraph(wording.ABOUT_CANDIDATES, prefix=INDENT)
    screen.heading("By the account's number of reviews")
    _draw_table(screen, tables.degree_table(report))
    if report.later:
        screen.heading("On later reviews")
        screen.paragraph(wording.later_method(report), prefix=INDENT)
        _draw_table(screen, tables.later_table(report))


def _draw_table(screen: Screen, table: tables.Table) -> None:
    screen.table(table.header, table.rows, "<" + ">" * (len(table.header) - 1))


def _draw_plot(screen: Screen, plot: tables.Plot) -> None:
    width = min(screen.width - len(INDENT) - 2 * _LABEL_WIDTH, _MOST_PLOT_COLUMNS)
    grid = [[" "] * width for _ in range(_PLOT_LINES)]

    def line_of(share: float) -> int:
        return round((1 - plot.caught.place(share)) * (_PLOT_LINES - 1))

    def column_of(gap: float) -> int:
        return round(plot.gap.place(gap) * (width - 1))

    # A dot whose place is taken goes to the nearest free one, so the named dots go first.
    for dot in sorted(plot.dots, key=lambda dot: not dot.role):
        cells, wanted = grid[line_of(dot.figures.spam_caught)], column_of(dot.figures.gap or 0)
        free = [column for column, cell in enumerate(cells) if cell == " "]
        cells[min(free, key=lambda column: abs(column - wanted), default=wanted)] = dot.mark[0]
    labels = {line_of(tick): f"{tick:.0%}" for tick in plot.caught.ticks}
    for number, cells in enumerate(grid):
        screen.verbatim(f"{INDENT}{labels.get(number, ''):>{_LABEL_WIDTH - 2}} │{''.join(cells)}")
    screen.verbatim(f"{INDENT}{'└':>{_LABEL_WIDTH}}{'─' * width}")
    ticks = ""
    for tick in plot.gap.ticks:
        ticks = ticks.ljust(column_of(tick)) + f"{100 * tick:.0f} "
    screen.verbatim(INDENT + " " * _LABEL_WIDTH + ticks)
