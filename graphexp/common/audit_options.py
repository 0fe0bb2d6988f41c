"""What a caller may ask of an audit, checked in the same way in process and in a service."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

from graphexp.common.detectors import cleaned_detector_name
from graphexp.common.options import SearchOptions, check_choice, check_number, is_number_between
from graphexp.common.times import PERIOD_NAMES, Time, unix_seconds
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb


@dataclass(frozen=True, slots=True, kw_only=True)
class AuditOptions:
    """What to audit, and when a review counts as flagged.

    If the audited detector gives verdicts, as in a `flagged` column, they decide which reviews are
    flagged. If it gives only scores, `threshold` and `top` apply to those.

    Args:
        search: The search to run for each target.
        threshold: Flag the reviews whose spam belief is at least this.
        top: Flag this share of all the snapshot's reviews, those with the highest spam belief,
            ties included. With neither this nor `threshold`, the snapshot's own threshold applies,
            which a build sets to flag 0.1.
        ids: Audit only these targets. None means every review, or every unobserved node.
        flagged_only: Audit only the flagged reviews.
        by: Columns of the review or node table by which to give error rates too.
        positive: In a graph that is not a review network, the class to look for.
        of: The detector to audit: one that has sent scores, a shadow, "own" or "graph". By default
            "own" if the review table has a `flagged` column or a `detector_score`, else "graph".
        against: The detector to compare it with; by default "graph".
        since: Audit only the reviews that were written at this time or later. Give a datetime, a
            date, ISO 8601 text or Unix seconds.
        until: Audit only those that were written before this time.
        every: "day", "week" or "month", to get the rates of each too.

    Raises:
        InputError: A value is out of range, or both `threshold` and `top` are given.
    """

    search: SearchOptions = field(default_factory=SearchOptions)
    threshold: float | None = None
    top: float | None = None
    ids: Sequence[str] | None = None
    flagged_only: bool = False
    by: Sequence[str] = ()
    positive: str | None = None
    of: str | None = None
    against: str | None = None
    since: Time | None = None
    until: Time | None = None
    every: str | None = None

    def __post_init__(self) -> None:
        if self.threshold is not None:
            # Only the snapshot tells whether this is a probability or the detector's own score.
            check_number("threshold", self.threshold)
            if self.top is not None:
                raise InputError("Both threshold and top are given; choose one.")
        if self.top is not None and (not is_number_between(self.top, 0, 1) or self.top == 0):
            raise InputError(f"top is {self.top!r}; give a share above 0 and up to 1.")
        for name in ("ids", "by"):
            given = getattr(self, name)
            if given is not None:
                object.__setattr__(self, name, _as_strings(name, given))
        if self.positive is not None and not (isinstance(self.positive, str) and self.positive):
            raise InputError(f"positive is {self.positive!r}; give the name of a class, as text.")
        if self.ids == ():
            raise InputError(
                "The list of ids is empty. Give at least one id, or leave the list out to audit "
                "everything."
            )
        for name in ("of", "against"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, cleaned_detector_name(given, name))
        for name in ("since", "until"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, unix_seconds(given, name))
        since, until = self.written_between
        if since >= until:
            raise InputError("since is not before until, so no review lies between. Swap them.")
        if self.every is not None:
            check_choice("every", self.every, PERIOD_NAMES)

    @property
    def written_between(self) -> tuple[float, float]:
        """`since` and `until` in Unix seconds. One that is not given is infinite."""
        since = -math.inf if self.since is None else unix_seconds(self.since)
        return since, math.inf if self.until is None else unix_seconds(self.until)

    def to_proto(self) -> pb.AuditOptions:
        """The proto message of the same name."""
        message = pb.AuditOptions(
            search=self.search.to_proto(),
            target_ids=self.ids,
            flagged_only=self.flagged_only,
            by=self.by,
            positive=self.positive or "",
            of=self.of or "",
            against=self.against or "",
            since=None if self.since is None else unix_seconds(self.since),
            until=None if self.until is None else unix_seconds(self.until),
            every=self.every or "",
        )
        if self.threshold is not None:
            message.threshold = self.threshold
        if self.top is not None:
            message.top = self.top
        return message

    @classmethod
    def from_proto(cls, message: pb.AuditOptions) -> Self:
        """Read the proto message, in which an empty list of ids means all targets."""
        rule = message.WhichOneof("rule")
        return cls(
            search=SearchOptions.from_proto(message.search),
            threshold=message.threshold if rule == "threshold" else None,
            top=message.top if rule == "top" else None,
            ids=list(message.target_ids) or None,
            flagged_only=message.flagged_only,
            by=tuple(message.by),
            positive=message.positive or None,
            of=message.of or None,
            against=message.against or None,
            since=message.since if message.HasField("since") else None,
            until=message.until if message.HasField("until") else None,
            every=message.every or None,
        )


def _as_strings(name: str, given: Iterable[str]) -> tuple[str, ...]:
    values = tuple(given)  # It may be a generator, or a column of a data frame.
    if isinstance(given, str) or not all(isinstance(value, str) for value in values):
        raise InputError(f"{name} must be a list of strings.")
    return values
