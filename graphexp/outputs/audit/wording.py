"""What the parts of an audit are called, and its summaries, in the terminal and on the page."""

import math
import shlex
from collections.abc import Sequence
from typing import NamedTuple

from graphexp.common.audit_options import AuditOptions
from graphexp.common.comparison_words import detector_noun
from graphexp.common.detectors import GRAPH, OWN
from graphexp.common.formatting import (
    UNDEFINED,
    capitalise,
    counted,
    format_log_odds,
    format_number,
    format_percent,
    format_threshold,
    format_top_share,
    printable,
)
from graphexp.common.nouns import Nouns
from graphexp.common.options import SearchOptions
from graphexp.common.shares import has_weighted_rates
from graphexp.common.slices import false_flags_of_blind_spot
from graphexp.common.terms import REVIEWER_HISTORY, REVIEWER_PRIOR, TERM_NAMES, term_name
from graphexp.common.times import iso_text
from graphexp.outputs.audit.rates import rate_name
from graphexp.v1 import audit_pb2 as pb

FEATURE_NAMES = {
    "reviewer_degree": "reviewer degree",
    "product_degree": "product degree",
    "reviewer_in_tree": "reviewer in tree",
    "product_in_tree": "product in tree",
}
REGRESSION_CAUTION = (
    "Judge the detector by the weights among spam reviews and among genuine reviews. A weight "
    "among all reviews also reflects who writes spam, and can have the opposite sign."
)
TERM_HEADER = ("mean log-odds", "share of variance", "at its cap", "leads the flags")
_ALWAYS_SHOWN_OPTIONS = ("method", "size", "beam")


class FigureRow(NamedTuple):
    """A row of a small table that is the same in the terminal and on the page."""

    name: str
    figures: tuple[str, ...]
    is_part: bool = False
    """Whether it is a part of the row above."""


def title(report: pb.AuditReport) -> str:
    """Returns a title such as "Audit of 600 flagged reviews"."""
    noun = Nouns.of_report(report).target
    if report.options.flagged_only:
        noun = f"flagged {noun}"
    removed = f", and {report.removed:,} removed" if report.removed else ""
    of = "" if report.detector in ("", GRAPH, OWN) else f"{detector_noun(report.detector)} on "
    span = span_text(AuditOptions.from_proto(report.options))
    return f"Audit of {of}{counted(report.targets, noun)}{span and ' '}{span}{removed}"


def span_text(options: AuditOptions) -> str:
    """Returns words such as "written from 2026-05-01 and before 2026-06-01", if there is a span."""
    since, until = options.written_between
    ends = [(word, end) for word, end in (("from", since), ("before", until)) if math.isfinite(end)]
    return "written " * bool(ends) + " and ".join(f"{word} {iso_text(end)}" for word, end in ends)


def case_heading(reason: str, nouns: Nouns) -> str:
    headings = {
        "false_negative": f"{nouns.positive_target}s that were missed",
        "false_positive": f"{nouns.negative_target}s that were flagged",
        "misclassified": "misclassified nodes",
        "flagged": f"flagged {nouns.target}s",
        "unfaithful": "the least faithful trees",
    }
    return capitalise(headings.get(reason, printable(reason)))


def group_name(column: str, value: str) -> str:
    """Returns a name such as "reviewer degree 3-5"."""
    return f"{FEATURE_NAMES.get(column, printable(column))} {printable(value)}"


def slice_name(conditions: Sequence[pb.Condition]) -> str:
    """Returns a name such as "reviewer degree 1 and rating 5"."""
    return " and ".join(group_name(condition.column, condition.value) for condition in conditions)


def folded_slices(report: pb.AuditReport) -> list[pb.Slice]:
    """Returns the slices that only restate a distinct one, or vanish given it."""
    return [found for found in report.slices if found.folded_into]


def errors_text(report: pb.AuditReport, found: pb.Slice) -> str:
    """Returns the errors that a slice accounts for. The blind spot's can include false flags."""
    errors = counted(round(found.excess_errors), "error")
    has_both = found == report.blind_spot and false_flags_of_blind_spot(report)
    return f"{errors} of both kinds" if has_both else errors


def rule_option_text(options: AuditOptions) -> str:
    """Returns words such as "top 5%", or an empty string if the options set no rule."""
    if options.threshold is not None:
        return f"threshold {format_threshold(options.threshold)}"
    return format_top_share(options.top) if options.top else ""


