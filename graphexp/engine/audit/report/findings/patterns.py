"""The findings about where the errors lie: the blind spot, the slices and the gap by degree."""

from collections.abc import Iterator

from graphexp.common.formatting import capitalise, counted, format_percent
from graphexp.common.slices import false_flags_of_blind_spot, slices_with_findings
from graphexp.engine.audit.report.findings.phrases import Phrases
from graphexp.engine.audit.slices.blind_spot import BLIND_SPOT_MIN_GAP
from graphexp.v1 import audit_pb2 as pb


def about_patterns(words: Phrases) -> Iterator[str]:
    """Yields the slices that are not folded away, by the errors that they account for."""
    report = words.report
    for place, found in enumerate(slices_with_findings(report)):
        errors = counted(round(float(f"{found.excess_errors:.2g}")), "error")
        # The console knows a slice's finding by these words, and links it to the slice's reviews.
        accounts = f"accounts for about {errors}."
        if found == report.blind_spot:
            yield f"{_about_blind_spot(words)} This {accounts}{_remedy(words)}"
        else:
            subject = "Allowing for the above, this" if place else "This"
            yield f"{capitalise(_about_slice(words, found))}. {subject} {accounts}"
    if report.blind_spot.folded_into:
        yield (
            f"{capitalise(_about_slice(words, report.blind_spot))}. Under a quarter of that "
            f"difference remains among {words.nouns.target}s that are alike in whether "
            f"{words.where(report.blind_spot.folded_into)}."
        )


def about_gap(words: Phrases) -> str:
    """Gives the gap that the gate checks, unless it is that of the blind spot."""
    report, blind_spot = words.report, words.report.blind_spot
    if not report.HasField("miss_rate_gap"):
        return report.no_gap_reason
    points = f"{100 * report.miss_rate_gap:.1f}"
    gap = (
        f"By {words.nouns.degree}, miss rates differ by up to {points} percentage points, leaving "
        "out groups that are too small to compare."
    )
    if report.HasField("blind_spot"):
        is_told = points == f"{100 * (blind_spot.inside.rate - blind_spot.outside.rate):.1f}"
        return "" if is_told else gap
    change = "rise" if words.nouns.are_reviews else "rise or fall"
    least = f"{100 * BLIND_SPOT_MIN_GAP:g} points"
    return f"{gap} No split into fewer and more shows a clear {change} of {least} or more."


def _remedy(words: Phrases) -> str:
    if not words.nouns.are_reviews:
        return ""
    thresholds = words.report.snapshot.detector.thresholds
    starts = {group.min_reviewer_degree for group in thresholds}
    (condition,) = words.report.blind_spot.conditions
    starts |= {1, 2, int(condition.value.removesuffix("+"))}
    groups = f" --groups {','.join(map(str, sorted(starts)))}" if len(starts) > 2 else ""
    remedy = f" To look for a detector that closes the gap, run `graphexp tune{groups}`."
    if words.report.snapshot.decisions or words.has_own_detector:
        return remedy
    return f"{remedy} To let confirmed spam count against its account, give --decisions."


def _about_slice(words: Phrases, found: pb.Slice) -> str:
    return (
        f"where {words.where(found.conditions)}, {words.detector} "
        f"{words.errs(found.error, found.inside)}, against {format_percent(found.outside.rate)} "
        "elsewhere"
    )


def _about_blind_spot(words: Phrases) -> str:
    blind_spot = words.report.blind_spot
    (condition,) = blind_spot.conditions
    if words.nouns.are_reviews:
        text = (
            "Blind spot: spam from prolific reviewers goes unflagged more often. From accounts "
            f"with {condition.value.removesuffix('+')} or more reviews, {words.detector} "
            f"{words.errs(blind_spot.error, blind_spot.inside)}, against "
            f"{format_percent(blind_spot.outside.rate)} from the other accounts."
        )
    else:
        text = f"Blind spot: {_about_slice(words, blind_spot)}."
    if false_flags := false_flags_of_blind_spot(words.report):
        text += f" False flags follow the same divide: {_about_slice(words, false_flags)}."
    return text
