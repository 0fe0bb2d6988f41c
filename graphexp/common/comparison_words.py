"""What a comparison of two detectors says, in sentences. An empty one is left out."""

from graphexp.common.detectors import GRAPH, OWN
from graphexp.common.formatting import capitalise, counted, format_percent
from graphexp.common.shares import net_counts
from graphexp.errors import quoted
from graphexp.v1 import audit_pb2 as pb

_LEAST_DIFFERING = 30  # A group with fewer disagreements is not singled out.
_NEARLY_ALL = 0.9
_STANDS_OUT = 1.5  # Nor is one unless they are this many times as common as overall.

# By the directions of the miss rate and of the false-flag rate.
_OUTCOMES = {
    ("better", "better"): "is better than {} on both kinds of error",
    ("worse", "worse"): "is worse than {} on both kinds of error",
    ("better", "worse"): "catches more spam than {}, and flags more genuine reviews",
    ("worse", "better"): "catches less spam than {}, and flags fewer genuine reviews",
    ("better", "unclear"): "catches more spam than {}",
    ("worse", "unclear"): "catches less spam than {}",
    ("unclear", "better"): "flags fewer genuine reviews than {}",
    ("unclear", "worse"): "flags more genuine reviews than {}",
}
_NO_CLEAR_OUTCOME = "is not clearly better or worse than {}"


def detector_noun(name: str) -> str:
    """Return words such as "the graph", "your detector" or "'v7'"."""
    return {GRAPH: "the graph", OWN: "your detector"}.get(name) or quoted(name)


def points_text(difference: float) -> str:
    """Return a difference of two rates in percentage points, with its sign."""
    return f"{100 * difference:+.1f}" if round(100 * difference, 1) else "0.0"


def signed_count(count: float) -> str:
    """Return a difference in whole reviews."""
    return f"{round(count):+,}" if round(count) else "0"


def paired_rate(group: pb.PairedGroup, name: str) -> pb.PairedRate:
    return next((rate for rate in group.rates if rate.name == name), pb.PairedRate(name=name))


def comparison_sentences(comparison: pb.DetectorComparison) -> list[str]:
    """Say where the two disagree, which is better, and what the other would add."""
    one, other = detector_noun(comparison.detector), detector_noun(comparison.against)
    overall = comparison.overall
    if not overall.targets:
        return [f"No review has a verdict from both {one} and {other}, so there is no comparison."]
    reviews = f"the {counted(overall.targets, 'review')} that both have judged"
    if not (overall.gained or overall.lost):
        return [f"{capitalise(one)} and {other} agree on all of {reviews}."]
    sentences = [
        f"Of {reviews}, {overall.flagged_by_both:,} are flagged by both, {overall.gained:,} only "
        f"by {one}{_spam_among(overall.gained_spam)}, and {overall.lost:,} only by "
        f"{other}{_spam_among(overall.lost_spam)}.{_about_coverage(comparison)}"
        f"{_where_they_differ(comparison)}",
        _what_the_differences_hold(comparison, one, other) or _which_is_better(overall, one, other),
        _what_the_other_adds(comparison, one, other),
        _about_training(comparison.against_trained_on, other),
    ]
    return [sentence for sentence in sentences if sentence]


def _spam_among(share: pb.Share) -> str:
    return f" ({format_percent(share.rate)} spam)" if share.HasField("rate") else ""


def _about_coverage(comparison: pb.DetectorComparison) -> str:
    overall, covered = comparison.overall, comparison.covered_disagreements
    are_told = overall.gained_spam.HasField("rate") and overall.lost_spam.HasField("rate")
    if not are_told or not 0 < covered.rate < _NEARLY_ALL:
        return ""
    return f" Those shares of spam stand for {covered.count:,} of the {covered.total:,}."


def _differing_share(group: pb.PairedGroup) -> float:
    return (group.gained + group.lost) / group.targets