def options_text(options: AuditOptions, from_ids: bool) -> str:
    """Returns what tells an audit from others, such as "top 5%; by city"."""
    search = options.search
    parts = [
        options.positive,
        f"of {options.of}" if options.of else "",
        f"against {options.against}" if options.against else "",
        span_text(options),
        f"every {options.every}" if options.every else "",
        rule_option_text(options),
        "flagged only" if options.flagged_only else "",
        "listed ids" if from_ids else "",
        f"by {', '.join(options.by)}" if options.by else "",
        f"{search.method} search at size {search.size}" if search != SearchOptions() else "",
    ]
    return "; ".join(filter(None, parts)) or "the defaults"


def thresholds_caveat(report: pb.AuditReport) -> str:
    """Says why the audit's own verdicts are not those of any one threshold, if they are not."""
    if report.HasField("own_detector") and not report.own_detector.HasField("threshold"):
        if report.detector not in ("", OWN):
            return "These are what-ifs: the detector gave its own verdicts."
        return "These are what-ifs: your flagged column decides, whatever the threshold is."
    if _has_thresholds_by_group(report):
        return "Each is one threshold for all accounts, whereas the detector has one per group."
    return ""


def _has_thresholds_by_group(report: pb.AuditReport) -> bool:
    return len(report.snapshot.detector.thresholds) > 1 and not report.options.WhichOneof("rule")


def p_value_text(found: pb.Slice) -> str:
    """Returns the slice's adjusted p-value."""
    return "<0.0001" if found.adjusted_p < 0.0001 else format_number(found.adjusted_p, digits=2)


def regression_name(regression: pb.Regression) -> str:
    """Returns a name such as "spam missed, among all reviews"."""
    error = rate_name(regression.outcome, Nouns.of(""))
    return f"{error}, among {printable(regression.population)} reviews"


def regressions_in_order(report: pb.AuditReport) -> list[pb.Regression]:
    """Puts those among spam or genuine reviews first, since only they describe the detector.

    Within each of the two sets, the regression of the misses comes first.
    """
    return sorted(
        report.regressions,
        key=lambda fit: (fit.population == "all", fit.outcome != "false_negative"),
    )


def weights_by_name(regression: pb.Regression) -> dict[str, float | None]:
    """Returns the weights in the order of `FEATURE_NAMES`. A constant feature gets None."""
    varying = {
        weight.feature: weight.weight for weight in regression.weights if not weight.constant
    }
    return {name: varying.get(feature) for feature, name in FEATURE_NAMES.items()}


def ranking_scores(report: pb.AuditReport) -> dict[str, str]:
    """Returns how well the belief ranks spam, whatever the threshold. It is empty if unknown."""
    if not report.HasField("auc"):
        return {}
    precision = UNDEFINED
    if report.HasField("average_precision"):
        precision = f"{report.average_precision:.3f}"
    return {"AUC": f"{report.auc:.3f}", "average precision": precision}


def ranked_score(report: pb.AuditReport) -> str:
    """Says whose score the AUC and the threshold curves are about."""
    return _ranker_name(report, report.ranked_by or "belief")


def ranker_rows(report: pb.AuditReport) -> list[FigureRow]:
    """Returns each way to rank the targets, with its AUC and its catch."""
    rows = []
    for ranker in report.rankers:
        name = _ranker_name(report, ranker.name)
        if ranker.name == "belief" and _has_thresholds_by_group(report):
            name += ", under one threshold"
        rows.append(FigureRow(name, (f"{ranker.auc:.3f}", format_percent(ranker.caught))))
    return rows


def _ranker_name(report: pb.AuditReport, name: str) -> str:
    neighbours = "reviews" if Nouns.of_report(report).are_reviews else "neighbours"
    is_own = report.detector in ("", OWN)
    score = "your detector_score" if is_own else f"the score of {detector_noun(report.detector)}"
    names = {
        "detector_score": score,
        "belief": "our beliefs" if report.HasField("own_detector") else "the beliefs",
        "lowest_degree": f"fewest {neighbours} first",
        "prior": "the prior alone",
    }
    return names.get(name, printable(name))


def terms_heading(report: pb.AuditReport) -> str:
    return f"What {_ranker_name(report, 'belief')} run on"


