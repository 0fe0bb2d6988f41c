"""What an audit's sentences call its targets: spam reviews, or the nodes of a positive class."""

from typing import NamedTuple, Self

from graphexp.common.formatting import shorten
from graphexp.v1 import audit_pb2 as pb


class Nouns(NamedTuple):
    """Each is singular, and takes an s for its plural."""

    target: str
    positive: str
    """The name of the class that is looked for; empty in an audit of nodes that names none."""
    negative: str
    """A word for the targets that do not have it."""

    @classmethod
    def of(cls, positive: str) -> Self:
        """Returns the nouns for nodes with this positive class, or for reviews if it is empty."""
        if not positive:
            return cls("review", "spam", "genuine")
        return cls("node", shorten(positive), f"non-{shorten(positive)}")

    @classmethod
    def of_report(cls, report: pb.AuditReport) -> Self:
        if "node" not in report.snapshot.nodes:
            return cls.of("")
        return cls.of(report.options.positive) if report.options.positive else cls("node", "", "")

    @property
    def are_reviews(self) -> bool:
        return self.target == "review"

    @property
    def positive_target(self) -> str:
        return f"{self.positive} {self.target}"

    @property
    def negative_target(self) -> str:
        return f"{self.negative} {self.target}"

    @property
    def degree(self) -> str:
        """What the degree is that the miss rates are compared by."""
        return "the account's number of reviews" if self.are_reviews else "the number of neighbours"
