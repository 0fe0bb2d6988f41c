"""Counts the audited reviews by group and outcome, and turns the counts into rates."""

from typing import Any, NamedTuple

import numpy as np

from graphexp.engine.auditing.dimensions import DegreeRange, Dimension
from graphexp.engine.auditing.facts import NO_CLASS, ReviewFacts
from graphexp.engine.auditing.resampling import BlockCounter, share_with_interval
from graphexp.engine.model.arrays import Ints
from graphexp.engine.model.shape import GENUINE, SPAM
from graphexp.v1 import audit_pb2 as pb

# A review's outcome is its label and its verdict as one number. The labels come in this order,
# and each takes two numbers: first for not flagged, then for flagged.
LABEL_ORDER = (NO_CLASS, GENUINE, SPAM)
OUTCOME_COUNT = 2 * len(LABEL_ORDER)
(
    UNLABELLED_NOT_FLAGGED,
    UNLABELLED_FLAGGED,
    TRUE_NEGATIVE,
    FALSE_POSITIVE,
    FALSE_NEGATIVE,
    TRUE_POSITIVE,
) = range(OUTCOME_COUNT)


class _RateFields(NamedTuple):
    """The names of the fields of a `Group` that hold one rate."""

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
}


class OutcomeCounter:
    """Counts the audited reviews' outcomes by any dimension, and makes `Group`s of the counts."""

    def __init__(self, facts: ReviewFacts, *, with_rates: bool) -> None:
        """Without `with_rates`, groups have counts only, as an audit of flagged reviews needs."""
        label_places = facts.labels.astype(np.int32) - NO_CLASS
        outcomes = 2 * label_places + facts.flagged
        self._counter = BlockCounter(outcomes, OUTCOME_COUNT, facts.reviewers)
        self._with_rates = with_rates

    def count(self, dimension: Dimension) -> Ints:
        """Returns counts of shape (groups, outcomes, blocks)."""
        return self._counter.count(dimension.codes, len(dimension.names))

    def groups(self, dimension: Dimension, counts: Ints | None = None) -> list[pb.Group]:
        """Returns the dimension's groups. Pass its `counts`, if known, to save counting again."""
        if counts is None:
            counts = self.count(dimension)
        return [
            self.group(group_counts, **naming_fields(dimension, code))
            for code, group_counts in enumerate(counts)
        ]

    def group(self, counts: Ints, **naming: Any) -> pb.Group:
        """Returns one group, from counts of shape (outcomes, blocks) and its `naming_fields`."""
        group = group_without_intervals(counts.sum(axis=1), **naming)
        for rate_name, (numerator, denominator) in _fractions(counts).items():
            fields = _RATE_FIELDS[rate_name]
            if not self._with_rates:
                group.ClearField(fields.rate)
            elif denominator.any():
                interval = share_with_interval(numerator, denominator).interval
                getattr(group, fields.interval).CopyFrom(interval)
        return group


def group_without_intervals(counts: Ints, **naming: Any) -> pb.Group:
    """Returns one group, from the count of each outcome and its `naming_fields`."""
    unlabelled = counts[UNLABELLED_NOT_FLAGGED] + counts[UNLABELLED_FLAGGED]
    group = pb.Group(unlabelled=int(unlabelled), **naming)
    for rate_name, (numerator, denominator) in _fractions(counts).items():
        fields = _RATE_FIELDS[rate_name]
        setattr(group, fields.numerator, int(numerator))
        setattr(group, fields.denominator, int(denominator))
        if denominator:
            setattr(group, fields.rate, numerator / denominator)
    return group


def naming_fields(dimension: Dimension, code: int) -> dict[str, Any]:
    """Returns the fields of a `Group` that say which of the dimension's groups it is."""
    degrees = dimension.degree_ranges[code] if dimension.degree_ranges else DegreeRange(0, 0)
    return {
        "name": dimension.names[code],
        "min_degree": degrees.least,
        "max_degree": degrees.greatest,
    }


def share_of(group: pb.Group, rate_name: str) -> pb.Share | None:
    """Returns a group's "false_negative", "false_positive" or "flagged" rate, if it is defined."""
    fields = _RATE_FIELDS[rate_name]
    if not group.HasField(fields.rate):
        return None
    return pb.Share(
        count=getattr(group, fields.numerator),
        total=getattr(group, fields.denominator),
        rate=getattr(group, fields.rate),
        interval=getattr(group, fields.interval),
    )


def _fractions(counts: Ints) -> dict[str, tuple[Ints, Ints]]:
    """Returns each rate's numerator and denominator. The first axis of `counts` is the outcome."""
    spam = counts[FALSE_NEGATIVE] + counts[TRUE_POSITIVE]
    genuine = counts[FALSE_POSITIVE] + counts[TRUE_NEGATIVE]
    flagged = counts[UNLABELLED_FLAGGED] + counts[FALSE_POSITIVE] + counts[TRUE_POSITIVE]
    return {
        "false_negative": (counts[FALSE_NEGATIVE], spam),
        "false_positive": (counts[FALSE_POSITIVE], genuine),
        "flagged": (flagged, counts.sum(axis=0)),
    }
