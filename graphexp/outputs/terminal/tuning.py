"""A tuning in the terminal."""

from graphexp.outputs.terminal.screen import INDENT, Cell, Row, Screen
from graphexp.outputs.tuning import tables, wording
from graphexp.outputs.tuning.report import GOALS, TuningReport

_TOPIC_WIDTH = 11


def tuning_text(report: TuningReport, *, color: bool, width: int) -> str:
    """Returns the recommendation, the two choices and the tables. Only the page has the plot."""
    screen = Screen(color=color, width=width)
    for warning in wording.warnings(report):
        screen.warning(warning)
    for paragraph in wording.headline_paragraphs(report):
        screen.paragraph(paragraph, "bold")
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
    screen.blank_line()
    header, rows = tables.candidate_table(report, in_full=False)
    marked: list[Row] = [
        [Cell(name, prefix=mark.ljust(3), wrap_prefix="   "), *figures]
        for mark, name, *figures in rows
    ]
    screen.table(header[1:], marked)
    screen.paragraph(wording.ABOUT_CANDIDATES, prefix=INDENT)
    screen.heading("By the account's number of reviews")
    screen.table(*tables.degree_table(report))
    if report.later:
        screen.heading("On later reviews")
        screen.paragraph(wording.later_method(report), prefix=INDENT)
        screen.table(*tables.later_table(report))
    return screen.text()
