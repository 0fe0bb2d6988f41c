"""The sets of targets that a verdict and a label pick out, in an audit and in the running one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.common.nouns import Nouns
from graphexp.engine.graph.arrays import Flags
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.engine.inference.network import NO_CLASS
from graphexp.errors import InputError, quoted


class Outcome(NamedTuple):
    adjective: str
    flagged: bool | None = None
    """This and the next are None where any will do."""
    label: int | None = None

    def name(self, nouns: Nouns) -> str:
        """Returns a name such as "missed spam review"."""
        by_label = {SPAM: nouns.positive_target, GENUINE: nouns.negative_target}
        noun = nouns.target if self.label is None else by_label.get(self.label, nouns.target)
        return f"{self.adjective} {noun}".lstrip()

    def holds_for(self, flagged: Flags, labels: NDArray[np.int16]) -> Flags:
        """The labels are those of `as_two_classes`."""
        holds = np.ones(len(flagged), np.bool_) if self.flagged is None else flagged == self.flagged
        return holds if self.label is None else holds & (labels == self.label)


OUTCOMES = {
    "false_negative": Outcome("missed", False, SPAM),
    "false_positive": Outcome("flagged", True, GENUINE),
    "true_positive": Outcome("caught", True, SPAM),
    "true_negative": Outcome("unflagged", False, GENUINE),
    "flagged": Outcome("flagged", True),
    "unflagged": Outcome("unflagged", False),
    "unlabelled": Outcome("unlabelled", label=NO_CLASS),
    "all": Outcome(""),
}


def outcome_named(key: str) -> Outcome:
    if key not in OUTCOMES:
        raise InputError(f"The outcome is {quoted(key)}; choose {', '.join(OUTCOMES)}.")
    return OUTCOMES[key]


def as_two_classes(labels: NDArray[np.int16], positive: int | None) -> NDArray[np.int16]:
    """Returns SPAM for the class that is looked for, GENUINE for any other, and NO_CLASS."""
    of_labelled = np.where(labels == positive, SPAM, GENUINE)
    return np.where(labels == NO_CLASS, NO_CLASS, of_labelled).astype(np.int16)


def counted_by(rate_name: str) -> str:
    """Returns the outcome that a rate of the API counts. A share of all targets has no name."""
    return {"precision": "true_positive", "": "all"}.get(rate_name, rate_name)
