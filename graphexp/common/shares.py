"""Reads and writes the rates of a report's groups, for the findings and the views alike."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from graphexp.v1 import audit_pb2 as pb


class _RateFields(NamedTuple):
    """The names of the fields of a `Group` that hold one rate. None where others imply a count."""

    numerator: Any
    denominator: Any
    rate: Any
    interval: Any


_RATE_FIELDS = {
    "false_negative": _RateFields("false_negatives", "spam", "rate", "interval"),
    "false_positive": _RateFields(
        "false_positives", "genuine", "false_positive_rate", "false_positive_interval"
    ),
    "flagged": _RateFields("flagged", "targets", "flag_rate", "flag_interval"),
    "precision": _RateFields(None, None, "precision", "precision_interval"),
    "misclassified": _RateFields("misclassified", None, "error_rate", "error_interval"),
}


def put_share(group: pb.Group, rate_name: str, share: pb.Share) -> None:
    """Writes one of a group's rates, such as "false_negative", as far as `share` has it."""
    fields = _RATE_FIELDS[rate_name]
    for field, count in ((fields.numerator, share.count), (fields.denominator, share.total)):
        if field:
            setattr(group, field, count)
    if share.HasField("rate"):
        setattr(group, fields.rate, share.rate)
    if share.HasField("interval"):
        getattr(group, fields.interval).CopyFrom(share.interval)


def share_of(group: pb.Group, rate_name: str) -> pb.Share:
    """Returns one of a group's rates. It has counts alone where the rate is not known."""
    fields = _RATE_FIELDS[rate_name]
    if rate_name == "precision":
        count = group.spam - group.false_negatives
        share = pb.Share(count=count, total=count + group.false_positives)
    elif rate_name == "misclassified":
        share = pb.Share(count=group.misclassified, total=group.targets - group.unlabelled)
    else:
        count, total = getattr(group, fields.numerator), getattr(group, fields.denominator)
        share = pb.Share(count=count, total=total)
    if group.HasField(fields.rate):
        share.rate = getattr(group, fields.rate)
    if group.HasField(fields.interval):
        share.interval.CopyFrom(getattr(group, fields.interval))
    return share


def counted_share(count: float, total: float) -> pb.Share:
    """Returns a share without an interval."""
    return pb.Share(count=int(count), total=int(total), rate=count / total if total else None)


def direction_of(rate_name: str, change: float) -> str:
    """Returns what a clear change of a rate is called."""
    if rate_name == "flagged":
        return "higher" if change > 0 else "lower"
    return "better" if (change > 0) == (rate_name == "precision") else "worse"


def net_counts(
    gained: int, gained_spam: Sequence[float], lost: int, lost_spam: Sequence[float]
) -> list[tuple[float, float, float]]:
    """Returns the spam caught and the false flags that so many flags gained and lost amount to.

    Each share and each result is a value with the ends of its interval. The two shares come from
    different reviews, so their doubts add in squares, as in Newcombe's interval.
    """
    plus, least_plus, most_plus = (gained * share for share in gained_spam)
    minus, least_minus, most_minus = (lost * share for share in lost_spam)
    spam, flags = plus - minus, gained - lost
    low = spam - math.hypot(plus - least_plus, most_minus - minus)
    high = spam + math.hypot(most_plus - plus, minus - least_minus)
    return [(spam, low, high), (flags - spam, flags - high, flags - low)]


def has_weighted_rates(report: pb.AuditReport) -> bool:
    """Whether the error rates are estimates, which need not equal the ratios of their counts."""
    weighted = (pb.LABEL_TREATMENT_REWEIGHTED, pb.LABEL_TREATMENT_GIVEN_WEIGHTS)
    return report.label_coverage.treatment in weighted


def degree_groups(report: pb.AuditReport | pb.ThresholdPoint) -> list[pb.Group]:
    """Returns the groups by the account's or the node's degree, whichever there are."""
    return list(report.by_reviewer_degree or report.by_degree)
