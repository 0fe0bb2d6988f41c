"""An audit, and a comparison of two, in the terminal."""

from collections import Counter

from graphexp.common.convergence import convergence_warning
from graphexp.common.formatting import capital, counted, inert, listed, probability, signed
from graphexp.outputs import rates
from graphexp.outputs.terminal.screen import Cell, Row, Screen
from graphexp.v1 import audit_pb2 as pb

_LISTED_SLICES = 5
_LISTED_CHANGES = 10
_DIRECTIONS = {"worse": "bold red", "better": "bold green", "unclear": "dim", "same": "dim"}


def draw_report(screen: Screen, report: pb.AuditReport) -> None:
    warning = convergence_warning(report.snapshot) if report.HasField("snapshot") else ""
    screen.alarm(warning)
    screen.paragraph(f"{rates.title(report)}, snapshot {inert(report.snapshot_id)}", "bold")
    if report.rule:
        screen.paragraph(inert(report.rule))
    if report.findings:
        screen.heading("Findings")
    for place, finding in enumerate((told for told in report.findings if told != warning), 1):
        screen.paragraph(inert(finding), lead=f"{place:3}. ")
    if not report.targets:
        return
    _overall(screen, report)
    for breakdown in rates.breakdowns(report):
        _breakdown(screen, breakdown, rates.measures(report)[:2])
    _slices(screen, report)
    _regressions(screen, report)
    screen.heading("Faithfulness")
    screen.paragraph(rates.faithfulness(report), lead="  ")


def _overall(screen: Screen, report: pb.AuditReport) -> None:
    screen.heading("Overall")
    if found := rates.overall(report):
        rows = [(name, rate.text, rate.counts, rate.bounds) for name, rate in found]
        interval = "95% interval" if any(rate.bounds for _, rate in found) else ""
        screen.table(("", "rate", "count", interval), rows, "<>>>")
    notes = [f"{name} {value}" for name, value in rates.scores(report)]
    if report.overall.unlabelled:
        notes.append(f"{counted(report.overall.unlabelled, rates.noun(report))} without a label")
    if notes:
        screen.paragraph(f"{', '.join(notes)}.", lead="  ")
    if gap := rates.gap(report):
        screen.paragraph(gap, lead="  ")


def _breakdown(screen: Screen, breakdown: rates.Breakdown, measures: list[rates.Measure]) -> None:
    """The first measure in full, and the others as a rate alone."""
    screen.heading(f"By {breakdown.name}")
    main, *others = measures
    rows: list[Row] = []
    for group in breakdown.groups:
        rate = main.of(group)
        rest = (measure.of(group).text for measure in others)
        rows.append((inert(group.name), rate.text, rate.counts, rate.bounds, *rest))
    interval = "95% interval" if any(row[3] for row in rows) else ""
    header = ("", main.name, "count", interval, *(measure.name for measure in others))
    screen.table(header, rows, "<".ljust(len(header), ">"))


def _slices(screen: Screen, report: pb.AuditReport) -> None:
    if not report.slices:
        return
    screen.heading(f"Slices that stand out, of {report.slices_tested:,} compared")
    rows: list[Row] = []
    for found in report.slices[:_LISTED_SLICES]:
        inside, outside = rates.rate_of(found.inside), rates.rate_of(found.outside)
        error = rates.ERRORS.get(found.error, inert(found.error))
        rows.append((rates.conditions(found), error, inside.text, inside.counts, outside.text))
    screen.table(("", "", "rate", "count", "elsewhere"), rows, "<<>>>")
    if more := len(report.slices) - len(rows):
        screen.paragraph(f"{more:,} more are in the full report (--out or --json).", "dim", "  ")


def _regressions(screen: Screen, report: pb.AuditReport) -> None:
    if not report.regressions:
        return
    screen.heading("Regression weights, in log-odds per standard deviation")
    rows: list[Row] = [
        (rates.model_name(regression), *(signed(w) for w in rates.weights(regression).values()))
        for regression in rates.regressions(report)
    ]
    screen.table(("", *rates.FEATURES.values()), rows, "<>>>>")


def draw_comparison(screen: Screen, comparison: pb.Comparison) -> None:
    counts = Counter(change.direction for change in comparison.groups)
    moves = [
        f"{counts[way]:,} {'is' if counts[way] == 1 else 'are'} {way}"
        for way in ("worse", "better", "higher", "lower")
        if counts[way]
    ]
    screen.paragraph(
        f"Of {counted(len(comparison.groups), 'rate')}, {listed(moves) or 'none clearly changed'}. "
        f"{counted(len(comparison.changes), 'review')} changed verdict.",
        "bold",
    )
    snapshots = dict.fromkeys((comparison.before_snapshot_id, comparison.after_snapshot_id))
    screen.paragraph(
        f"Snapshot {inert(', then '.join(snapshots))}: {counted(comparison.shared, 'review')} in "
        f"both audits, {comparison.removed:,} only in the first, {comparison.added:,} only in the "
        "second."
    )
    for error in dict.fromkeys(change.error for change in comparison.groups):
        _changed_rates(screen, error, [each for each in comparison.groups if each.error == error])
    if comparison.changes:
        _changed_verdicts(screen, comparison)


def _changed_rates(screen: Screen, error: str, changes: list[pb.GroupChange]) -> None:
    screen.heading(capital(rates.ERRORS.get(error, inert(error))))
    rows: list[Row] = [
        (
            "overall"
            if change.column == "overall"
            else f"{rates.column_name(change.column)} {inert(change.name)}",
            rates.rate_of(change.before).text,
            rates.rate_of(change.after).text,
            f"{100 * change.difference:+.1f}" if change.difference else "0",
            rates.rate_of(change.after).counts,
            Cell(inert(change.direction), _DIRECTIONS.get(change.direction, "")),
        )
        for change in changes
    ]
    screen.table(("", "before", "after", "points", "count after", ""), rows, "<>>>><")


def _changed_verdicts(screen: Screen, comparison: pb.Comparison) -> None:
    screen.heading("Changed verdicts")
    for flagged, name in ((True, "Now flagged"), (False, "No longer flagged")):
        labels = Counter(
            c.label or "unlabelled" for c in comparison.changes if c.flagged == flagged
        )
        parts = [f"{count:,} {inert(label)}" for label, count in sorted(labels.items())]
        screen.paragraph(f"{name}: {listed(parts) or 'none'}.", lead="  ")
    screen.gap()
    rows: list[Row] = [
        (
            inert(change.review_id),
            inert(change.label),
            probability(change.belief_before),
            probability(change.belief_after),
            "flagged" if change.flagged else "not flagged",
        )
        for change in comparison.changes[:_LISTED_CHANGES]
    ]
    screen.table(("review", "label", "belief before", "belief after", "now"), rows, "<<>><")
    if more := len(comparison.changes) - len(rows):
        screen.paragraph(f"{more:,} more are in the output of --json.", "dim", "  ")
