"""What people have said of one review of a sample, and which of it counts."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from graphexp.runtime import migrations

Choice = Literal["spam", "genuine", "skip"]

_SHOWN_OF_BROWSER = 4


class Analyst(NamedTuple):
    """One person. Several may share a token, or have none, so their browsers tell them apart."""

    name: str
    """That of the token or the certificate; empty without one."""
    browser: str
    """A random id; empty if this is no person that the console has seen."""

    def __str__(self) -> str:
        if not self.browser:
            return self.name
        return f"{self.name or 'analyst'} ({self.browser[:_SHOWN_OF_BROWSER]})"


UNRECORDED = Analyst(**migrations.UNRECORDED_ANALYST)


class Answer(NamedTuple):
    place: int
    """That of its review in the sample's queue."""
    choice: Choice
    given_at: float
    analyst: Analyst
    is_blind: bool = False
    """Whether another person had labelled the review, which this one had not seen."""
    withdrawn_by: Analyst | None = None
    withdrawn_at: float | None = None

    @property
    def is_label(self) -> bool:
        return self.choice != "skip"

    @property
    def is_spam(self) -> bool:
        return self.choice == "spam"


class OtherLabel(NamedTuple):
    """A label that the graph has from another source than the sample."""

    source: str
    """In words, since the graph keeps only a digest of its name."""
    is_spam: bool
    counts: bool
    """Whether the audits go by it, and not by the sample's."""


def standing(answers: Sequence[Answer]) -> list[Answer]:
    """Each person's last answer, unless it is withdrawn. Both lists are oldest first."""
    last = {answer.analyst: answer for answer in answers}
    return [each for each in answers if each is last[each.analyst] and not each.withdrawn_by]


def decisive(answers: Sequence[Answer]) -> Answer:
    """The sample's answer, of a review's standing ones. A label yields only to one that saw it."""
    labels = [answer for answer in answers if answer.is_label]
    informed = [label for label in labels if not label.is_blind]
    if informed:
        return informed[-1]
    return labels[0] if labels else answers[0]
