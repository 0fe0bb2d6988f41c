"""The clauses that the findings share."""

from collections.abc import Sequence

from graphexp.common.comparison_words import detector_noun
from graphexp.common.formatting import counted, format_percent
from graphexp.common.nouns import Nouns
from graphexp.common.shares import has_weighted_rates
from graphexp.common.terms import MISSING_GROUP, link_accounts_column
from graphexp.engine.audit.grouping.dimensions import NO_LINK_GROUP, text_of_name
from graphexp.errors import quoted
from graphexp.v1 import audit_pb2 as pb

_DEGREE_OWNERS = {"reviewer_degree": "the account", "product_degree": "the product"}


class Phrases:
    """Words for one report, which say whose figure it is and whether it is an estimate."""

    def __init__(self, report: pb.AuditReport) -> None:
        self.report = report
        self.nouns = Nouns.of_report(report)
        self.has_own_detector = report.HasField("own_detector")
        self.detector = "the detector"
        if self.has_own_detector or report.HasField("comparison"):
            self.detector = detector_noun(report.detector)
        self.are_estimates = has_weighted_rates(report)

    def errs(self, error: str, share: pb.Share) -> str:
        """Returns a predicate such as "misses 3 of 10 spam reviews (30.0%, ...)"."""
        if error == "false_negative":
            return f"misses {self.labelled_share(share, self.nouns.positive_target)}"
        return f"flags {self.labelled_share(share, self.nouns.negative_target)}"

    def labelled_share(self, share: pb.Share, noun: str) -> str:
        """Returns a rate that rests on labels."""
        if self.are_estimates:
            return estimated_share_text(share, noun)
        return counted_share_text(share, noun)

    def where(self, conditions: Sequence[pb.Condition]) -> str:
        """Returns a clause such as "the account has 3-5 reviews and city is 'Rome'"."""
        return " and ".join(self.condition(each.column, each.value) for each in conditions)

    def condition(self, column: str, value: str) -> str:
        if self.nouns.are_reviews and column in _DEGREE_OWNERS:
            return f"{_DEGREE_OWNERS[column]} has {value} review{'' if value == '1' else 's'}"
        for kind in self.report.snapshot.links:
            if column == link_accounts_column(kind):
                if value == NO_LINK_GROUP:
                    return f"the review has no {kind}"
                return f"the {kind} has {value} account{'' if value == '1' else 's'}"
        if not self.nouns.are_reviews and column == "degree":
            return f"the node has {value} neighbours"
        if value == MISSING_GROUP:
            return f"{column} is empty"
        return f"{column} is {quoted(text_of_name(value))}"


def counted_share_text(share: pb.Share, noun: str) -> str:
    counts = f"{share.count:,} of {counted(share.total, noun)}"
    return f"{counts} ({format_percent(share.rate)}, {_interval_text(share)})"


def estimated_share_text(share: pb.Share, noun: str) -> str:
    return f"an estimated {format_percent(share.rate)} of the {noun}s ({_interval_text(share)})"


def _interval_text(share: pb.Share) -> str:
    # The audit page finds the bracket around this by the words "95% interval", and dims it.
    low, high = format_percent(share.interval.low), format_percent(share.interval.high)
    return f"95% interval {low} to {high}"
