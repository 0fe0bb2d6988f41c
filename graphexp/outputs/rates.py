"""Which rates an audit can show, and for which groups, in the terminal and on the page."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from graphexp.common.formatting import format_percent, printable
from graphexp.v1 import audit_pb2 as pb

_SHARE_OF_AUDIT = "share of the audit"


class Rate(NamedTuple):
    """A number of events among a total, with the texts that show it."""

    events: int
    total: int
    interval: pb.Interval | None = None

    @property
    def share(self) -> float | None:
        return self.events / self.total if self.total else None

    @property
    def percent_text(self) -> str:
        return format_percent(self.share)

    @property
    def counts_text(self) -> str:
        return f"{self.events:,} of {self.total:,}"

    @property
    def interval_text(self) -> str:
        if self.interval is None or not self.total:
            return ""
        return f"{format_percent(self.interval.low)} to {format_percent(self.interval.high)}"


class Measure(NamedTuple):
    """One kind of rate, such as the share of spam that is missed."""

    name: str
    rate_in: Callable[[pb.Group], Rate]

    def rates_in(self, groups: Sequence[pb.Group]) -> list[Rate]:
        return [self.rate_in(group) for group in groups]


class Breakdown(NamedTuple):
    """The groups of one table of rates."""

    name: str
    groups: Sequence[pb.Group]
    meaning: str = ""
    """A few words that explain the name, where it needs them."""


def _rate(events: int, total: int, interval: pb.Interval) -> Rate:
    # An unset interval reads as 0 to 0, which a real one never is.
    return Rate(events, total, interval if interval.high > 0 else None)


SPAM_MISSED = Measure(
    "spam missed", lambda group: _rate(group.false_negatives, group.spam, group.interval)
)
FLAGGED = Measure("flagged", lambda group: _rate(group.flagged, group.targets, group.flag_interval))
_GENUINE_FLAGGED = Measure(
    "genuine flagged",
    lambda group: _rate(group.false_positives, group.genuine, group.false_positive_interval),
)
_FLAGS_ON_GENUINE = Measure(
    "flags on genuine reviews",
    lambda group: Rate(group.false_positives, group.spam + group.genuine),
)
_MISCLASSIFIED = Measure(
    "misclassified",
    lambda group: _rate(
        group.misclassified, group.targets - group.unlabelled, group.error_interval
    ),
)


def rate_of(share: pb.Share) -> Rate:
    """Turns the API's message into a `Rate`."""
    return _rate(share.count, share.total, share.interval)


def audited_kind(report: pb.AuditReport) -> str:
    """Returns "review", or "node" for a graph that is not a review network."""
    return "node" if "node" in report.snapshot.nodes else "review"


def measures(report: pb.AuditReport) -> list[Measure]:
    """Returns the rates that mean something in this audit, the most important first."""
    has_labels = report.overall.unlabelled < report.overall.targets
    share_of_audit = Measure(_SHARE_OF_AUDIT, lambda group: Rate(group.targets, report.targets))
    if audited_kind(report) == "node":
        return [_MISCLASSIFIED if has_labels else share_of_audit]
    if report.options.flagged_only:
        # Among flagged reviews no spam is missed and all genuine ones are flagged, by construction.
        return [_FLAGS_ON_GENUINE, share_of_audit] if has_labels else [share_of_audit]
    return [SPAM_MISSED, _GENUINE_FLAGGED, FLAGGED] if has_labels else [FLAGGED]


def overall_rates(report: pb.AuditReport) -> dict[str, Rate]:
    """Returns the rates of the whole audit, by the measures' names."""
    return {
        measure.name: measure.rate_in(report.overall)
        for measure in measures(report)
        if measure.name != _SHARE_OF_AUDIT
    }


def breakdowns(report: pb.AuditReport) -> list[Breakdown]:
    """Returns the report's tables of rates: by degree first, then by each column asked for."""
    possible = [
        Breakdown("reviewer degree", report.by_reviewer_degree, "the account's number of reviews"),
        Breakdown("product degree", report.by_product_degree, "the product's number of reviews"),
        Breakdown("degree", report.by_degree, "the node's number of neighbours"),
        *(Breakdown(printable(table.column), table.groups) for table in report.by_column),
    ]
    return [breakdown for breakdown in possible if breakdown.groups]
