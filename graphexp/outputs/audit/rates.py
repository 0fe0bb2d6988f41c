"""Which rates an audit can show, and for which groups, in the terminal and on the page."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from graphexp.common.formatting import format_percent, printable
from graphexp.common.nouns import Nouns
from graphexp.common.shares import counted_share, share_of
from graphexp.common.terms import MISSING_GROUP, OTHER_GROUP, link_accounts_column
from graphexp.v1 import audit_pb2 as pb

_SHARE_OF_AUDIT = "share of the audit"


class Rate(NamedTuple):
    """A number of events among a total, with the texts that show it."""

    events: int
    total: int
    share: float | None
    """None where it cannot be told. Where labels are weighted, it is not `events / total`."""
    interval: pb.Interval | None

    @property
    def percent_text(self) -> str:
        return format_percent(self.share)

    @property
    def counts_text(self) -> str:
        return f"{self.events:,} of {self.total:,}"

    @property
    def interval_text(self) -> str:
        if self.interval is None:
            return ""
        return f"{format_percent(self.interval.low)} to {format_percent(self.interval.high)}"


class Measure(NamedTuple):
    """One kind of rate, such as the share of spam that is missed."""

    name: str
    share_in: Callable[[pb.Group], pb.Share]
    key: str = ""
    """Its name in the API, such as "false_negative", if it has one."""

    def rate_in(self, group: pb.Group) -> Rate:
        return rate_of(self.share_in(group))

    def rates_in(self, groups: Sequence[pb.Group]) -> list[Rate]:
        return [self.rate_in(group) for group in groups]


class Breakdown(NamedTuple):
    """One table of rates."""

    name: str
    column: str
    groups: Sequence[pb.Group]
    meaning: str = ""
    """A few words that explain the name, where it needs them."""
    is_asked_for: bool = False
    """Whether it is one of `AuditReport.by_column`."""

    def condition_of(self, group: pb.Group) -> pb.Condition:
        return pb.Condition(column=self.column, value=group.name)

    def kind_named_by(self, group: pb.Group, snapshot: pb.SnapshotInfo) -> str:
        """Returns that of the node whose id is the group's name, or else an empty string."""
        kind = self.column.removesuffix("_id")
        is_one_value = group.name.strip('"') not in (OTHER_GROUP, MISSING_GROUP)
        return kind if kind != self.column and kind in snapshot.nodes and is_one_value else ""


def rate_of(share: pb.Share) -> Rate:
    """Turns the API's message into a `Rate`."""
    rate = share.rate if share.HasField("rate") else None
    interval = share.interval if share.HasField("interval") else None
    return Rate(share.count, share.total, rate, interval)


def rate_name(error: str, nouns: Nouns) -> str:
    """Returns an analyst's name for a rate of the API, such as "spam missed"."""
    names = {
        "false_negative": f"{nouns.positive} missed",
        "false_positive": f"{nouns.negative} flagged",
    }
    return names.get(error, printable(error))


def tells_error_rates(report: pb.AuditReport) -> bool:
    return report.overall.HasField("rate") or report.overall.HasField("false_positive_rate")


def measures(report: pb.AuditReport) -> list[Measure]:
    """Returns the rates that mean something in this audit's groups, the most important first."""
    has_labels = report.overall.unlabelled < report.overall.targets
    of_audit = Measure(
        _SHARE_OF_AUDIT, lambda group: counted_share(group.targets, report.overall.targets)
    )
    if not Nouns.of_report(report).positive:
        return [measure_named(report, "misclassified") if has_labels else of_audit]
    if tells_error_rates(report):
        return threshold_measures(report)
    # Among flagged targets alone, the flag rate is 100% by construction.
    flags = of_audit if report.options.flagged_only else measure_named(report, "flagged")
    return [_precision(report), flags] if has_labels else [flags]


def threshold_measures(report: pb.AuditReport) -> list[Measure]:
    """Returns the rates that the audit has at other thresholds too, the most important first."""
    errors = ["false_negative", "false_positive"] if tells_error_rates(report) else []
    return [measure_named(report, name) for name in (*errors, "flagged")]


def overall_measures(report: pb.AuditReport) -> list[Measure]:
    """Returns the rates to show of the whole audit."""
    shown = [measure for measure in measures(report) if measure.name != _SHARE_OF_AUDIT]
    if tells_error_rates(report):
        shown.insert(-1, _precision(report))
    return shown


def breakdowns(report: pb.AuditReport) -> list[Breakdown]:
    """Returns the report's tables of rates: by class, degree, link, and each column asked for."""
    by_class = [] if report.options.positive else report.by_class
    by_link = {link_accounts_column(table.column): table.groups for table in report.by_link}
    possible = [
        Breakdown("class", "label", by_class, "the node's label"),
        Breakdown(
            "reviewer degree",
            "reviewer_degree",
            report.by_reviewer_degree,
            "the account's number of reviews",
        ),
        Breakdown(
            "product degree",
            "product_degree",
            report.by_product_degree,
            "the product's number of reviews",
        ),
        Breakdown("degree", "degree", report.by_degree, "the node's number of neighbours"),
        *(Breakdown(printable(column), column, groups) for column, groups in by_link.items()),
        *(
            Breakdown(printable(table.column), table.column, table.groups, is_asked_for=True)
            for table in report.by_column
        ),
    ]
    return [breakdown for breakdown in possible if breakdown.groups]


def measure_named(report: pb.AuditReport, name: str) -> Measure:
    shown_name = rate_name(name, Nouns.of_report(report))
    return Measure(shown_name, lambda group: share_of(group, name), name)


def _precision(report: pb.AuditReport) -> Measure:
    if report.HasField("label_coverage"):
        return measure_named(report, "precision")

    def from_counts(group: pb.Group) -> pb.Share:  # A stored report may have only the counts.
        counts = share_of(group, "precision")
        return counted_share(counts.count, counts.total)

    return Measure("precision", from_counts)
