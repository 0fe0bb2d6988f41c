"""Counts and rates by group."""

from typing import Any

import numpy as np

from graphexp.engine.auditing.dimensions import Dimension
from graphexp.engine.auditing.facts import Facts
from graphexp.engine.auditing.resampling import BLOCKS, blocks_of, share, tally
from graphexp.engine.model.arrays import Ints
from graphexp.v1 import audit_pb2 as pb

# A review's outcome is 2 * (label + 1) + flagged.
(
    UNLABELLED_PASSED,
    UNLABELLED_FLAGGED,
    TRUE_NEGATIVE,
    FALSE_POSITIVE,
    FALSE_NEGATIVE,
    TRUE_POSITIVE,
) = range(6)

RATES = {
    "false_negative": ("false_negatives", "spam", "rate", "interval"),
    "false_positive": (
        "false_positives",
        "genuine",
        "false_positive_rate",
        "false_positive_interval",
    ),
    "flagged": ("flagged", "targets", "flag_rate", "flag_interval"),
}
"""The fields of a `Group` that make each `Share`."""


class Outcomes:
    """Tallies the audited reviews by any dimension."""

    def __init__(self, facts: Facts, *, error_rates: bool) -> None:
        """Without `error_rates`, as among flagged reviews only, those rates stay undefined."""
        outcomes = 2 * (facts.labels.astype(np.int32) + 1) + facts.flagged
        self._cells = outcomes * BLOCKS + blocks_of(facts.reviewers)
        self._error_rates = error_rates

    def count(self, dimension: Dimension) -> Ints:
        return tally(dimension.codes, len(dimension.names), self._cells, 6)

    def groups(self, dimension: Dimension, counts: Ints | None = None) -> list[pb.Group]:
        counts = self.count(dimension) if counts is None else counts
        return [self.group(counts[code], **label(dimension, code)) for code in range(len(counts))]

    def group(self, counts: Ints, **fields: Any) -> pb.Group:
        group = plain_group(counts.sum(axis=1), **fields)
        for name, (part, whole) in fractions(counts).items():
            *_, rate, interval = RATES[name]
            if not self._error_rates:
                group.ClearField(rate)  # type: ignore[arg-type]
            elif whole.any():
                getattr(group, interval).CopyFrom(share(part, whole).interval)
        return group


def fractions(counts: Ints) -> dict[str, tuple[Ints, Ints]]:
    """Each rate's numerator and denominator, from counts whose first axis is the outcome."""
    return {
        "false_negative": (counts[FALSE_NEGATIVE], counts[FALSE_NEGATIVE] + counts[TRUE_POSITIVE]),
        "false_positive": (counts[FALSE_POSITIVE], counts[FALSE_POSITIVE] + counts[TRUE_NEGATIVE]),
        "flagged": (counts[1::2].sum(axis=0), counts.sum(axis=0)),
    }


def plain_group(counts: Ints, **fields: Any) -> pb.Group:
    """From the six outcomes' counts, without intervals."""
    for name, (part, whole) in fractions(counts).items():
        count, total, rate, _ = RATES[name]
        fields |= {count: int(part), total: int(whole), rate: part / whole if whole else None}
    return pb.Group(
        unlabelled=int(counts[UNLABELLED_PASSED] + counts[UNLABELLED_FLAGGED]), **fields
    )


def label(dimension: Dimension, code: int) -> dict[str, Any]:
    least, most = dimension.bounds[code] if dimension.bounds else (0, 0)
    return {"name": dimension.names[code], "min_degree": least, "max_degree": most}


def share_of(group: pb.Group, name: str) -> pb.Share | None:
    """One of a group's `RATES`, if it is defined."""
    count, total, rate, interval = (getattr(group, field) for field in RATES[name])
    if not group.HasField(RATES[name][2]):  # type: ignore[arg-type]
        return None
    return pb.Share(count=count, total=total, rate=rate, interval=interval)
