"""A comparison of two audits, or of two detectors, in the terminal."""

from collections import Counter

from graphexp.common.comparison_words import comparison_sentences
from graphexp.common.formatting import (
    capitalise,
    counted,
    format_probability,
    join_with_and,
    printable,
)
from graphexp.common.nouns import Nouns
from graphexp.outputs.audit import comparison as comparing
from graphexp.outputs.audit import rates, wording
from graphexp.outputs.terminal.screen import INDENT, Cell, Row, Screen
from graphexp.v1 import audit_pb2 as pb

_MOST_LISTED_VERDICTS = 10
_STYLE_BY_DIRECTION = {"worse": "bold red", "better": "bold green", "unclear": "dim", "same": "dim"}


def comparison_text(comparison: pb.Comparison, *, color: bool, width: int) -> str:
    """Returns a summary, a table for each kind of rate, and the verdicts that changed."""
    screen = Screen(color=color, width=width)
    nouns = Nouns.of(comparison.positive)
    screen.paragraph(_summary(comparison, nouns), "bold")
    snapshot_ids = comparison.before_snapshot_id
    if comparison.after_snapshot_id != comparison.before_snapshot_id:
        snapshot_ids += f", then {comparison.after_snapshot_id}"
    screen.paragraph(
        f"Snapshot {printable(snapshot_ids)}: {counted(comparison.shared, nouns.target)} in both "
        f"audits, {comparison.removed:,} only in the first, {comparison.added:,} only in the "
        "second."
    )
    changes_by_error: dict[str, list[pb.GroupChange]] = {}
    for change in comparison.groups:
        changes_by_error.setdefault(change.error, []).append(change)
    for error, changes in changes_by_error.items():
        screen.heading(capitalise(rates.rate_name(error, nouns)))
        header = ("", "before", "after", "change in points", "count after", "")
        screen.table(header, [_rate_change_row(change) for change in changes], "<>>>><")
    if comparison.changes:
        _draw_changed_verdicts(screen, comparison, nouns)
    return screen.text()


def detector_comparison_text(comparison: pb.DetectorComparison, *, color: bool, width: int) -> str:
    """Returns its sentences and its tables, without the rest of its audit."""
    screen = Screen(color=color, width=width)
    for sentence in comparison_sentences(comparison):
        screen.paragraph(printable(sentence))
    draw_paired_tables(screen, comparison)
    return screen.text()


def draw_paired_tables(screen: Screen, comparison: pb.DetectorComparison) -> None:
    if not (comparison.overall.gained or comparison.overall.lost):
        return
    screen.heading(f"{comparing.heading(comparison)}: flags gained and lost")
    rows: list[Row] = []
    for name, group, gained_spam, lost_spam in comparing.flag_rows(comparison):
        reviews, both = f"{group.targets:,}", f"{group.flagged_by_both:,}"
        rows.append(
            (name, reviews, both, f"{group.gained:,}", gained_spam, f"{group.lost:,}", lost_spam)
        )
    screen.table(("", *comparing.flag_header(comparison)), rows)
    for table in comparing.rate_tables(comparison):
        screen.heading(table.caption)
        rows = [(row.name, *row.figures, _direction_cell(row.direction)) for row in table.rows]
        screen.table(("", *table.header, ""), rows, "<>>>><")


def _direction_cell(direction: str) -> Cell:
    return Cell(printable(direction), _STYLE_BY_DIRECTION.get(direction, ""))


def _summary(comparison: pb.Comparison, nouns: Nouns) -> str:
    counts = Counter(change.direction for change in comparison.groups)
    clear_changes = []
    for direction in ("worse", "better", "higher", "lower"):
        if count := counts[direction]:
            clear_changes.append(f"{count:,} {'is' if count == 1 else 'are'} {direction}")
    return (
        f"Of {counted(len(comparison.groups), 'rate')}, "
        f"{join_with_and(clear_changes) or 'none clearly changed'}. "
        f"{counted(len(comparison.changes), nouns.target)} changed verdict."
    )


def _rate_change_row(change: pb.GroupChange) -> Row:
    name = "overall"
    if change.column != "overall":
        name = wording.group_name(change.column, change.name)
    before, after = rates.rate_of(change.before), rates.rate_of(change.after)
    points = f"{100 * change.difference:+.1f}" if round(100 * change.difference, 1) else "0"
    direction = _direction_cell(change.direction)
    return name, before.percent_text, after.percent_text, points, after.counts_text, direction


def _draw_changed_verdicts(screen: Screen, comparison: pb.Comparison, nouns: Nouns) -> None:
    screen.heading("Changed verdicts")
    for flagged, name in ((True, "Now flagged"), (False, "No longer flagged")):
        changes = [change for change in comparison.changes if change.flagged == flagged]
        label_counts = Counter(change.label or "unlabelled" for change in changes)
        parts = [f"{count:,} {printable(label)}" for label, count in sorted(label_counts.items())]
        screen.paragraph(f"{name}: {join_with_and(parts) or 'none'}.", prefix=INDENT)
    screen.blank_line()
    rows: list[Row] = [
        (
            printable(change.review_id),
            printable(change.label),
            format_probability(change.belief_before),
            format_probability(change.belief_after),
            "flagged" if change.flagged else "not flagged",
        )
        for change in comparison.changes[:_MOST_LISTED_VERDICTS]
    ]
    screen.table((nouns.target, "label", "belief before", "belief after", "now"), rows, "<<>><")
    if more := len(comparison.changes) - len(rows):
        screen.paragraph(f"{more:,} more are in the output of --json.", "dim", INDENT)