def _where_they_differ(comparison: pb.DetectorComparison) -> str:
    """Only the groups by degree count, since asking for a breakdown must not change a finding."""
    by_degree = [group for group in comparison.groups if group.column == "reviewer_degree"]
    large = [group for group in by_degree if group.gained + group.lost >= _LEAST_DIFFERING]
    most = max(large, key=_differing_share, default=None)
    usual = _differing_share(comparison.overall)
    if most is None or _differing_share(most) < _STANDS_OUT * usual:
        return ""
    where = f"the account has {most.name} review{'' if most.name == '1' else 's'}"
    return (
        f" They differ most where {where}: on {format_percent(_differing_share(most))} of the "
        f"reviews, against {format_percent(usual)} overall."
    )


def _which_is_better(overall: pb.PairedGroup, one: str, other: str) -> str:
    misses, false_flags = (paired_rate(overall, n) for n in ("false_negative", "false_positive"))
    if not (misses.HasField("interval") and false_flags.HasField("interval")):
        if overall.gained_spam.HasField("rate") or overall.lost_spam.HasField("rate"):
            return ""
        return (
            "The labels cannot tell which is better. A sample of the reviews on which the two "
            "differ settles that with the fewest labels."
        )
    outcome = _OUTCOMES.get((misses.direction, false_flags.direction), _NO_CLEAR_OUTCOME)
    return (
        f"On the same reviews, {one} {outcome.format(other)}. Its miss rate is "
        f"{_against(misses)}, and its false-flag rate {_against(false_flags)}."
    )


def _what_the_differences_hold(comparison: pb.DetectorComparison, one: str, other: str) -> str:
    """A sample of the disagreements can tell this while the error rates leave it open."""
    overall = comparison.overall
    if comparison.covered_disagreements.rate < _NEARLY_ALL:
        return ""
    sides = (overall.gained, overall.gained_spam), (overall.lost, overall.lost_spam)
    is_told = all(spam.HasField("interval") for count, spam in sides if count)
    gained, lost = ((spam.rate, spam.interval.low, spam.interval.high) for _, spam in sides)
    counts = net_counts(overall.gained, gained, overall.lost, lost)
    directions = {paired_rate(overall, n).direction for n in ("false_negative", "false_positive")}
    labels = overall.gained_spam.total + overall.lost_spam.total
    is_a_sample = _LEAST_DIFFERING <= labels < overall.gained + overall.lost
    is_clear = is_a_sample and all(low * high > 0 for _, low, high in counts)
    if not is_told or not ("" in directions or ("unclear" in directions and is_clear)):
        return ""
    caught, false_flags = (
        "{} (95% interval {} to {})".format(*map(signed_count, count)) for count in counts
    )
    return (
        f"By the labels of the reviews on which they differ, {one} in place of {other} changes the "
        f"spam caught by {caught}, and the false flags by {false_flags}."
    )


def _against(rate: pb.PairedRate) -> str:
    low, high = points_text(rate.interval.low), points_text(rate.interval.high)
    return (
        f"{format_percent(rate.audited.rate)} against {format_percent(rate.other.rate)} "
        f"({points_text(rate.difference)} points, 95% interval {low} to {high})"
    )


def _what_the_other_adds(comparison: pb.DetectorComparison, one: str, other: str) -> str:
    overall, either = comparison.overall, comparison.either
    misses, precision = (paired_rate(overall, name) for name in ("false_negative", "precision"))
    has_rates = misses.direction and precision.audited.HasField("rate")
    if not (overall.lost and has_rates and comparison.rescued.HasField("rate")):
        return ""
    if not (either.HasField("rate") and either.HasField("precision")):
        return ""
    return (
        f"{capitalise(other)} flags {format_percent(comparison.rescued.rate)} of the spam that "
        f"{one} misses. Acting on both would take the miss rate from "
        f"{format_percent(misses.audited.rate)} to {format_percent(either.rate)}, with "
        f"{counted(overall.lost, 'more flag')} and a precision of "
        f"{format_percent(either.precision)} in place of {format_percent(precision.audited.rate)}."
    )


def _about_training(trained_on: pb.Share, other: str) -> str:
    if not trained_on.count:
        return ""
    return (
        f"{capitalise(other)} has learned from up to {trained_on.count:,} of these "
        f"{trained_on.total:,} labels, which favours it. Compare on reviews since its tuning."
    )
