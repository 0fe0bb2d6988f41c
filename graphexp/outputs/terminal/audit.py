"""An audit's report in the terminal."""

from graphexp.common.convergence import convergence_warning, is_convergence_warning
from graphexp.common.formatting import counted, format_log_odds, printable
from graphexp.common.nouns import Nouns
from graphexp.common.slices import distinct_slices
from graphexp.outputs.audit import rates, wording
from graphexp.outputs.terminal.comparison import draw_paired_tables
from graphexp.outputs.terminal.periods import draw_time_sections
from graphexp.outputs.terminal.screen import INDENT, Cell, Row, Screen
from graphexp.v1 import audit_pb2 as pb

_MOST_LISTED_SLICES = 5
_MOST_MEASURES_PER_TABLE = 2


def report_text(report: pb.AuditReport, *, color: bool, width: int) -> str:
    """Returns the findings and the main tables."""
    screen = Screen(color=color, width=width)
    warning = convergence_warning(report.snapshot) if report.HasField("snapshot") else ""
    screen.warning(warning)
    title = wording.title(report)
    screen.paragraph(f"{title}, snapshot {printable(report.snapshot_id)}", "bold")
    if report.rule:
        screen.paragraph(printable(report.rule))
    if report.findings:
        screen.heading("Findings")
    # The warning is a finding too, and has been printed above.
    findings = [finding for finding in report.findings if not is_convergence_warning(finding)]
    for number, finding in enumerate(findings, start=1):
        screen.paragraph(printable(finding), prefix=f"{number:3}. ")
    if not report.targets:
        return screen.text()
    _draw_overall(screen, report)
    draw_time_sections(screen, report)
    for breakdown in rates.breakdowns(report):
        _draw_breakdown(screen, breakdown, rates.measures(report)[:_MOST_MEASURES_PER_TABLE])
    draw_paired_tables(screen, report.comparison)
    _draw_slices(screen, report)
    _draw_terms_and_rules(screen, report)
    _draw_regressions(screen, report)
    screen.heading("How faithful the trees are")
    screen.paragraph(wording.faithfulness_summary(report), prefix=INDENT)
    return screen.text()


def _draw_overall(screen: Screen, report: pb.AuditReport) -> None:
    screen.heading("Overall")
    if measures := rates.overall_measures(report):
        overall = {measure.name: measure.rate_in(report.overall) for measure in measures}
        rows = [(name, *_rate_cells(rate)) for name, rate in overall.items()]
        header = ("", "rate", "count", _interval_title(list(overall.values())))
        screen.table(header, rows)
    notes = [wording.weighting_note(report)]
    if scores := wording.ranking_scores(report):
        figures = ", ".join(f"{name} {value}" for name, value in scores.items())
        notes.append(f"{figures}, of {wording.ranked_score(report)}.")
    if report.overall.unlabelled:
        unlabelled = counted(report.overall.unlabelled, Nouns.of_report(report).target)
        notes.append(f"{unlabelled} without a label.")
    if report.unscored:
        notes.append(f"{counted(report.unscored, 'further review')} without a verdict.")
    notes.append(wording.miss_rate_gap_summary(report))
    for note in filter(None, notes):
        screen.paragraph(note, prefix=INDENT)


def _draw_breakdown(
    screen: Screen, breakdown: rates.Breakdown, measures: list[rates.Measure]
) -> None:
    """Shows the first measure with its counts and interval, and the others as a rate alone."""
    meaning = f" ({breakdown.meaning})" if breakdown.meaning else ""
    screen.heading(f"By {breakdown.name}{meaning}")
    main, *others = measures
    main_rates = main.rates_in(breakdown.groups)
    rows: list[Row] = []
    for group, rate in zip(breakdown.groups, main_rates, strict=True):
        other_rates = [measure.rate_in(group).percent_text for measure in others]
        rows.append((printable(group.name), *_rate_cells(rate), *other_rates))
    other_names = [measure.name for measure in others]
    header = ("", main.name, "count", _interval_title(main_rates), *other_names)
    screen.table(header, rows)


def _rate_cells(rate: rates.Rate) -> Row:
    return rate.percent_text, rate.counts_text, rate.interval_text


def _interval_title(column: list[rates.Rate]) -> str:
    return "95% interval" if any(rate.interval_text for rate in column) else ""


def _draw_slices(screen: Screen, report: pb.AuditReport) -> None:
    if not report.slices:
        return
    screen.heading(f"Slices with unusually many errors, out of {report.slices_tested:,} compared")
    distinct, nouns = distinct_slices(report), Nouns.of_report(report)
    rows: list[Row] = []
    for found in distinct[:_MOST_LISTED_SLICES]:
        name, error = (
            wording.slice_name(found.conditions),
            rates.rate_name(found.error, nouns),
        )
        inside, outside = rates.rate_of(found.inside), rates.rate_of(found.outside)
        rows.append((name, error, inside.percent_text, inside.counts_text, outside.percent_text))
    screen.table(("", "", "rate", "count", "elsewhere"), rows, "<<>>>")
    folded = len(wording.folded_slices(report))
    if more := len(distinct) - len(rows) + folded:
        restating = f"; {folded:,} of them add nothing to the others" if folded else ""
        text = f"The full report (--out or --json) has {more:,} more{restating}."
        screen.paragraph(text, "dim", INDENT)


def _draw_terms_and_rules(screen: Screen, report: pb.AuditReport) -> None:
    if report.terms:
        screen.heading(wording.terms_heading(report))
        _draw_figures(screen, wording.TERM_HEADER, wording.term_rows(report))
    if len(report.rankers) > 1:
        screen.heading("Beside simple rules, each with as many flags")
        header = ("AUC", f"{Nouns.of_report(report).positive} caught")
        _draw_figures(screen, header, wording.ranker_rows(report))


def _draw_figures(screen: Screen, header: tuple[str, ...], rows: list[wording.FigureRow]) -> None:
    lines: list[Row] = []
    for name, figures, is_part in rows:
        lines.append((Cell(name, prefix="  · ", wrap_prefix="    ") if is_part else name, *figures))
    screen.table(("", *header), lines)


def _draw_regressions(screen: Screen, report: pb.AuditReport) -> None:
    if not report.regressions:
        return
    screen.heading("What predicts an error: regression weights, in log-odds per standard deviation")
    rows: list[Row] = []
    for regression in wording.regressions_in_order(report):
        weights = wording.weights_by_name(regression).values()
        rows.append((wording.regression_name(regression), *map(format_log_odds, weights)))
    screen.table(("", *wording.FEATURE_NAMES.values()), rows)
    if not report.options.flagged_only:
        screen.paragraph(wording.REGRESSION_CAUTION, "dim", INDENT)
