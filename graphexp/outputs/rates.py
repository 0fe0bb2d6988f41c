"""Which rates an audit can show, and what they are called, in the terminal and on the page."""

import shlex
from collections.abc import Callable, Sequence
from typing import NamedTuple

from graphexp.common.formatting import UNDEFINED, counted, inert, number, percent
from graphexp.common.options import SearchOptions
from graphexp.v1 import audit_pb2 as pb

ERRORS = {
    "false_negative": "spam missed",
    "false_positive": "genuine flagged",
    "misclassified": "misclassified",
    "flagged": "flagged",
}
CASES = {
    "false_negative": "Spam that was missed",
    "false_positive": "Genuine reviews that were flagged",
    "misclassified": "Misclassified nodes",
    "flagged": "Flagged reviews",
    "unfaithful": "The least faithful trees",
}
FEATURES = {
    "reviewer_degree": "reviewer degree",
    "product_degree": "product degree",
    "reviewer_in_tree": "reviewer in tree",
    "product_in_tree": "product in tree",
}
_SPREAD = "share of the audit"


class Rate(NamedTuple):
    events: int
    total: int
    interval: pb.Interval | None = None

    @property
    def share(self) -> float | None:
        return self.events / self.total if self.total else None

    @property
    def text(self) -> str:
        return percent(self.share)

    @property
    def counts(self) -> str:
        return f"{self.events:,} of {self.total:,}"

    @property
    def bounds(self) -> str:
        if self.interval is None or not self.total:
            return ""
        return f"{percent(self.interval.low)} to {percent(self.interval.high)}"


class Measure(NamedTuple):
    name: str
    of: Callable[[pb.Group], Rate]

    def each(self, groups: Sequence[pb.Group]) -> list[Rate]:
        return [self.of(group) for group in groups]


class Breakdown(NamedTuple):
    name: str
    groups: Sequence[pb.Group]


def _rate(events: int, total: int, interval: pb.Interval) -> Rate:
    # An unset interval reads as 0 to 0, which a real one never is.
    return Rate(events, total, interval if interval.high > 0 else None)


MISSED = Measure("spam missed", lambda g: _rate(g.false_negatives, g.spam, g.interval))
FALSE_ALARMS = Measure(
    "genuine flagged", lambda g: _rate(g.false_positives, g.genuine, g.false_positive_interval)
)
FLAGGED = Measure("flagged", lambda g: _rate(g.flagged, g.targets, g.flag_interval))
_WRONG_FLAGS = Measure(
    "flags on genuine reviews", lambda g: Rate(g.false_positives, g.spam + g.genuine)
)
_MISCLASSIFIED = Measure(
    "misclassified", lambda g: _rate(g.misclassified, g.targets - g.unlabelled, g.error_interval)
)


def rate_of(share: pb.Share) -> Rate:
    return _rate(share.count, share.total, share.interval)


def noun(report: pb.AuditReport) -> str:
    return "node" if "node" in report.snapshot.nodes else "review"


def title(report: pb.AuditReport) -> str:
    flagged = "flagged " if report.options.flagged_only else ""
    return f"Audit of {counted(report.targets, flagged + noun(report))}"


def measures(report: pb.AuditReport) -> list[Measure]:
    """The rates that mean something in this audit, the most important first."""
    labelled = report.overall.unlabelled < report.overall.targets
    spread = Measure(_SPREAD, lambda g: Rate(g.targets, report.targets))
    if noun(report) == "node":
        return [_MISCLASSIFIED if labelled else spread]
    if report.options.flagged_only:
        # Among flagged reviews no spam is missed and all genuine ones are flagged, by construction.
        return [_WRONG_FLAGS, spread] if labelled else [spread]
    return [MISSED, FALSE_ALARMS, FLAGGED] if labelled else [FLAGGED]


def overall(report: pb.AuditReport) -> list[tuple[str, Rate]]:
    return [(m.name, m.of(report.overall)) for m in measures(report) if m.name != _SPREAD]


def breakdowns(report: pb.AuditReport) -> list[Breakdown]:
    every = [
        Breakdown("reviewer degree", report.by_reviewer_degree),
        Breakdown("product degree", report.by_product_degree),
        Breakdown("degree", report.by_degree),
        *(Breakdown(inert(each.column), each.groups) for each in report.by_column),
    ]
    return [breakdown for breakdown in every if breakdown.groups]


def column_name(column: str) -> str:
    return FEATURES.get(column, inert(column))


def conditions(found: pb.Slice) -> str:
    return " and ".join(f"{column_name(c.column)} {inert(c.value)}" for c in found.conditions)


def p_value(found: pb.Slice) -> str:
    return "<0.0001" if found.adjusted_p < 1e-4 else number(found.adjusted_p, 2)


def model_name(regression: pb.Regression) -> str:
    outcome = ERRORS.get(regression.outcome, inert(regression.outcome))
    return f"{outcome}, among {inert(regression.population)}"


def regressions(report: pb.AuditReport) -> list[pb.Regression]:
    """Those given the true label first, since they are the ones that describe the detector."""
    return sorted(
        report.regressions,
        key=lambda fit: (fit.population == "all", fit.outcome != "false_negative"),
    )


def weights(regression: pb.Regression) -> dict[str, float | None]:
    """By the features' names, in the order of `FEATURES`. None for one that never varies."""
    given = {weight.feature: weight.weight for weight in regression.weights if not weight.constant}
    return {name: given.get(feature) for feature, name in FEATURES.items()}


def scores(report: pb.AuditReport) -> list[tuple[str, str]]:
    """How well the belief ranks spam, whatever the threshold."""
    if not report.HasField("auc"):
        return []
    precision = report.average_precision if report.HasField("average_precision") else None
    return [
        ("AUC", f"{report.auc:.3f}"),
        ("average precision", UNDEFINED if precision is None else f"{precision:.3f}"),
    ]


def gap(report: pb.AuditReport) -> str:
    if not report.HasField("miss_rate_gap"):
        return ""
    return (
        "The highest and the lowest miss rate by reviewer degree are "
        f"{100 * report.miss_rate_gap:.1f} points apart, among the groups with enough spam to tell."
    )


def faithfulness(report: pb.AuditReport) -> str:
    spread = report.distances
    proven = f"; {spread.proven_optimal:,} are proven optimal" if spread.proven_optimal else ""
    return (
        f"The trees' mean distance is {number(report.mean_distance)}: median "
        f"{number(spread.median)}, 90th percentile {number(spread.p90)}, 99th percentile "
        f"{number(spread.p99)}, greatest {number(spread.max)}. They have {spread.mean_size:.1f} "
        f"nodes on average{proven}."
    )


def command(report: pb.AuditReport) -> str:
    """The command that repeats the audit, given its snapshot."""
    options = report.options
    search = SearchOptions.from_proto(options.search)
    words = ["graphexp", "audit", "--snapshot", "DIR"]
    if rule := options.WhichOneof("rule"):
        words += [f"--{rule}", repr(getattr(options, rule))]
    defaults = SearchOptions()
    for name in SearchOptions.__slots__:
        value = getattr(search, name)
        if name in ("method", "size", "beam") or value != getattr(defaults, name):
            words += [f"--{name}", str(value)]
    words += [word for column in options.by for word in ("--by", column)]
    words += ["--flagged"] if options.flagged_only else []
    words += ["--ids-from", "FILE"] if report.from_ids else []
    return inert(shlex.join(words))
