"""Which findings a report gets, and in which order."""

from collections.abc import Iterator

from graphexp.common.comparison_words import comparison_sentences
from graphexp.common.convergence import convergence_warning
from graphexp.common.detectors import GRAPH
from graphexp.common.formatting import format_percent, format_top_share
from graphexp.common.timeline_words import timeline_findings
from graphexp.engine.audit.report.findings import campaigns, detector_terms, overall, patterns
from graphexp.engine.audit.report.findings.phrases import Phrases
from graphexp.v1 import audit_pb2 as pb

_NOTABLE_TIE_FACTOR = 1.5  # Ties get a finding if they flag this many times the share asked for.
_ABOUT_HELD_OUT = (
    "Labels of this snapshot trained its detector, but none of those of the audited accounts did."
)


def write_findings(report: pb.AuditReport) -> list[str]:
    """Returns a loss by the graph, what voids the figures, the errors, and how the beliefs work."""
    words = Phrases(report)
    findings = [overall.about_loss(words), convergence_warning(report.snapshot), _about_ties(words)]
    if report.trained_on.count:
        findings.append(_about_training(report.trained_on))
    findings.append(overall.about_unscored(words))
    if report.overall.targets:
        findings.extend(timeline_findings(report.timeline, of_graph=report.detector == GRAPH))
        findings.extend(_about_errors(words))
        if report.HasField("comparison"):
            findings.extend(comparison_sentences(report.comparison))
        findings.append(campaigns.about_campaigns(words))
        findings += [overall.about_decisions(words), overall.about_agreement(words)]
        findings.extend(detector_terms.about_beliefs(words))
        if report.trained_on.total and not report.trained_on.count:
            findings.append(_ABOUT_HELD_OUT)
    elif not report.unscored:
        target = words.nouns.target
        findings.append(f"No {target} matches the options, so there is nothing to report.")
    return [finding for finding in findings if finding]


def _about_errors(words: Phrases) -> Iterator[str]:
    report, note = words.report, words.report.label_coverage.note
    if not words.nouns.positive:
        yield from overall.about_predictions(words)
    elif report.options.flagged_only:
        yield overall.about_precision(words)
        if report.HasField("confusion") and not report.overall.HasField("precision"):
            yield note
        yield overall.about_flagged_only(words)
    elif not report.HasField("confusion"):
        yield from overall.about_unlabelled(words)
    elif report.label_coverage.treatment == pb.LABEL_TREATMENT_INSUFFICIENT:
        yield note
        yield overall.about_precision(words)
    else:
        found = list(patterns.about_patterns(words))
        totals = [overall.about_error_rates(words), note]
        # With reviews the question is whom the detector misses; elsewhere, first, how many.
        yield from [*found, *totals] if words.nouns.are_reviews else [*totals, *found]
        yield patterns.about_gap(words)


def _about_training(trained_on: pb.Share) -> str:
    return (
        "Labels of this snapshot trained its detector, so these figures may flatter it: up to "
        f"{trained_on.count:,} of the {trained_on.total:,} audited labels are of accounts that it "
        "learned from. To audit only the others, give --ids-from the held-out.parquet that "
        "`graphexp tune` wrote."
    )


def _about_ties(words: Phrases) -> str:
    report = words.report
    flag_rate, top_share = report.overall.flag_rate, report.options.top
    has_own_flags = words.has_own_detector and not report.own_detector.HasField("threshold")
    if not top_share or has_own_flags or report.from_ids or report.options.flagged_only:
        return ""
    if report.options.HasField("since") or report.options.HasField("until"):
        return ""  # Only otherwise should the top share be that of the audited targets.
    share_of_one_target = 1 / max(report.targets, 1)
    if flag_rate <= _NOTABLE_TIE_FACTOR * top_share + share_of_one_target:
        return ""
    return (
        f"So many {words.nouns.target}s tie at the threshold that {format_percent(flag_rate)} are "
        f"flagged, instead of the {format_top_share(top_share)}. A higher threshold flags none of "
        "those that tie."
    )