def term_rows(report: pb.AuditReport) -> list[FigureRow]:
    """Returns each term with the figures of `TERM_HEADER`.

    The reviewer's parts follow it, and the terms of any further kinds of link come last.
    """
    rows = {}
    for term in report.terms:
        variance = f"{round(term.variance_share, 3) + 0.0:.1%}"  # Adding zero turns -0.0 into 0.0.
        if not term.HasField("variance_share"):
            variance = UNDEFINED
        figures = (
            format_log_odds(term.mean),
            "constant" if term.constant else variance,
            format_percent(term.saturated_share) if term.HasField("saturated_share") else "",
            f"{term.leads_flags:,}",
        )
        is_part = term.term in (REVIEWER_PRIOR, REVIEWER_HISTORY)
        rows[term.term] = FigureRow(term_name(term.term), figures, is_part)
    in_fixed_order = [rows.pop(term) for term in TERM_NAMES if term in rows]
    return [*in_fixed_order, *rows.values()]


def shortfall_rows(report: pb.AuditReport) -> list[FigureRow]:
    """Returns the terms that account for the misses, with their counts and shares."""
    return [
        FigureRow(
            term_name(each.term),
            (f"{each.misses.count:,}", format_percent(each.misses.rate)),
        )
        for each in report.misses.by_term
    ]


def weighting_note(report: pb.AuditReport) -> str:
    """Returns why a rate can differ from its counts, or an empty string if none does."""
    if not has_weighted_rates(report):
        return ""
    return "The error rates are weighted, while the counts take each label once."


def why_errors_may_be_unknown(report: pb.AuditReport, outcome: str) -> str:
    """Says why a list of the targets with this outcome may not have them all, if it may not."""
    target = Nouns.of_report(report).target
    if outcome == "false_negative" and report.options.flagged_only:
        return f"Only flagged {target}s were audited, so the misses cannot be told."
    confusion, flagged = report.confusion, report.overall.flagged
    if outcome in ("false_negative", "true_negative"):
        verdict, total = "unflagged", report.overall.targets - flagged
        labelled = confusion.true_negatives + confusion.false_negatives
    elif outcome in ("false_positive", "true_positive"):
        verdict, total = "flagged", flagged
        labelled = confusion.true_positives + confusion.false_positives
    else:
        return ""
    if labelled == total:
        return ""
    return (
        f"Only a label shows whether a verdict is right, and the audit has none for "
        f"{total - labelled:,} of its {counted(total, f'{verdict} {target}')}."
    )


def miss_rate_gap_summary(report: pb.AuditReport) -> str:
    """Returns a sentence on the gap between the miss rates, or an empty string without one."""
    if not report.HasField("miss_rate_gap"):
        return ""
    return (
        f"By {Nouns.of_report(report).degree}, miss rates differ by up to "
        f"{100 * report.miss_rate_gap:.1f} percentage points, leaving out groups that are too "
        "small to compare."
    )


def faithfulness_summary(report: pb.AuditReport) -> str:
    """Returns two sentences on the trees' distances and sizes."""
    distances = report.distances
    proven = (
        f"; {distances.proven_optimal:,} are proven optimal" if distances.proven_optimal else ""
    )
    return (
        "The distance between a tree's belief and the whole graph's is "
        f"{format_number(report.mean_distance)} on average (median "
        f"{format_number(distances.median)}, 90th percentile {format_number(distances.p90)}, "
        f"99th percentile {format_number(distances.p99)}, greatest "
        f"{format_number(distances.max)}). The trees have {distances.mean_size:.1f} nodes on "
        f"average{proven}."
    )


def repeating_command(report: pb.AuditReport) -> str:
    """Returns the command that repeats the audit, with DIR in place of the snapshot's folder."""
    options = report.options
    words = ["graphexp", "audit", "--snapshot", "DIR"]
    for name in ("positive", "of", "against", "every"):
        if value := getattr(options, name):
            words += [f"--{name}", value]
    for end in ("since", "until"):
        if options.HasField(end):
            words += [f"--{end}", iso_text(getattr(options, end))]
    if rule := options.WhichOneof("rule"):
        words += [f"--{rule}", repr(getattr(options, rule))]
    search, defaults = SearchOptions.from_proto(options.search), SearchOptions()
    for name in SearchOptions.__slots__:
        value = getattr(search, name)
        if name in _ALWAYS_SHOWN_OPTIONS or value != getattr(defaults, name):
            words += [f"--{name}", str(value)]
    for column in options.by:
        words += ["--by", column]
    if options.flagged_only:
        words.append("--flagged")
    if report.from_ids:
        words += ["--ids-from", "FILE"]
    return printable(shlex.join(words))
