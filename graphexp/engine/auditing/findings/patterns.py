"""The findings about where the errors lie: the blind spot, the slices and the gap by degree."""

from collections.abc import Iterator

from graphexp.common.formatting import capitalise, counted, format_percent
from graphexp.common.shares import slices_with_findings
from graphexp.engine.auditing.findings.phrases import Phrases
from graphexp.engine.auditing.restatements import may_be_other_side
from graphexp.v1 import audit_pb2 as pb


def about_patterns(words: Phrases) -> Iterator[str]:
    """Yields the slices that are not folded away, by the errors that they account for."""
    report = words.report
    for place, found in enumerate(slices_with_findings(report)):
        if found == report.blind_spot:
            text = _about_blind_spot(words, found)
        else:
            text = f"{capitalise(_about_slice(words, found))}."
        errors = counted(int(float(f"{found.excess_errors:.2g}")), "error")
        subject = "Allowing for the above, this" if place else "This"
        remedy = _remedy(words) if found == report.blind_spot else ""
        # The console knows a slice's finding by these words, and links it to the slice's reviews.
        yield f"{text} {subject} accounts for about {errors}.{remedy}"


def about_gap(words: Phrases) -> str:
    """Gives the gap that the gate checks, unless the finding about the blind spot covers it."""
    report = words.report
    if not report.HasField("miss_rate_gap"):
        return report.no_gap_reason
    if report.HasField("blind_spot") and not report.blind_spot.folded_into:
        return ""
    gap = (
        f"By {words.nouns.degree}, miss rates differ by up to {100 * report.miss_rate_gap:.1f} "
        "percentage points"
    )
    if report.HasField("blind_spot"):
        where = words.where(report.blind_spot.folded_into)
        return f"{gap}. Little of that remains once it is allowed for whether {where}."
    return f"{gap}, and show no clear {'rise' if words.nouns.are_reviews else 'trend'} with it."


def _remedy(words: Phrases) -> str:
    if not words.nouns.are_reviews:
        return ""
    thresholds = words.report.snapshot.detector.thresholds
    starts = {group.min_reviewer_degree for group in thresholds}
    (condition,) = words.report.blind_spot.conditions
    starts |= {1, 2, int(condition.value.removesuffix("+"))}
    groups = f" --groups {','.join(map(str, sorted(starts)))}" if len(starts) > 2 else ""
    return f" To look for a detector that closes the gap, run `graphexp tune{groups}`."


def _about_slice(words: Phrases, found: pb.Slice) -> str:
    return (
        f"where {words.where(found.conditions)}, {words.detector} "
        f"{words.errs(found.error, found.inside)}, against {format_percent(found.outside.rate)} "
        "elsewhere"
    )


def _about_blind_spot(words: Phrases, blind_spot: pb.Slice) -> str:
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
    following = [
        found
        for found in words.report.slices
        if found.folded_into == blind_spot.conditions and may_be_other_side(blind_spot, found)
    ]
    if following:
        false_flags = max(following, key=lambda found: found.excess_errors)
        text += f" False flags follow the same divide: {_about_slice(words, false_flags)}."
    return text
